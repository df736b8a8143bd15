//! The clues for each byte of a *segment*, which is a payload or a compressed TCP header.
//!
//! Telemetry repeats its last message with a few fields changed. So most clues come from the same
//! offset in earlier segments: those of the same *kind*, which have the same flow and length, and
//! those of the same flow. A field that counts is extrapolated, and one that drifts is a centre.

use super::arithmetic::Coder;
use super::checksums::{self, TextChecksum};
use super::history::{Earlier, History, Match, Series};
use super::predictor::{Clues, Guess};
use super::{Model, hash};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Part {
    Header,
    Payload,
}

/// The ways to guess a byte from the same offset in earlier segments.
#[derive(Clone, Copy)]
enum Rule {
    /// The last segment of the kind, and the one before it.
    Last,
    BeforeLast,
    /// The line through those two: for one byte, and for the high byte of two in either order.
    Count,
    BigEndianCount,
    LittleEndianCount,
    /// The flow's last segment, the line through its last two, and the last segment of any flow.
    FlowLast,
    FlowCount,
    AnyLast,
}

const RULES: usize = 8;

/// For each rule, three bits that say whether it was right the last three times, newest lowest.
#[derive(Clone, Copy)]
struct Scores(u32);

impl Scores {
    const BITS: u32 = 3 * RULES as u32;
    /// The lowest bit of each score.
    const NEWEST: u32 = 0o1111_1111;

    #[inline]
    fn of(self, rule: Rule) -> u8 {
        (self.0 >> (3 * rule as u32) & 7) as u8
    }

    /// The rule that was right most often, and the first of equals.
    #[inline]
    fn best_of(self, rules: [Rule; 3]) -> Rule {
        let merit = |rule| [0, 2, 1, 4, 1, 3, 3, 5][usize::from(self.of(rule))];
        let better = |a, b| if merit(b) > merit(a) { b } else { a };
        better(better(rules[0], rules[1]), rules[2])
    }

    #[inline]
    fn after(self, guesses: &[Option<u8>; RULES], byte: u8) -> Self {
        let right = |rule: usize| u32::from(guesses[rule] == Some(byte)) << (3 * rule);
        Self((self.0 & (3 * Self::NEWEST)) << 1 | (0..RULES).map(right).sum::<u32>())
    }
}

/// Extends the change between two segments to the present.
#[derive(Clone, Copy)]
struct Line {
    series: Series,
    /// Records since the last segment, and between the two.
    since: i32,
    between: i32,
}

impl Line {
    fn new(series: Series, clock: u16) -> Self {
        let since = clock.wrapping_sub(series.last.clock).into();
        let between = series.last.clock.wrapping_sub(series.before_last.clock).max(1).into();
        Self { series, since, between }
    }

    /// The change since the last segment, at an even pace if that is whole, and else in steps.
    #[inline]
    fn extend(&self, change: i32) -> i32 {
        match change {
            0 => 0,
            _ if change % self.between == 0 => change / self.between * self.since,
            _ => change * ((2 * self.since + self.between) / (2 * self.between)),
        }
    }

    #[inline]
    fn bytes(&self, history: &History, offset: usize) -> Option<(u8, u8)> {
        history.byte(self.series.last, offset).zip(history.byte(self.series.before_last, offset))
    }

    #[inline]
    fn one_byte(&self, history: &History, offset: usize) -> Option<u8> {
        let (new, old) = self.bytes(history, offset)?;
        Some(new.wrapping_add(self.extend((new.wrapping_sub(old) as i8).into()) as u8))
    }

    #[inline]
    fn high_byte(&self, history: &History, high: usize, low: usize) -> Option<u8> {
        let (high, low) = (self.bytes(history, high)?, self.bytes(history, low)?);
        let (new, old) = (u16::from_be_bytes([high.0, low.0]), u16::from_be_bytes([high.1, low.1]));
        Some(
            (new.wrapping_add(self.extend((new.wrapping_sub(old) as i16).into()) as u16) >> 8)
                as u8,
        )
    }
}

/// What the bytes so far say about the next one.
#[derive(Default)]
struct Progress {
    /// The newest is lowest.
    last_four: u32,
    /// In text: a hash of the last characters that were no part of a number, and one of the number.
    label: u32,
    number: u32,
    /// How the last byte differed from that of the last segment of the kind.
    change: i16,
    found: Match,
    text_checksum: TextChecksum,
}

