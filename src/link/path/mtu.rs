//! Finding the path MTU from reports alone, in the manner of RFC 8899.
//!
//! Upward, full frames pay for an occasional padded probe. Downward, when only the largest frames
//! go missing, their size is tried in rounds of one, two and four probes. Random loss almost never
//! takes all seven while reports get through; a black hole always does.

use std::ops::RangeInclusive;

use crate::link::{Receipt, SECOND};
use crate::time::Time;

/// The size of the largest outer packet.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Mtu {
    /// Starts at [`Mtu::START`] and follows the path, up to 1500.
    Auto,
    /// Within [`Mtu::RANGE`].
    Fixed(u16),
}

impl Mtu {
    pub const START: u16 = 1280;
    pub const RANGE: RangeInclusive<u16> = 256..=9216;
}

const CEILING: u16 = 1500;
const IPV4_FLOOR: u16 = 576;
/// A search ends when it has the MTU to within this many bytes.
const PRECISION: u16 = 16;
const TRIES_A_SIZE: u8 = 3;
/// Full frames before the first probe, and between later ones.
const FIRST_PRICE: u32 = 16;
const PRICE: u32 = 128;
const PAUSES: RangeInclusive<u64> = 30 * SECOND..=600 * SECOND;
/// Lost frames, each larger than any that arrived since the first, that start a check.
const STRIKES: u32 = 3;
const LAST_ROUND: u8 = 4;

/// Probes of one size whose fate is learnt together.
#[derive(Clone, Copy)]
struct Round {
    size: u16,
    count: u8,
    sent: u8,
    sequences: [u64; LAST_ROUND as usize],
    /// For a check, the size to use meanwhile and if it fails. A search has none.
    fallback: Option<u16>,
}

pub struct PathMtu {
    pub setting: Mtu,
    floor: u16,
    /// The size that is believed to pass.
    pub believed: u16,
    round: Option<Round>,
    /// The least size that failed in this search, and the failures of the size being tried.
    too_large: Option<u16>,
    failures: u8,
    /// Full frames to go until the next probe.
    owed: u32,
    next_search: Time,
    pause: u64,
    /// The least size among the suspicious losses, and their number.
    strikes: Option<(u16, u32)>,
    /// Frames up to this one have been examined.
    examined: u64,
    /// Something was lost, so the next large frame should ask after itself.
    pub watchful: bool,
}

impl PathMtu {
    pub fn new(setting: Mtu, ipv6: bool) -> Self {
        Self {
            setting,
            floor: if ipv6 { Mtu::START } else { IPV4_FLOOR },
            believed: if let Mtu::Fixed(size) = setting { size } else { Mtu::START },
            round: None,
            too_large: None,
            failures: 0,
            owed: FIRST_PRICE,
            next_search: Time::ZERO,
            pause: *PAUSES.start(),
            strikes: None,
            examined: 0,
            watchful: false,
        }
    }

    /// The size for frames now.
    pub fn size(&self) -> usize {
        self.round.and_then(|round| round.fallback).unwrap_or(self.believed).into()
    }

    /// Whether a frame of this size could meet a black hole.
    pub fn is_large(&self, size: usize) -> bool {
        size > self.floor.into()
    }

    /// Drops what an outage has made meaningless.
    pub fn interrupt(&mut self) {
        (self.round, self.strikes) = (None, None);
    }

    /// Notes a data frame. Only traffic that fills frames has anything to gain from a search.
    pub fn sent(&mut self, now: Time, filled: bool) {
        let searching = self.setting == Mtu::Auto && self.believed < CEILING;
        if !filled || !searching || self.round.is_some() || now < self.next_search {
            return;
        }
        self.owed = self.owed.saturating_sub(1);
        if self.owed == 0 {
            let size = self.too_large.map_or(CEILING, |above| above.midpoint(self.believed) & !3);
            self.begin(size, 1, None);
            self.owed = PRICE;
        }
    }

    fn begin(&mut self, size: u16, count: u8, fallback: Option<u16>) {
        self.round = Some(Round { size, count, sent: 0, sequences: Default::default(), fallback });
    }

    /// The size of the probe to send, and whether frames are being lost for want of it.
    pub fn probe(&self) -> Option<(usize, bool)> {
        let round = self.round.filter(|round| round.sent < round.count)?;
        Some((round.size.into(), round.fallback.is_some()))
    }

    pub fn probed(&mut self, sequence: u64) {
        if let Some(round) = &mut self.round {
            round.sequences[usize::from(round.sent)] = sequence;
            round.sent += 1;
        }
    }

    /// Learns from a receipt. Returns how many probes it shows lost.
    pub fn settle(&mut self, now: Time, receipt: &Receipt) -> u32 {
        if self.setting != Mtu::Auto {
            return 0;
        }
        let Some(round) = self.round else {
            self.examine(receipt);
            return 0;
        };
        let probes = &round.sequences[..round.sent.into()];
        let passed = probes.iter().any(|&probe| receipt.confirms(probe));
        let overtaken = round.sent == round.count && probes.iter().all(|&n| n < receipt.asked);
        if !passed && !overtaken {
            return 0;
        }
        (self.round, self.examined) = (None, receipt.asked);
        match (round.fallback, passed) {
            (Some(_), true) => {}
            (Some(_), false) if round.count < LAST_ROUND => {
                self.begin(round.size, round.count * 2, round.fallback);
            }
            (Some(fallback), false) => {
                (self.believed, self.too_large, self.failures) = (fallback, Some(round.size), 0);
                (self.next_search, self.pause) = (now, *PAUSES.start());
                self.end_search_if_done(now);
            }
            (None, _) => self.searched(now, round.size, passed),
        }
        if passed { 0 } else { round.count.into() }
    }

    fn searched(&mut self, now: Time, size: u16, passed: bool) {
        self.failures += 1;
        if passed {
            (self.believed, self.failures, self.owed) = (size, 0, FIRST_PRICE);
        } else if self.failures == TRIES_A_SIZE {
            (self.too_large, self.failures) = (Some(size), 0);
        }
        self.end_search_if_done(now);
    }

    fn end_search_if_done(&mut self, now: Time) {
        if self.too_large.is_some_and(|above| above <= self.believed + PRECISION) {
            (self.too_large, self.next_search) = (None, now.plus_nanos(self.pause));
            self.pause = (self.pause * 2).min(*PAUSES.end());
        }
    }

    /// Looks for the mark of a black hole: large frames lost, and none as large arriving.
    fn examine(&mut self, receipt: &Receipt) {
        let examined = std::mem::replace(&mut self.examined, receipt.asked);
        let frames = receipt.recent().filter(|&(sequence, ..)| sequence > examined);
        let mut largest_passed = 0;
        for (_, size, passed) in frames {
            if passed {
                largest_passed = largest_passed.max(size);
                self.strikes = self.strikes.filter(|&(least, _)| size < least);
            } else if size > self.floor && size <= self.believed {
                let (least, count) = self.strikes.unwrap_or((size, 0));
                self.strikes = Some((least.min(size), count + 1));
            }
        }
        self.watchful |= receipt.lost_frames > 0 || self.strikes.is_some();
        if let Some((size, _)) = self.strikes.take_if(|(_, count)| *count >= STRIKES) {
            let safe = if size > Mtu::START { Mtu::START } else { self.floor };
            let known = if largest_passed < size { largest_passed } else { 0 };
            self.begin(size, 1, Some(safe.max(known)));
        }
    }
}
