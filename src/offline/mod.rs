//! The real engines in virtual time: replay and plan.

#[cfg(test)]
mod accuracy;
mod lanes;
mod pair;
pub mod plan;
pub mod replay;
mod setup;

pub use lanes::{LaneReport, Lanes, Wait};
pub use pair::{Observer, Pair, Totals};
pub use setup::{Carry, Setup};
