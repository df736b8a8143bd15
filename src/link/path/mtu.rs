//! Finding the path MTU from reports alone, in the manner of RFC 8899.
//!
//! Upward, a padded probe follows every so many full frames. Downward, when only the largest frames
//! go missing, their size is tried in rounds of one, two and four probes. Random loss almost never
//! takes all seven while reports get through; a black hole always does.

use std::ops::RangeInclusive;
use std::time::Duration;

use crate::link::sent::{Fate, Outcome};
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
const FRAMES_BEFORE_FIRST_PROBE: u32 = 16;
const FRAMES_PER_PROBE: u32 = 128;
const PAUSES: RangeInclusive<Duration> = Duration::from_secs(30)..=Duration::from_secs(600);
/// This many [`LargeLosses`] start a check for a black hole.
const LOSSES_BEFORE_CHECK: u32 = 3;
const LAST_ROUND: u8 = 4;

/// A padded frame to send.
#[derive(Clone, Copy)]
pub struct MtuProbe {
    pub size: u16,
    /// It checks for a black hole. Frames stay small until it is answered, so it goes ahead of data.
    pub is_urgent: bool,
}

/// Probes of one size whose fate is learnt together.
#[derive(Clone, Copy)]
struct Round {
    size: u16,
    count: u8,
    sent: u8,
    lost: u8,
    /// For a check, the size to use meanwhile and if it fails. A search has none.
    fallback: Option<u16>,
}

/// Lost frames, each larger than any that has arrived since the first of them.
#[derive(Clone, Copy)]
struct LargeLosses {
    least_size: u16,
    count: u32,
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
    frames_to_probe: u32,
    next_search: Time,
    pause: Duration,
    large_losses: Option<LargeLosses>,
    /// Earlier frames met another path or an outage, so they say nothing about the MTU.
    first_valid: u64,
    /// Something was lost, so the next large frame should request a report.
    suspects_black_hole: bool,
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
            frames_to_probe: FRAMES_BEFORE_FIRST_PROBE,
            next_search: Time::ZERO,
            pause: *PAUSES.start(),
            large_losses: None,
            first_valid: 0,
            suspects_black_hole: false,
        }
    }

    /// The size for frames now.
    pub fn size(&self) -> usize {
        self.round.and_then(|round| round.fallback).unwrap_or(self.believed).into()
    }

    /// Whether a report on a frame of this size could show a black hole that is suspected.
    pub fn wants_report(&self, size: usize) -> bool {
        self.suspects_black_hole && size > self.floor.into()
    }

    pub fn on_asked(&mut self, size: usize) {
        self.suspects_black_hole &= !self.wants_report(size);
    }

    /// Disregards the frames before `next_sequence`.
    pub fn restart(&mut self, next_sequence: u64) {
        (self.round, self.large_losses, self.first_valid) = (None, None, next_sequence);
    }

    /// Notes a data frame. Only traffic that fills frames has anything to gain from a search.
    pub fn on_data_sent(&mut self, now: Time, filled: bool) {
        let searching = self.setting == Mtu::Auto && self.believed < CEILING;
        if !filled || !searching || self.round.is_some() || now < self.next_search {
            return;
        }
        self.frames_to_probe = self.frames_to_probe.saturating_sub(1);
        if self.frames_to_probe == 0 {
            let size = self.too_large.map_or(CEILING, |above| above.midpoint(self.believed) & !3);
            self.begin(size, 1, None);
            self.frames_to_probe = FRAMES_PER_PROBE;
        }
    }

    fn begin(&mut self, size: u16, count: u8, fallback: Option<u16>) {
        self.round = Some(Round { size, count, sent: 0, lost: 0, fallback });
    }

    /// The probe that waits to be sent.
    pub fn probe(&self) -> Option<MtuProbe> {
        let round = self.round.filter(|round| round.sent < round.count)?;
        Some(MtuProbe { size: round.size, is_urgent: round.fallback.is_some() })
    }

    pub fn on_probe_sent(&mut self) {
        if let Some(round) = &mut self.round {
            round.sent += 1;
        }
    }

    /// Learns the fate of the probe of `size` bytes in frame `sequence`.
    pub fn on_probe_settled(&mut self, now: Time, sequence: u64, size: u16, passed: bool) {
        let is_current = |round: &&mut Round| round.size == size && sequence >= self.first_valid;
        let Some(round) = self.round.as_mut().filter(is_current) else { return };
        round.lost += u8::from(!passed);
        let Some(round) = self.round.take_if(|round| passed || round.lost == round.count) else {
            return;
        };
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
    }

    fn searched(&mut self, now: Time, size: u16, passed: bool) {
        self.failures += 1;
        if passed {
            (self.believed, self.failures, self.frames_to_probe) =
                (size, 0, FRAMES_BEFORE_FIRST_PROBE);
        } else if self.failures == TRIES_A_SIZE {
            (self.too_large, self.failures) = (Some(size), 0);
        }
        self.end_search_if_done(now);
    }

    fn end_search_if_done(&mut self, now: Time) {
        if self.too_large.is_some_and(|above| above <= self.believed + PRECISION) {
            (self.too_large, self.next_search) = (None, now + self.pause);
            self.pause = (self.pause * 2).min(*PAUSES.end());
        }
    }

    /// Looks for the mark of a black hole: large frames lost, and none as large arriving.
    pub fn on_report(&mut self, outcomes: impl Iterator<Item = Outcome>, lost_frames: u32) {
        if self.setting != Mtu::Auto || self.round.is_some() {
            return;
        }
        let first_valid = self.first_valid;
        let mut largest_passed = 0;
        for Outcome { size, fate, .. } in outcomes.filter(|frame| frame.sequence >= first_valid) {
            if fate == Fate::Confirmed {
                largest_passed = largest_passed.max(size);
                self.large_losses = self.large_losses.filter(|losses| size < losses.least_size);
            } else if fate == Fate::Lost && size > self.floor && size <= self.believed {
                let losses =
                    self.large_losses.get_or_insert(LargeLosses { least_size: size, count: 0 });
                (losses.least_size, losses.count) = (losses.least_size.min(size), losses.count + 1);
            }
        }
        self.suspects_black_hole |= lost_frames > 0 || self.large_losses.is_some();
        if let Some(LargeLosses { least_size: size, .. }) =
            self.large_losses.take_if(|losses| losses.count >= LOSSES_BEFORE_CHECK)
        {
            let safe = if size > Mtu::START { Mtu::START } else { self.floor };
            let known = if largest_passed < size { largest_passed } else { 0 };
            self.begin(size, 1, Some(safe.max(known)));
        }
    }
}
