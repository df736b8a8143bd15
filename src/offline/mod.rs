//! The real engines in virtual time: replay and plan.

#[cfg(test)]
mod accuracy;
mod carried;
mod lanes;
mod meter;
mod pair;
pub mod plan;
pub mod replay;
mod setup;
mod turns;

pub use carried::{Carried, Leg};
pub use lanes::{LaneReport, Lanes, Wait};
pub use meter::{Observer, Totals};
pub use pair::Pair;
pub use setup::{Carry, Setup};
