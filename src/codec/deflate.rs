//! Deflating frames against a dictionary that both ends learn from the frames themselves.
//!
//! Some frames are *samples*: both ends append their records to a history, at a position that the
//! frame states. The dictionary is the latest stretch of history that reports have confirmed
//! without a gap. So a frame depends only on frames that are known to have arrived, and losing one
//! loses only its own packets.

use std::collections::VecDeque;
use std::ops::Range;

use flate2::{Compress, Compression, Decompress, FlushCompress, FlushDecompress, Status};

use super::{Coded, Encoder, Job, Method, Scratch, TooLong};
use crate::link::{Fate, Item};
use crate::wire::{Compressed, MAX_MESSAGE};

const HISTORY: u64 = 32 << 10;
const DICTIONARY: u64 = 8 << 10;
/// How far samples may run past the dictionary. Twice this still fits the history, so a frame
/// stays readable even if it is overtaken by a whole change of dictionary.
const LEAD: u64 = (HISTORY - DICTIONARY) / 2;
/// Only this much of a frame is sampled.
const SAMPLE: usize = 4096;
/// Samples after which a channel without a dictionary asks for a report.
const FIRST_SAMPLES: usize = 4;
const MOST_UNCONFIRMED: usize = 512;
/// Past this many record bytes, level 6 takes half the time of level 7, for 0 to 2 % more bytes.
const LARGE_FRAME: usize = 2048;

/// The deflate state, which all channels of an engine share and which is made on first use.
#[derive(Default)]
pub struct Deflater {
    deflate: Option<Compress>,
    inflate: Option<Decompress>,
    dictionary: Vec<u8>,
    deflated: Vec<u8>,
}

impl Deflater {
    /// Leaves the result in `deflated`, and returns its length.
    fn deflate(&mut self, input: &[u8]) -> Option<usize> {
        let deflate = self.deflate.get_or_insert_with(|| Compress::new(Compression::new(7), false));
        deflate.reset();
        // Anywhere but at the start of a stream, a new level would end a block.
        deflate.set_level(Compression::new(if input.len() > LARGE_FRAME { 6 } else { 7 })).ok()?;
        if !self.dictionary.is_empty() {
            deflate.set_dictionary(&self.dictionary).ok()?;
        }
        // With room for the worst case, a stream is never left half finished.
        self.deflated.resize(2 * MAX_MESSAGE, 0);
        let status = deflate.compress(input, &mut self.deflated, FlushCompress::Finish).ok()?;
        (status == Status::StreamEnd).then_some(deflate.total_out() as usize)
    }

    fn inflate(&mut self, input: &[u8], out: &mut [u8]) -> Option<usize> {
        let inflate = self.inflate.get_or_insert_with(|| Decompress::new(false));
        inflate.reset(false);
        if !self.dictionary.is_empty() {
            inflate.set_dictionary(&self.dictionary).ok()?;
        }
        let status = inflate.decompress(input, out, FlushDecompress::Finish).ok()?;
        (status == Status::StreamEnd).then_some(inflate.total_out() as usize)
    }
}

/// The last [`HISTORY`] bytes of a channel's samples.
struct History(Box<[u8]>);

impl Default for History {
    fn default() -> Self {
        Self(vec![0; HISTORY as usize].into())
    }
}

impl History {
    /// Where `len` bytes from `position` lie in the ring.
    fn spans(position: u64, len: usize) -> [Range<usize>; 2] {
        let start = (position % HISTORY) as usize;
        let first = len.min(HISTORY as usize - start);
        [start..start + first, 0..len - first]
    }

    fn write(&mut self, position: u64, bytes: &[u8]) {
        let [first, second] = Self::spans(position, bytes.len());
        let (head, tail) = bytes.split_at(first.len());
        self.0[first].copy_from_slice(head);
        self.0[second].copy_from_slice(tail);
    }

    fn read(&self, range: Range<u64>, out: &mut Vec<u8>) {
        out.clear();
        for span in Self::spans(range.start, range.end.saturating_sub(range.start) as usize) {
            out.extend_from_slice(&self.0[span]);
        }
    }
}

fn sample(records: &[u8]) -> &[u8] {
    &records[..records.len().min(SAMPLE)]
}

#[derive(Default)]
pub struct DeflateEncoder {
    channel: u8,
    history: History,
    position: u64,
    dictionary: Range<u64>,
    /// The first frame with each dictionary that parity may yet need, and where that starts.
    needed: VecDeque<(u64, u64)>,
    /// The latest confirmed stretch, which replaces the dictionary once it is as long.
    confirmed: Range<u64>,
    /// How many samples await a report.
    unconfirmed: usize,
    /// A frame could not be sampled for want of a report.
    stalled: bool,
    /// The channel has got a dictionary since its last frame, after having none.
    has_new_dictionary: bool,
}

impl DeflateEncoder {
    pub fn new(channel: u8) -> Self {
        Self { channel, ..Self::default() }
    }

    /// Notes the dictionary of frame `sequence`, and says how far the history may grow before the
    /// peer overwrites that of frame `oldest_repairable`.
    fn history_limit(&mut self, sequence: u64, oldest_repairable: u64) -> u64 {
        if self.needed.back().is_none_or(|&(_, start)| start != self.dictionary.start) {
            self.needed.push_back((sequence, self.dictionary.start));
        }
        while self.needed.get(1).is_some_and(|&(first, _)| first <= oldest_repairable) {
            self.needed.pop_front();
        }
        self.needed[0].1 + HISTORY
    }

    fn wants_report(&self) -> bool {
        self.stalled || self.dictionary.is_empty() && self.unconfirmed >= FIRST_SAMPLES
    }

