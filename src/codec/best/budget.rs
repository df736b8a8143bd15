//! A token bucket of the bytes that a model may work on.

use std::time::Duration;

use crate::time::{Time, nanos};

/// What copying a model counts as. It is charged for each frame, proposal and generation.
const COPY_COST: usize = 16;
/// What a sender may work on at once.
const SENDER_BURST: u64 = 32 << 10;
/// A receiver allows for the sender's last frame and generation too, and for frames that a queue
/// has held for this long and then lets go together.
const RECEIVER_BURST: u64 = 3 * SENDER_BURST;
const RECEIVER_PATIENCE: Duration = Duration::from_secs(16);
const NANOS_A_SECOND: u64 = 1_000_000_000;

#[derive(Clone, Copy, Default)]
pub struct Budget {
    /// When all that was charged will have been paid for.
    paid_at: Time,
}

impl Budget {
    pub fn allows_sending(&self, now: Time, rate: u32) -> bool {
        self.paid_at.nanos_since(now) < time_for(SENDER_BURST, rate)
    }

    pub fn allows_receiving(&self, now: Time, rate: u32) -> bool {
        self.paid_at.nanos_since(now) < time_for(RECEIVER_BURST, rate) + nanos(RECEIVER_PATIENCE)
    }

    /// Charges a frame or a generation of so many record `bytes`.
    pub fn charge(&mut self, now: Time, bytes: usize, rate: u32) {
        self.paid_at = self.paid_at.max(now).plus_nanos(time_for((bytes + COPY_COST) as u64, rate));
    }
}

fn time_for(bytes: u64, rate: u32) -> u64 {
    bytes * NANOS_A_SECOND / u64::from(rate.max(1))
}
