//! The frame rule, and what a model of it answers.

use super::check::{not_negative, require};
use super::{Distribution, Solved};

/// A frame closes at the first of its limits. Times are seconds.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct FrameRule {
    /// After the frame's first packet. A packet that arrives exactly then still joins.
    pub max_wait: Option<f64>,
    /// A packet that would go beyond it closes the frame, and opens the next.
    pub max_size: Option<u64>,
    pub max_packets: Option<u64>,
}

impl FrameRule {
    pub(super) fn check(&self, largest_packet: f64) -> Solved<()> {
        let rule = "given, unless `max_size` or `max_packets` is: some limit must close a frame";
        require(*self != Self::default(), "max_wait", rule)?;
        not_negative("max_wait", self.max_wait.unwrap_or(0.0))?;
        require(self.max_packets != Some(0), "max_packets", "at least 1")?;
        let fits = self.max_size.is_none_or(|size| size as f64 >= largest_packet);
        require(fits, "max_size", format_args!("at least the largest packet, {largest_packet}"))
    }
}

/// What a lane's frames are like in the long run.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Frames {
    /// In the mean frame.
    pub packets: f64,
    pub bytes: f64,
    /// The share of frames that each limit closes.
    pub p_timer: f64,
    pub p_size: f64,
    pub p_count: f64,
    /// The time between two closes: its mean and standard deviation.
    pub frame_gap: f64,
    pub frame_gap_sd: f64,
    /// The mean time from a packet's arrival until its frame closes.
    pub wait: f64,
    pub waits: Distribution,
    pub frame_sizes: Distribution,
    pub frame_gaps: Distribution,
}
