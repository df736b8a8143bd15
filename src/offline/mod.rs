//! The real engines in virtual time: replay and plan.

mod lanes;
mod pair;
pub mod replay;
mod setup;

pub use lanes::{LaneReport, Lanes, Wait};
pub use pair::{Observer, Pair, Totals};
pub use setup::{Carry, Setup};
