//! The peers' deadlines, in a tournament tree: moving one allocates nothing and leaves no stale
//! entry behind.

use crate::time::Time;

/// The leaves are the second half. Each node above is the earlier of its two children.
pub struct Timers(Vec<Time>);

impl Timers {
    pub fn new(peers: usize) -> Self {
        Self(vec![Time::NEVER; 2 * peers.next_power_of_two()])
    }

    pub fn earliest(&self) -> Time {
        self.0[1]
    }

    pub fn set(&mut self, peer: usize, deadline: Time) {
        let mut node = self.0.len() / 2 + peer;
        self.0[node] = deadline;
        while node > 1 {
            self.0[node / 2] = self.0[node].min(self.0[node ^ 1]);
            node /= 2;
        }
    }

    /// A peer whose deadline has come. It then has none.
    pub fn take_due(&mut self, now: Time) -> Option<usize> {
        if self.earliest() > now || self.earliest() == Time::NEVER {
            return None;
        }
        let (leaves, mut node) = (self.0.len() / 2, 1);
        while node < leaves {
            node = 2 * node + usize::from(self.0[2 * node] != self.0[node]);
        }
        self.set(node - leaves, Time::NEVER);
        Some(node - leaves)
    }
}
