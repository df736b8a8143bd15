//! Keeping TCP headers off the link.
//!
//! A flow's first packet in a frame is written against a *checkpoint*: an earlier packet that was
//! sent with all its fields, and that a report has confirmed. The others are written against the
//! packet before them. So no frame depends on one that may have been lost.

mod incoming;
mod outgoing;
mod segment;

pub use incoming::IncomingTcp;
pub use outgoing::{OutgoingTcp, TcpRecord};
pub use segment::TcpSegment;
