//! The numbers of the reliable packets that have come from a peer, so that none is delivered twice.
//!
//! They outlive the peer's restarts, since its spool does too.

use std::ops::RangeInclusive;

use crate::wire::Receipt;

/// Past this many, the stalest range is forgotten. That can repeat a packet, but never lose one.
const MOST_RANGES: usize = 4096;
/// A range is listed in this many receipts after a packet in it has come.
const RECEIPTS: u64 = 4;

#[derive(Clone, Copy)]
struct Range {
    first: u64,
    last: u64,
    /// The last receipt that lists it.
    listed_until: u64,
}

#[derive(Clone, Default)]
pub struct ReceivedNumbers {
    /// Rising, with a gap between each two.
    ranges: Vec<Range>,
    receipts: u64,
}

impl ReceivedNumbers {
    /// The position of the first range that does not end before `number`.
    fn find(&self, number: u64) -> usize {
        self.ranges.partition_point(|range| range.last < number)
    }

    /// Whether the packet has come before. If so the sender has missed that, and is told again.
    pub fn is_repeat(&mut self, number: u64) -> bool {
        let (at, listed_until) = (self.find(number), self.receipts + RECEIPTS);
        let range = self.ranges.get_mut(at).filter(|range| range.first <= number);
        range.map(|range| range.listed_until = listed_until).is_some()
    }

    pub fn insert(&mut self, numbers: RangeInclusive<u64>) {
        let ((mut first, mut last), listed_until) =
            (numbers.into_inner(), self.receipts + RECEIPTS);
        let start = self.find(first.saturating_sub(1));
        let touches = |range: &&Range| range.first <= last.saturating_add(1);
        let end = start + self.ranges[start..].iter().take_while(touches).count();
        if start < end {
            (first, last) =
                (first.min(self.ranges[start].first), last.max(self.ranges[end - 1].last));
            self.ranges[start] = Range { first, last, listed_until };
            self.ranges.drain(start + 1..end);
            return;
        }
        self.ranges.insert(start, Range { first, last, listed_until });
        if self.ranges.len() > MOST_RANGES
            && let Some(stalest) =
                (0..self.ranges.len()).min_by_key(|&at| self.ranges[at].listed_until)
        {
            self.ranges.remove(stalest);
        }
    }

    pub fn ranges(&self) -> impl Iterator<Item = RangeInclusive<u64>> {
        self.ranges.iter().map(|range| range.first..=range.last)
    }

    /// Starts the next receipt, once the last has left.
    pub fn begin_receipt(&mut self) {
        self.receipts += 1;
    }

    /// Appends a receipt for a peer in that `epoch`, if any packet has come lately.
    pub fn put_receipt(&self, epoch: u64, out: &mut Vec<u8>) {
        let (before, from_epoch) = self.ranges.split_at(self.find(epoch));
        let listed = from_epoch.iter().chain(before).filter(|it| self.receipts <= it.listed_until);
        let offsets =
            |range: &Range| range.first.wrapping_sub(epoch)..=range.last.wrapping_sub(epoch);
        Receipt::put(out, listed.map(offsets));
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
            cases: 200,
            ..ProptestConfig::default()
        })]

        #[test]
        fn it_agrees_with_a_plain_set_around_the_wrap(
            offsets in prop::collection::vec(-40..40i64, 1..200),
        ) {
            let (mut received, mut set) = (ReceivedNumbers::default(), BTreeSet::new());
            for number in offsets.into_iter().map(i64::cast_unsigned) {
                prop_assert_eq!(received.is_repeat(number), !set.insert(number));
                received.insert(number..=number);
            }
            prop_assert!(received.ranges().flatten().eq(set.iter().copied()));
            prop_assert!(received.ranges.windows(2).all(|pair| pair[0].last + 1 < pair[1].first));
        }
    }

    #[test]
    fn a_peer_that_leaves_gaps_makes_the_stalest_range_give_way() {
        let mut received = ReceivedNumbers::default();
        for number in (0..=MOST_RANGES as u64).rev().map(|n| 2 * n) {
            received.insert(number..=number);
            received.begin_receipt();
        }
        assert_eq!(received.ranges().count(), MOST_RANGES);
        assert!(received.is_repeat(0) && !received.is_repeat(2 * MOST_RANGES as u64));
    }
}
