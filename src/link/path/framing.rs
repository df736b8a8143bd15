//! What a frame costs on a path beyond its plaintext.

use super::PathState;
use crate::packet::udp_overhead;
use crate::wire::{HEADER_LEN, Report, SHORT_HEADER_LEN, TAG_LEN};

/// What the session in use puts around a plaintext.
#[derive(Clone, Copy)]
pub struct Framing {
    pub has_short_headers: bool,
    pub tag_len: usize,
}

impl PathState {
    /// What a frame with a header of `header_len` costs beyond its plaintext.
    pub fn overhead_with(&self, header_len: usize) -> usize {
        header_len + self.framing.tag_len + udp_overhead(self.is_ipv6())
    }

    /// What most frames cost beyond their plaintext.
    pub fn overhead(&self) -> usize {
        self.overhead_with(if self.framing.has_short_headers {
            SHORT_HEADER_LEN
        } else {
            HEADER_LEN
        })
    }

    /// The most plaintext that a frame can hold now, whichever header it gets.
    pub fn room(&self) -> usize {
        self.mtu.size() - self.overhead_with(HEADER_LEN)
    }

    /// What a frame with a long header and a full tag costs beyond its plaintext.
    pub fn most_overhead(&self) -> usize {
        HEADER_LEN + TAG_LEN + udp_overhead(self.is_ipv6())
    }

    /// What a long report costs, near enough.
    pub fn report_size(&self) -> usize {
        self.most_overhead() + Report::LEAST_LONG
    }
}