impl Progress {
    #[inline]
    fn advance(&mut self, byte: u8, expected: Option<u8>) {
        self.last_four = self.last_four << 8 | u32::from(byte);
        self.change = expected.map_or(0, |expected| i16::from(byte) - i16::from(expected));
        self.text_checksum.learn(byte);
        if byte.is_ascii_digit() || byte == b'-' {
            self.number = hash(self.number, byte.into());
        } else {
            (self.label, self.number) = (self.label << 5 ^ u32::from(byte), 0);
        }
    }
}

/// What stays the same throughout a segment.
struct Segment {
    part: Part,
    flow_key: u32,
    kind_key: u32,
    kind: Line,
    flow: Line,
    any_last: Earlier,
}

impl Segment {
    #[inline]
    fn guesses(&self, history: &History, offset: usize) -> [Option<u8>; RULES] {
        let Self { kind, flow, .. } = self;
        [
            history.byte(kind.series.last, offset),
            history.byte(kind.series.before_last, offset),
            kind.one_byte(history, offset),
            kind.high_byte(history, offset, offset + 1),
            kind.high_byte(history, offset, offset.wrapping_sub(1)),
            history.byte(flow.series.last, offset),
            flow.one_byte(history, offset),
            history.byte(self.any_last, offset),
        ]
    }

    /// `field` has the scores at this offset in earlier segments, and `recent` those of the bytes
    /// just before in this one.
    #[inline]
    fn clues(
        &self,
        offset: usize,
        guesses: &[Option<u8>; RULES],
        (field, recent): (Scores, Scores),
        progress: &Progress,
        (matched, checksum): (Option<u8>, Guess),
    ) -> Clues {
        let guess = |rule: Rule| Guess {
            symbol: guesses[rule as usize],
            grade: field.of(rule) | (recent.of(rule) & 3) << 3,
        };
        let (last, before_last) = (guess(Rule::Last), guess(Rule::BeforeLast));
        let count =
            guess(field.best_of([Rule::Count, Rule::BigEndianCount, Rule::LittleEndianCount]));
        let other = guess(field.best_of([Rule::FlowLast, Rule::FlowCount, Rule::AnyLast]));
        let if_new = |guess: Guess| Guess {
            symbol: guess.symbol.filter(|_| guess.symbol != last.symbol),
            ..guess
        };
        let Match { run, misses, .. } = progress.found;
        let matched_grade = [0, 1, 2, 3, 4, 4, 5, 5, 5, 5, 6, 6, 6, 6, 6, 6, 7]
            [run.min(16) as usize]
            | (misses.min(3) as u8) << 3;

        let is_counting = count.grade & 7 > last.grade & 7;
        let centre = count.symbol.filter(|_| is_counting).or(last.symbol).unwrap_or(0);
        let (centre, spread) = match (progress.change, last.symbol.zip(before_last.symbol)) {
            // The byte before may be the high one of a number, and have taken a carry.
            (1, _) => (0, 4),
            (-1, _) => (0xff, 4),
            _ if recent.of(Rule::Last) & 3 == 2 => (centre, 5),
            (_, None) => (centre, 6),
            (_, Some((new, old))) => match (new.wrapping_sub(old) as i8).unsigned_abs() {
                step @ 0..=1 => (centre, step.into()),
                2..8 => (centre, 2),
                _ => (centre, 3),
            },
        };

        let (order_1, order_2) = (progress.last_four as u8, progress.last_four as u16);
        let (field_key, text_key) =
            (hash(self.kind_key, offset as u32), hash(progress.label, progress.number));
        let last_key = last.symbol.map_or(256, u32::from);
        let situation = match self.part {
            Part::Header => [24 + usize::from(offset > 1), offset.min(7)],
            Part::Payload => [
                match matched.is_some() && misses == 0 {
                    true => 16 + (run as usize / 3).min(7),
                    false => usize::from(field.of(Rule::Last) << 1 | recent.of(Rule::Last) & 1),
                },
                8 + 2 * offset.min(9) + usize::from(last.symbol == before_last.symbol),
            ],
        };
        Clues {
            contexts: [
                self.flow_key,
                order_1.into(),
                field_key,
                hash(last_key, (recent.of(Rule::Last) & 3).into()),
            ],
            keys: [
                order_2.into(),
                hash(field_key, order_1.into()),
                progress.last_four & 0xff_ffff,
                hash(text_key, self.flow_key),
            ],
            guesses: [
                last,
                before_last,
                if_new(count),
                if_new(other),
                Guess { symbol: matched, grade: matched_grade },
                checksum,
            ],
            centre,
            spread,
            situation,
        }
    }
}

