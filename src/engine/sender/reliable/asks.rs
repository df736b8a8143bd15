//! When a reliable lane asks for a report. Reports cost bytes, but until one comes a lost packet
//! is not sent again.
//!
//! The last frame before a silence should ask. Nobody knows which that is, so a lane expects a
//! silence if there was one before its packets came. If it was wrong, a ping asks.

use std::time::Duration;

use crate::link::Link;
use crate::time::Time;

/// A lane that has had no packet for this long has fallen silent.
const SILENCE: Duration = Duration::from_secs(1);
/// In steady traffic, a frame asks if an earlier one has gone this long without a report on its way.
const ASK_EVERY: Duration = Duration::from_secs(2);
/// A ping is spared if the lane's next frame is due within this time of its last.
const LONGEST_WAIT_FOR_FRAME: Duration = Duration::from_secs(10);
/// A frame asks when this part of the `buffer` has been sent since the last that did.
const BUFFER_PARTS: usize = 8;

/// A frame with packets to keep.
pub struct Leaving {
    pub bytes: usize,
    /// That of its first packet.
    pub arrival: Time,
    /// No packet waits behind it.
    pub is_last: bool,
    /// No new packet could follow it, as with one that is sent again.
    pub expects_no_more: bool,
}

#[derive(Default)]
pub struct Asks {
    last_frame: u64,
    last_sent_at: Time,
    /// What has left since the last frame of any class that asked.
    unasked_since: Time,
    unasked_bytes: usize,
    empty_since: Option<Time>,
    follows_silence: bool,
    /// The node is stopping, so a ping does not wait for the silence.
    pub is_flushed: bool,
}

impl Asks {
    /// Notes the link's next frame, and says whether it should ask.
    pub fn on_frame(&mut self, now: Time, link: &Link, buffer: usize, frame: Leaving) -> bool {
        if link.last_asked() >= self.last_frame {
            (self.unasked_since, self.unasked_bytes) = (now, 0);
        }
        if self.last_frame == 0 || self.empty_since.is_some() {
            self.follows_silence = self.empty_since.is_none_or(|it| frame.arrival >= it + SILENCE);
        }
        self.empty_since = frame.is_last.then_some(now);
        (self.last_frame, self.last_sent_at) = (link.next_sequence(), now);
        self.unasked_bytes += frame.bytes;
        frame.is_last && (self.follows_silence || frame.expects_no_more)
            || now >= self.unasked_since + ASK_EVERY
            || self.unasked_bytes >= buffer / BUFFER_PARTS
    }

    /// When a ping must ask about the frames sent so far, if the lane's next is due at `next_frame`.
    pub fn ping_at(&self, link: &Link, next_frame: Time) -> Time {
        let latest = self.last_sent_at + LONGEST_WAIT_FOR_FRAME;
        if link.expects_report_on(self.last_frame) {
            Time::NEVER
        } else if next_frame < latest {
            latest
        } else if self.is_flushed {
            self.last_sent_at
        } else {
            self.last_sent_at + SILENCE
        }
    }
}
