//! Why a model may give no answer, and the checks that models share.

use std::fmt::{Debug, Display};
use std::ops::RangeInclusive;

pub type Solved<T> = Result<T, NoAnswer>;

#[derive(Clone, Debug, PartialEq, thiserror::Error)]
pub enum NoAnswer {
    /// An input makes no sense, or would take more than seconds to solve.
    #[error("`{name}` must be {rule}")]
    BadInput { name: &'static str, rule: String },
    /// The queue grows without bound. Holds the condition that is broken.
    #[error("unstable: {0}")]
    Unstable(String),
}

/// Magnitudes are kept where no product of a few of them overflows.
const LEAST: f64 = 1e-15;
const MOST: f64 = 1e15;

pub fn require(holds: bool, name: &'static str, rule: impl Display) -> Solved<()> {
    if holds { Ok(()) } else { Err(NoAnswer::BadInput { name, rule: rule.to_string() }) }
}

pub fn positive(name: &'static str, value: f64) -> Solved<()> {
    require((LEAST..=MOST).contains(&value), name, "above 0 (from 1e-15 to 1e15)")
}

pub fn not_negative(name: &'static str, value: f64) -> Solved<()> {
    require((0.0..=MOST).contains(&value), name, "0 or more (up to 1e15)")
}

pub fn within<T>(name: &'static str, value: T, range: RangeInclusive<T>) -> Solved<()>
where
    T: PartialOrd + Debug,
{
    let rule = format_args!("from {:?} to {:?}", range.start(), range.end());
    require(range.contains(&value), name, rule)
}

/// A queue is stable only if what it is offered stays below what it can carry.
pub fn stable(offered: (&str, f64), capacity: (&str, f64)) -> Solved<()> {
    if offered.1 < capacity.1 {
        return Ok(());
    }
    let show = |(what, value): (&str, f64)| format!("{what} ({})", value as f32);
    Err(NoAnswer::Unstable(format!("{} must be below {}", show(offered), show(capacity))))
}
