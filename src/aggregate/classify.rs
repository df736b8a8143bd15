//! Finding a packet's class. The rules run once for each flow; a packet only has its size checked.

use super::Class;
use crate::packet::FlowKey;

/// The classes that a flow's packets can fall into, a bit for each.
#[derive(Clone, Copy, Debug)]
pub struct Candidates(u64);

impl Candidates {
    /// For a flow that has yet to be classified.
    pub const NONE: Self = Self(0);

    /// The position of the first class that can take a packet of the flow.
    pub fn first(self) -> usize {
        self.0.trailing_zeros() as usize
    }

    /// The last of `classes` must match everything.
    pub fn of(classes: &[Class], flow: &FlowKey, dscp: u8) -> Self {
        let mut bits = 0;
        for (at, Class { rule, .. }) in classes.iter().enumerate() {
            if rule.matches_flow(flow, dscp) {
                bits |= 1 << at;
                if rule.min_size.is_none() && rule.max_size.is_none() {
                    break;
                }
            }
        }
        Self(bits)
    }

    /// The position of the first class that takes a packet of this size.
    #[inline]
    pub fn pick(self, classes: &[Class], size: usize) -> usize {
        let mut bits = self.0;
        loop {
            let at = bits.trailing_zeros() as usize;
            bits &= bits.wrapping_sub(1);
            if bits == 0 || classes[at].rule.matches_size(size) {
                return at;
            }
        }
    }
}