impl Model {
    /// The key of the series of all that a flow has sent as `part`.
    pub(super) fn flow_key(flow: u32, part: Part) -> u32 {
        hash(flow, part as u32)
    }

    /// Codes the bytes of `out` from `start` on, where a decoder leaves the result. `lengths` is
    /// what a segment must share with another of its flow to be of the same kind.
    pub(super) fn code_segment(
        &mut self,
        coder: &mut impl Coder,
        (flow, lengths): (u32, u32),
        part: Part,
        (out, start): (&mut Vec<u8>, usize),
    ) {
        let flow_key = Self::flow_key(flow, part);
        let (kind_key, length_key) = (hash(flow_key, lengths), hash(lengths, part as u32 + 2));
        let all = [length_key, kind_key, flow_key].map(|key| self.history.series(key));
        let [of_length, mut of_kind, of_flow] = all;
        let any_last = self.history.if_kept(self.recent.segments[part as usize]);
        if of_kind.last.len == 0 {
            let others = [of_length.last, of_flow.last];
            of_kind.last = others.into_iter().find(|it| it.len > 0).unwrap_or(any_last);
        }
        let (kind, flow) =
            (Line::new(of_kind, self.recent.clock), Line::new(of_flow, self.recent.clock));
        let segment = Segment { part, flow_key, kind_key, kind, flow, any_last };

        // The segment against which a checksum is worked out lies behind this one meanwhile.
        let len = out.len() - start;
        if len >= checksums::LEAST_LEN && len == usize::from(of_kind.last.len) {
            out.extend((0..len).flat_map(|at| self.history.byte(of_kind.last, at)));
        }
        let (bytes, earlier) = out[start..].split_at_mut(len);
        let checksum_slot = flow_key as usize % self.recent.checksums.len();
        let (mut progress, mut recent) = (Progress::default(), Scores(0));
        for offset in 0..bytes.len() {
            if coder.has_failed() {
                break;
            }
            let guesses = segment.guesses(&self.history, offset);
            let field_key = hash(kind_key, offset as u32);
            let field = self.field(field_key);
            let checksum = progress.text_checksum.guess().unwrap_or_else(|| {
                match earlier.len().checked_sub(offset) {
                    Some(1 | 2) => {
                        self.recent.checksums[checksum_slot].guess(&bytes[..offset], earlier)
                    }
                    _ => Guess::default(),
                }
            });
            let others = (self.history.predicted_by(progress.found), checksum);
            let clues = segment.clues(offset, &guesses, (field, recent), &progress, others);
            let byte = self.predictor.code(coder, &clues, u8::BITS, bytes[offset]);

            bytes[offset] = byte;
            self.set_field(field_key, field.after(&guesses, byte));
            recent = recent.after(&guesses, byte);
            progress.advance(byte, guesses[Rule::Last as usize]);
            self.history.push(progress.last_four, offset as u32 + 1, &mut progress.found);
        }
        if !earlier.is_empty() && earlier != bytes {
            self.recent.checksums[checksum_slot].learn(bytes, earlier);
        }
        if !bytes.is_empty() {
            let latest = self.history.latest(bytes.len(), self.recent.clock);
            all.into_iter().for_each(|series| self.history.extend_series(series, latest));
            self.recent.segments[part as usize] = latest;
        }
        out.truncate(start + len);
    }

    /// A slot holds the top bits of its key above the scores.
    #[inline]
    fn field(&self, key: u32) -> Scores {
        let slot = self.fields[key as usize & (self.fields.len() - 1)];
        Scores(if slot >> Scores::BITS == key >> Scores::BITS { slot } else { Scores::NEWEST })
    }

    #[inline]
    fn set_field(&mut self, key: u32, scores: Scores) {
        let slot = key as usize & (self.fields.len() - 1);
        self.fields[slot] = key >> Scores::BITS << Scores::BITS | scores.0;
    }
}
