//! Classifier, lanes, policies and the scheduler.

mod adaptive;
mod class;
mod classify;
mod lane;
mod queue;
mod schedule;
mod slots;

pub use class::{Class, Compress, Fill, Match, Policy, Repair, Slot, Thresholds};
pub use classify::Candidates;
pub use lane::{Close, Conditions, Cut, Lane};
pub use queue::{Entry, Front, Overheads, Queue, Split};
pub use schedule::Scheduler;

/// What closed a frame.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Trigger {
    Bypass,
    Timer,
    Size,
    Count,
    Slot,
    /// Shutdown.
    Flush,
    /// Its packets were lost, and are sent again.
    Resend,
    /// Its packets come from the spool.
    Backlog,
}

impl Trigger {
    pub const ALL: [Self; 8] = [
        Self::Bypass,
        Self::Timer,
        Self::Size,
        Self::Count,
        Self::Slot,
        Self::Flush,
        Self::Resend,
        Self::Backlog,
    ];

    pub fn name(self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Timer => "timer",
            Self::Size => "size",
            Self::Count => "count",
            Self::Slot => "slot",
            Self::Flush => "flush",
            Self::Resend => "resend",
            Self::Backlog => "backlog",
        }
    }
}
