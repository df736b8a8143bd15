//! The state that makes records small: flow numbers, split records and compression.

mod deflate;
mod flows;
mod pieces;

pub use deflate::{Decoder, Deflater, Encoder};
pub use flows::{IncomingFlows, OutgoingFlows};
pub use pieces::Pieces;