    /// A report has given the fate of the sample at `place` in the history.
    pub fn on_sample_settled(&mut self, place: Range<u64>, fate: Fate) {
        self.unconfirmed -= 1;
        if fate != Fate::Confirmed {
            return;
        }
        let joins = self.confirmed.end == place.start;
        let start = if joins { self.confirmed.start } else { place.start };
        self.confirmed = start.max(place.end.saturating_sub(DICTIONARY))..place.end;
        let len = |range: &Range<u64>| range.end - range.start;
        // A stalled channel must move on, so any newer stretch beats its old dictionary.
        if len(&self.confirmed) >= len(&self.dictionary) || self.stalled {
            self.has_new_dictionary |= self.dictionary.is_empty();
            (self.dictionary, self.stalled) = (self.confirmed.clone(), false);
        }
    }

    /// Called after the last event of a report.
    pub fn on_report_end(&mut self) {
        // Every sample past the dictionary was lost, so the channel starts again without one.
        if std::mem::take(&mut self.stalled) && self.unconfirmed == 0 {
            self.dictionary = self.position..self.position;
        }
    }

    /// The peer has forgotten the channel.
    pub fn on_forgotten(&mut self) {
        self.unconfirmed = 0;
        self.dictionary = self.position..self.position;
        self.confirmed = self.dictionary.clone();
    }
}

impl Encoder for DeflateEncoder {
    fn encode(&mut self, scratch: &mut Scratch, job: Job) -> Result<Coded, TooLong> {
        let Job { sequence, oldest_repairable, records, room, backoff, .. } = job;
        let deflater = &mut scratch.deflater;
        if std::mem::take(&mut self.has_new_dictionary) {
            backoff.retry();
        }
        if backoff.skips() {
            return Ok(Coded { wants_report: self.wants_report(), ..Coded::plain(records, room)? });
        }
        let place = self.position..self.position + sample(records).len() as u64;
        let needs_report =
            place.end > self.dictionary.end + LEAD || self.unconfirmed >= MOST_UNCONFIRMED;
        self.stalled |= needs_report;
        let is_sample =
            place.end <= self.history_limit(sequence, oldest_repairable) && !needs_report;
        self.history.read(self.dictionary.clone(), &mut deflater.dictionary);
        let deflated = deflater.deflate(records);
        let mut frame = Compressed {
            channel: self.channel,
            position: (self.position & Compressed::POSITION_MASK) as u32,
            is_sample,
            lag: Some((self.position - self.dictionary.end) as usize),
            bytes: &deflater.deflated[..deflated.unwrap_or(0)],
        };
        if deflated.is_none() || frame.len() >= records.len() {
            backoff.on_failure();
            // Small frames shrink only against a dictionary, so one has to start somewhere.
            (frame.lag, frame.bytes) = (None, records);
            if !is_sample || frame.len() > room.len() {
                return Ok(Coded {
                    wants_report: self.wants_report(),
                    ..Coded::plain(records, room)?
                });
            }
        } else if frame.len() > room.len() {
            return Err(TooLong { fitting: records.len() * room.len() / frame.len() / 16 * 15 });
        } else {
            backoff.on_success();
        }
        if is_sample {
            self.history.write(place.start, sample(records));
            (self.position, self.unconfirmed) = (place.end, self.unconfirmed + 1);
        }
        frame.put(&mut &mut *room);
        Ok(Coded {
            len: frame.len(),
            taken: records.len(),
            method: Method::Deflate,
            item: is_sample.then_some(Item::Sample { channel: self.channel, place }),
            wants_report: self.wants_report(),
        })
    }
}

pub struct DeflateDecoder {
    history: History,
    /// The part of the history that can have been written and is not yet overwritten.
    held: Range<u64>,
    /// Those of the newest frame, by which positions are widened.
    newest_sequence: u64,
    newest_position: u64,
}

impl Default for DeflateDecoder {
    fn default() -> Self {
        // Starting far from zero leaves room for a frame older than the first one seen.
        Self {
            history: History::default(),
            held: 0..0,
            newest_sequence: 0,
            newest_position: 1 << 32,
        }
    }
}

impl DeflateDecoder {
    /// Writes the records of frame `sequence` to `out`, which bounds them.
    pub fn decode(
        &mut self,
        deflater: &mut Deflater,
        sequence: u64,
        frame: &Compressed,
        out: &mut [u8],
    ) -> Option<usize> {
        let (low, reference) = (u64::from(frame.position), self.newest_position);
        let position = match sequence > self.newest_sequence {
            true => reference + (low.wrapping_sub(reference) & Compressed::POSITION_MASK),
            false => reference - (reference.wrapping_sub(low) & Compressed::POSITION_MASK),
        };
        let len = match frame.lag {
            None => {
                out.get_mut(..frame.bytes.len())?.copy_from_slice(frame.bytes);
                frame.bytes.len()
            }
            Some(lag) => {
                // A dictionary that is no longer whole is cut short. A frame that reaches into
                // the missing part then fails, where it would otherwise decode to other bytes.
                let end = position - lag as u64;
                let start = (end - DICTIONARY).max(self.held.start);
                let dictionary = if end <= self.held.end { start..end } else { end..end };
                self.history.read(dictionary, &mut deflater.dictionary);
                deflater.inflate(frame.bytes, out)?
            }
        };
        if sequence > self.newest_sequence {
            (self.newest_sequence, self.newest_position) = (sequence, position);
        }
        if frame.is_sample {
            self.learn(position, sample(&out[..len]));
        }
        Some(len)
    }

    fn learn(&mut self, position: u64, sample: &[u8]) {
        let end = self.held.end.max(position + sample.len() as u64);
        self.held = end - HISTORY..end;
        let overwritten = (self.held.start.saturating_sub(position) as usize).min(sample.len());
        self.history.write(position + overwritten as u64, &sample[overwritten..]);
    }
}
