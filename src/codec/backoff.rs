//! Spending ever less time on a lane whose frames do not shrink.

/// Frames that may fail to shrink before any is skipped.
const FREE_FAILURES: u32 = 8;
/// The pause then doubles with each failure, up to 2⁸ - 1 frames.
const MOST_DOUBLINGS: u32 = 8;

#[derive(Clone, Copy, Default)]
pub struct CodingBackoff {
    failures: u32,
    skip: u32,
}

impl CodingBackoff {
    /// Whether the next frame is to be left as it is.
    pub fn skips(&self) -> bool {
        self.skip > 0
    }

    pub fn on_frame_sent(&mut self) {
        self.skip = self.skip.saturating_sub(1);
    }

    pub fn on_success(&mut self) {
        self.failures = 0;
    }

    pub fn on_failure(&mut self) {
        self.failures = self.failures.saturating_add(1);
        // This frame counts as one of those that are skipped.
        self.skip = 1 << self.failures.saturating_sub(FREE_FAILURES).min(MOST_DOUBLINGS);
    }

    /// The codec has learnt enough to be tried again at once.
    pub fn retry(&mut self) {
        self.skip = 0;
    }
}
