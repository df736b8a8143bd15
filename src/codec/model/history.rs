//! The latest bytes that a model has seen, and ways to find the ones that resemble what comes next.

use super::{Size, hash};

/// The bytes that are compared to find a match, and the most that are counted.
const LEAST_MATCH: u32 = 4;
const LONGEST_MATCH: u32 = 16;
/// A match is given up once it has been wrong more often than this.
const MOST_MISSES: u32 = 8;

/// Where an earlier segment lies. The default is no segment.
#[derive(Clone, Copy, Default)]
pub struct Earlier {
    start: u32,
    pub len: u16,
    /// The model's count of records at that time.
    pub clock: u16,
}

/// The last two segments with one key.
#[derive(Clone, Copy, Default)]
pub struct Series {
    key: u32,
    pub last: Earlier,
    pub before_last: Earlier,
}

/// An earlier place whose bytes the present segment has been repeating.
#[derive(Clone, Copy, Default)]
pub struct Match {
    next: Option<u32>,
    /// The bytes that it has had right since it was last wrong, and how often it was.
    pub run: u32,
    pub misses: u32,
}

pub struct History {
    ring: Vec<u8>,
    /// The count of all bytes so far, wrapping.
    end: u32,
    /// By a hash of four bytes, the low bits of `end` when they last came.
    places: Vec<u16>,
    series: Vec<Series>,
}

impl History {
    pub fn new(size: Size) -> Self {
        Self {
            ring: vec![0; size.bytes() / 4],
            end: 0,
            places: vec![0; size.bytes() / 32],
            series: vec![Series::default(); size.bytes() / 128],
        }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.ring.clone_from(&other.ring);
        self.places.clone_from(&other.places);
        self.series.clone_from(&other.series);
        self.end = other.end;
    }

    #[inline]
    fn at(&self, position: u32) -> u8 {
        self.ring[position as usize & (self.ring.len() - 1)]
    }

    #[inline]
    pub fn byte(&self, segment: Earlier, offset: usize) -> Option<u8> {
        (offset < segment.len.into()).then(|| self.at(segment.start.wrapping_add(offset as u32)))
    }

    /// The segment, unless newer bytes have taken its place.
    pub fn if_kept(&self, segment: Earlier) -> Earlier {
        let is_kept = self.end.wrapping_sub(segment.start) as usize <= self.ring.len();
        if is_kept { segment } else { Earlier::default() }
    }

    pub fn series(&self, key: u32) -> Series {
        match self.series[key as usize & (self.series.len() - 1)] {
            Series { key: found, last, before_last } if found == key => {
                Series { key, last: self.if_kept(last), before_last: self.if_kept(before_last) }
            }
            _ => Series { key, ..Series::default() },
        }
    }

    /// The segment of the last `len` bytes.
    pub fn latest(&self, len: usize, clock: u16) -> Earlier {
        Earlier { start: self.end.wrapping_sub(len as u32), len: len as u16, clock }
    }

    pub fn extend_series(&mut self, series: Series, last: Earlier) {
        let slot = series.key as usize & (self.series.len() - 1);
        self.series[slot] = Series { key: series.key, last, before_last: series.last };
    }

    #[inline]
    pub fn predicted_by(&self, found: Match) -> Option<u8> {
        found.next.map(|next| self.at(next))
    }

    /// Adds a byte, which ends the four in `last_four` and is its segment's `count`th. The match
    /// moves on by one, or to a place that has more bytes in common.
    #[inline]
    pub fn push(&mut self, last_four: u32, count: u32, found: &mut Match) {
        let byte = last_four as u8;
        if let Some(next) = found.next {
            let is_right = self.at(next) == byte;
            found.run = if is_right { found.run + 1 } else { 0 };
            found.misses += u32::from(!is_right);
            found.next = (found.misses <= MOST_MISSES).then_some(next.wrapping_add(1));
        }
        let at = self.end as usize & (self.ring.len() - 1);
        (self.ring[at], self.end) = (byte, self.end.wrapping_add(1));
        if count < LEAST_MATCH {
            return;
        }
        let slot = hash(last_four, 0) as usize & (self.places.len() - 1);
        let then = std::mem::replace(&mut self.places[slot], self.end as u16);
        let place = self.end.wrapping_sub((self.end as u16).wrapping_sub(then).into());
        if found.run < LONGEST_MATCH && place != self.end && Some(place) != found.next {
            let is_same = |back: &u32| {
                self.at(place.wrapping_sub(*back)) == self.at(self.end.wrapping_sub(*back))
            };
            let run = (1..=count.min(LONGEST_MATCH)).take_while(is_same).count() as u32;
            if run >= LEAST_MATCH && run > found.run {
                *found = Match { next: Some(place), run, misses: 0 };
            }
        }
    }
}
