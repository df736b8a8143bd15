//! The replay window, and the counts that go into reports.

use crate::wire::{Hello, Report};

const WORDS: usize = 33;
/// How far behind the highest frame another may be and still be accepted.
pub const WINDOW: u64 = 64 * (WORDS as u64 - 1);

#[derive(Clone)]
pub struct ReceiveWindow {
    /// A ring of bits, with a word to spare so that whole words can be cleared (RFC 6479).
    seen: [u64; WORDS],
    /// The first sequence number that can belong to the peer's present epoch.
    first: u64,
    /// One past the highest sequence number seen.
    next: u64,
    frames: u64,
    packets: u32,
}

impl ReceiveWindow {
    /// Counts on from where the peer's hello says that it stands.
    pub fn after(hello: &Hello) -> Self {
        Self::starting(hello.sequence, hello.packets)
    }

    pub fn starting(first: u64, packets: u32) -> Self {
        Self { seen: [0; WORDS], first, next: first, frames: 0, packets }
    }

    fn word(sequence: u64) -> usize {
        (sequence / 64 % WORDS as u64) as usize
    }

    fn in_window(&self, sequence: u64) -> bool {
        (self.first.max(self.next.saturating_sub(WINDOW))..self.next).contains(&sequence)
    }

    fn has(&self, sequence: u64) -> bool {
        self.in_window(sequence) && self.seen[Self::word(sequence)] >> (sequence % 64) & 1 != 0
    }

    /// One past the highest frame accepted.
    pub fn next_sequence(&self) -> u64 {
        self.next
    }

    pub fn is_newest(&self, sequence: u64) -> bool {
        sequence >= self.next
    }

    /// Whether a frame has certainly not been accepted before.
    pub fn is_fresh(&self, sequence: u64) -> bool {
        self.is_newest(sequence) || self.in_window(sequence) && !self.has(sequence)
    }

    /// Notes a fresh frame and the packets that ended in it. Reports will now confirm it.
    pub fn accept(&mut self, sequence: u64, packets: u32) {
        self.packets = self.packets.wrapping_add(packets);
        if self.is_newest(sequence) {
            for word in (self.next.div_ceil(64)..=sequence / 64).take(WORDS) {
                self.seen[Self::word(word * 64)] = 0;
            }
            self.next = sequence + 1;
        }
        self.seen[Self::word(sequence)] |= 1 << (sequence % 64);
        self.frames += 1;
    }

    /// The answer to the frame `asked`.
    pub fn report(&self, asked: u64) -> Report {
        let run = (0..WINDOW).take_while(|back| self.has(asked - back)).count() as u64;
        let before_gap = |bit: u64| u32::from(self.has(asked - run - 1 - bit)) << bit;
        Report {
            is_short: false,
            asked: asked as u32,
            missing_frames: Some((self.next - self.first - self.frames) as u32),
            packets: self.packets,
            run: run as u16,
            earlier: (0..32).map(before_gap).sum(),
            arrival: None,
            held: 0,
        }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig {
            rng_seed: prop::test_runner::RngSeed::Fixed(1),
            cases: 64,
            ..ProptestConfig::default()
        })]

        #[test]
        fn the_window_and_its_reports_agree_with_a_plain_set(
            steps in prop::collection::vec(prop_oneof![9 => -4..6i64, 1 => -2500..3000i64], 1..300),
        ) {
            let first = (1 << 33) - 70;
            let (mut window, mut set, mut at) = (ReceiveWindow::starting(first, 0), BTreeSet::new(), first);
            for step in steps {
                at = at.wrapping_add_signed(step);
                let too_old = at < first || set.last().is_some_and(|last| at + WINDOW <= *last);
                prop_assert_eq!(window.is_fresh(at), !too_old && !set.contains(&at));
                if window.is_fresh(at) {
                    window.accept(at, 0);
                    set.insert(at);
                    let report = window.report(at);
                    prop_assert!(report.confirms(0));
                    prop_assert!((0..99).all(|n| !report.confirms(n) || set.contains(&(at - n))));
                }
            }
        }
    }
}
