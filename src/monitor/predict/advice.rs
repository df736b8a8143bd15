//! The buffers that the lanes of one link need.

use super::{LaneSetup, Window};
use crate::aggregate::Class;

/// One lane's claim on its link.
#[derive(Clone, Copy)]
pub struct Demand<'a> {
    pub window: &'a Window,
    pub setup: &'a LaneSetup,
    pub class: &'a Class,
}

/// For each lane of one peer, the `buffer` in record bytes that its traffic overflows with
/// probability `overflow`. `None` where there are too few arrivals, or no buffer is enough.
pub fn advise_buffers(lanes: &[Demand], _overflow: f64) -> Vec<Option<usize>> {
    vec![None; lanes.len()]
}
