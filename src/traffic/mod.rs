//! Generators, capture files, and which way a captured packet would cross the link.

pub mod capture;
mod direction;
pub mod generate;
pub mod site;

pub use direction::{Direction, EachWay};
