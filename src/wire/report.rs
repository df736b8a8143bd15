//! The answer to a frame that asks. It has a long form, and a short one whose length says which
//! fields it holds.

use bytes::{Buf, BufMut};

use super::tag;

/// The bodies of the two forms, without an arrival time. A short report on a link that has lately
/// lost a frame has the gap too.
const LONG_LEN: usize = 18;
const SHORT_LEN: usize = 4;
const GAP_LEN: usize = 6;
const ARRIVAL_LEN: usize = Report::ARRIVAL_BITS as usize / 8;
/// A short report's `run` if it has no gap.
const UNBROKEN: u16 = 255;

/// Counts wrap.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Report {
    /// It has only 16 bits of `asked` and `packets`, and 8 of `missing_frames`.
    pub is_short: bool,
    /// The low bits of the sequence number of the frame that asked.
    pub asked: u32,
    /// A short report without a gap leaves it out, since no frame has been lost since the last.
    pub missing_frames: Option<u32>,
    /// The packets received, counted on from the `packets` of the peer's hello.
    pub packets: u32,
    /// How many frames arrived without a gap, back from the one that asked and including it.
    pub run: u16,
    /// Bit 0 is the frame before that gap, bit 1 the one before it, and so on.
    pub earlier: u32,
    /// When the frame that asked arrived: the low bits of its receiver's clock, in milliseconds.
    pub arrival: Option<u32>,
    /// The milliseconds for which a short report with an arrival time waited for a data frame.
    pub held: u8,
}

impl Report {
    /// The length of a long report's record without an arrival time.
    pub const LEAST_LONG: usize = 2 + LONG_LEN;
    pub const ARRIVAL_BITS: u32 = 24;
    /// The most frames, and packets, since the last report for which a short one is enough.
    pub const SHORT_FRAMES: u64 = 200;
    pub const SHORT_PACKETS: u32 = 16_000;

    /// The short form of a long report.
    pub fn shortened(self) -> Self {
        let has_gap = self.run < UNBROKEN && self.missing_frames != Some(0);
        Self {
            is_short: true,
            asked: self.asked & 0xffff,
            missing_frames: self.missing_frames.filter(|_| has_gap).map(|count| count & 0xff),
            packets: self.packets & 0xffff,
            run: if has_gap { self.run } else { UNBROKEN },
            earlier: if has_gap { self.earlier } else { 0 },
            ..self
        }
    }

    /// The length of the record.
    pub fn len(&self) -> usize {
        let counts = match self.is_short {
            true => 2 + SHORT_LEN + self.missing_frames.map_or(0, |_| GAP_LEN),
            false => Self::LEAST_LONG,
        };
        counts + self.arrival.map_or(0, |_| ARRIVAL_LEN) + usize::from(self.held > 0)
    }

    pub fn put(&self, out: &mut impl BufMut) {
        tag::put(out, tag::REPORT, self.len() - 2);
        if self.is_short {
            out.put_u16(self.asked as u16);
            out.put_u16(self.packets as u16);
            if let Some(missing_frames) = self.missing_frames {
                out.put_slice(&[missing_frames as u8, self.run as u8]);
                out.put_u32(self.earlier);
            }
        } else {
            out.put_u32(self.asked);
            out.put_u32(self.missing_frames.unwrap_or(0));
            out.put_u32(self.packets);
            out.put_u16(self.run);
            out.put_u32(self.earlier);
        }
        if let Some(arrival) = self.arrival {
            out.put_uint(arrival.into(), ARRIVAL_LEN);
        }
        if self.held > 0 {
            out.put_u8(self.held);
        }
    }

    pub(super) fn parse(mut body: &[u8]) -> Option<Self> {
        let (is_short, has_gap) = (body.len() < LONG_LEN, body.len() >= SHORT_LEN + GAP_LEN);
        let mut next = |len| body.try_get_uint(len).ok().map(|value| value as u32);
        let (asked, missing_frames, packets, run, earlier);
        if is_short {
            (asked, packets) = (next(2)?, next(2)?);
            (missing_frames, run, earlier) = match has_gap {
                true => (next(1), next(1)? as u16, next(4)?),
                false => (None, UNBROKEN, 0),
            };
        } else {
            (asked, missing_frames, packets) = (next(4)?, next(4), next(4)?);
            (run, earlier) = (next(2)? as u16, next(4)?);
        }
        let arrival = next(ARRIVAL_LEN);
        let held = arrival.filter(|_| is_short).and_then(|_| next(1)).unwrap_or(0) as u8;
        Some(Self { is_short, asked, missing_frames, packets, run, earlier, arrival, held })
    }

    /// Whether the report reaches as far as the frame `back` frames before the one that asked.
    pub fn describes(&self, back: u64) -> bool {
        back <= u64::from(self.run) + 32
    }

    /// Whether the report vouches for the frame `back` frames before the one that asked.
    pub fn confirms(&self, back: u64) -> bool {
        match back.checked_sub(self.run.into()) {
            None => true,
            Some(past_gap @ 1..=32) => self.earlier >> (past_gap - 1) & 1 != 0,
            Some(_) => false,
        }
    }
}
