//! From what is known about a symbol to the chance of each of its bits.
//!
//! Three kinds of evidence are mixed. A *context* has counters of the bits that followed it. A
//! *guess* names one whole symbol, and counts for as much as guesses like it have been right. A
//! *centre* is a value that the symbol is likely to be near.
//!
//! Most symbols have a *favourite*, a guess that is nearly always right. One decision then says
//! whether it is, and the symbol's bits follow only if not.

use std::array::from_fn;

use super::arithmetic::{CERTAIN, Coder};
use super::logistic::{self, Counter, INPUTS, MOST_ODDS, Vector};
use super::{Size, hash};

pub const CONTEXTS: usize = 4;
pub const KEYS: usize = 4;
pub const GUESSES: usize = 6;
const ALL_GUESSES: usize = KEYS + GUESSES;
const CENTRE_INPUT: usize = CONTEXTS + ALL_GUESSES;
const BIAS_INPUT: usize = CENTRE_INPUT + 1;
const GRADES: usize = 32;
const WHOLE: usize = 2;
const AGREEMENTS: usize = 32;
const SPREADS: usize = 8;
const DISTANCES: usize = 32;
/// The choices that [`Clues::situation`] has for each of its two numbers.
const SITUATIONS: usize = 32;

/// How often a guessed bit is right, in 65,536ths, before the model has seen any. That goes by how
/// often a key's symbol has repeated, or by how many of its last three guesses a rule had right.
const FIRST_BY_REPEATS: [u16; 4] = [42_000, 56_000, 60_000, 62_000];
const FIRST_BY_SCORE: [u16; 4] = [36_000, 45_000, 52_000, 60_000];
/// The last two guesses have no score.
const FIRST_UNSCORED: usize = ALL_GUESSES - 2;
const FIRST_UNSCORED_SHARE: u16 = 52_000;
const FIRST_WEIGHT: i16 = 650;
/// A guess with better odds than this, which is a chance of seven in eight, is coded in one step.
const FAVOURITE_ODDS: i16 = 500;
/// A guess counts against another favourite once its odds are better than minus this.
const DISSENT_ODDS: i16 = 600;
/// The mixer learns from errors above this, at a rate in 131,072ths.
const LEAST_ERROR: i16 = 8;
const LEARNING_RATE: i16 = 3;
/// The bits that the counter of a context remembers. The others remember 255.
const CONTEXT_MEMORY: u8 = 40;

/// A symbol that may come next.
#[derive(Clone, Copy, Default)]
pub struct Guess {
    pub symbol: Option<u8>,
    /// Guesses of one source and grade, which is below 32, share their record of success.
    pub grade: u8,
}

/// What is known about the next symbol.
#[derive(Default)]
pub struct Clues {
    pub contexts: [u32; CONTEXTS],
    /// Each gives as a guess the symbol that last followed it.
    pub keys: [u32; KEYS],
    pub guesses: [Guess; GUESSES],
    pub centre: u8,
    /// Which kind of distance from the centre to expect, below 8.
    pub spread: usize,
    /// Each chooses a set of weights.
    pub situation: [usize; 2],
}

/// The symbol that followed a key.
#[derive(Clone, Copy, Default)]
struct Successor {
    /// More bits of the key's hash, or 0 in an empty slot.
    check: u16,
    symbol: u8,
    /// The low three bits count how often it came again, and the next two how often it changed.
    grade: u8,
}

impl Successor {
    fn repeats(self) -> u8 {
        self.grade & 7
    }

    fn learn(&mut self, check: u16, symbol: u8) {
        if self.check != check {
            *self = Self { check, symbol, grade: 0 };
        } else if self.symbol == symbol {
            self.grade += u8::from(self.repeats() < 7);
        } else if self.repeats() >= 3 {
            // A symbol that has kept coming survives one exception.
            self.grade = 3 << 3 | 1;
        } else {
            (self.symbol, self.grade) = (symbol, ((self.grade >> 3) + 1).min(2) << 3);
        }
    }
}

/// The tables whose size never changes.
#[derive(Clone, Copy)]
struct Fixed {
    /// Whether a guess was right, by source and grade: in a bit of the high half of a byte, in one
    /// of the low half, and as a [`WHOLE`].
    successes: [[[Counter; 3]; GRADES]; ALL_GUESSES],
    /// A bit by spread, pair of bits in the byte, and distance of the centre from its boundary.
    nearness: [[[Counter; DISTANCES]; 4]; SPREADS],
    /// Chosen by the two numbers of the situation, and by how the guesses agree.
    weights: [[Vector; 2 * SITUATIONS + AGREEMENTS]; 2],
}

pub struct Predictor {
    counters: Vec<Counter>,
    successors: Vec<Successor>,
    fixed: Box<Fixed>,
}

impl Predictor {
    pub fn new(size: Size) -> Self {
        let successes = |source: usize, grade: usize| {
            let of_a_bit: u16 = match source {
                ..KEYS => FIRST_BY_REPEATS[(grade & 7).min(3)],
                KEYS..FIRST_UNSCORED => FIRST_BY_SCORE[(grade & 7).count_ones() as usize],
                _ => FIRST_UNSCORED_SHARE,
            };
            // A whole symbol is taken to be wrong twice as often as a bit.
            [of_a_bit, of_a_bit, of_a_bit.wrapping_mul(2)].map(|share| Counter::new(share, 4))
        };
        let fixed = Fixed {
            successes: from_fn(|source| from_fn(|grade| successes(source, grade))),
            nearness: [[[Counter::new(1 << 15, 2); DISTANCES]; 4]; SPREADS],
            weights: [[from_fn(|input| if input == BIAS_INPUT { 0 } else { FIRST_WEIGHT }); _]; _],
        };
        Self {
            counters: vec![Counter::EMPTY; size.bytes() / 8],
            successors: vec![Successor::default(); size.bytes() / 32],
            fixed: Box::new(fixed),
        }
    }

    pub fn copy_from(&mut self, other: &Self) {
        self.counters.clone_from(&other.counters);
        self.successors.clone_from(&other.successors);
        *self.fixed = *other.fixed;
    }

    /// Codes a symbol of `bits` bits, learns from it, and returns it. A decoder ignores `known`.
    pub fn code(&mut self, coder: &mut impl Coder, clues: &Clues, bits: u32, known: u8) -> u8 {
        let mut slots = [(0, 0); KEYS];
        let mut candidates = Candidates::default();
        for (source, &key) in clues.keys.iter().enumerate() {
            let (slot, check) = self.successor(hash(key, source as u32));
            let Successor { symbol, grade, check: found } = self.successors[slot];
            candidates.add(source, Guess { symbol: (found == check).then_some(symbol), grade });
            slots[source] = (slot, check);
        }
        (KEYS..).zip(clues.guesses).for_each(|(source, guess)| candidates.add(source, guess));

        let symbol = match self.favourite(&candidates).filter(|_| bits > 1) {
            Some(it) if self.code_is_favourite(coder, clues, &candidates, it, known == it) => it,
            wrong => self.code_bits(coder, clues, candidates.without(wrong), bits, known),
        };
        for source in sources(candidates.alive) {
            let is_right = candidates.symbols[source] == symbol;
            self.success(&candidates, source, WHOLE).learn(is_right, u8::MAX);
        }
        slots.into_iter().for_each(|(slot, check)| self.successors[slot].learn(check, symbol));
        symbol
    }

    #[inline(always)]
    fn success(&mut self, candidates: &Candidates, source: usize, of: usize) -> &mut Counter {
        &mut self.fixed.successes[source][usize::from(candidates.grades[source]) % GRADES][of]
    }

    /// The most reliable guess, if it is reliable enough to be coded in one step.
    #[inline(always)]
    fn favourite(&mut self, candidates: &Candidates) -> Option<u8> {
        let (mut favourite, mut best) = (None, FAVOURITE_ODDS);
        for source in sources(candidates.alive) {
            let odds = self.success(candidates, source, WHOLE).odds();
            if odds > best {
                (favourite, best) = (Some(candidates.symbols[source]), odds);
            }
        }
        favourite
    }

    #[inline(always)]
    fn code_is_favourite(
        &mut self,
        coder: &mut impl Coder,
        clues: &Clues,
        candidates: &Candidates,
        favourite: u8,
        known: bool,
    ) -> bool {
        let (mut inputs, ones) = ([0; INPUTS], candidates.equal_to(favourite));
        for source in sources(candidates.alive) {
            let odds = self.success(candidates, source, WHOLE).odds();
            inputs[CONTEXTS + source] = if ones >> source & 1 != 0 {
                odds
            } else {
                -(odds + DISSENT_ODDS).clamp(0, MOST_ODDS as i16)
            };
        }
        let step =
            Step { key: 256 + u32::from(favourite), weights: 1, alive: candidates.alive, ones };
        self.code_step(coder, clues, step, inputs, known)
    }

    /// Codes a symbol from its highest bit down.
    fn code_bits(
        &mut self,
        coder: &mut impl Coder,
        clues: &Clues,
        mut candidates: Candidates,
        bits: u32,
        known: u8,
    ) -> u8 {
        // The bits so far, after a leading one.
        let mut prefix = 1;
        for place in (0..bits).rev() {
            let (mut inputs, mut ones, half) = ([0; INPUTS], 0, usize::from(place < 4));
            for source in sources(candidates.alive) {
                let odds = self.success(&candidates, source, half).odds();
                let is_one = candidates.symbols[source] >> place & 1 != 0;
                inputs[CONTEXTS + source] = if is_one { odds } else { -odds };
                ones |= u16::from(is_one) << source;
            }
            let (pair, distance) = (place as usize / 2, distance(clues.centre, prefix, place));
            inputs[CENTRE_INPUT] = self.fixed.nearness[clues.spread][pair][distance].odds();

            let step = Step { key: prefix, weights: 0, alive: candidates.alive, ones };
            let bit = self.code_step(coder, clues, step, inputs, known >> place & 1 != 0);

            self.fixed.nearness[clues.spread][pair][distance].learn(bit, u8::MAX);
            candidates.alive &= if bit { ones } else { !ones };
            for source in sources(step.alive) {
                let is_right = candidates.alive >> source & 1 != 0;
                self.success(&candidates, source, half).learn(is_right, u8::MAX);
            }
            prefix = prefix << 1 | u32::from(bit);
        }
        (prefix ^ 1 << bits) as u8
    }

    /// Adds the contexts to the other `inputs`, mixes them all, and codes one bit.
    #[inline(always)]
    fn code_step(
        &mut self,
        coder: &mut impl Coder,
        clues: &Clues,
        step: Step,
        mut inputs: Vector,
        known: bool,
    ) -> bool {
        let mut counters = [0; CONTEXTS];
        for (at, &context) in clues.contexts.iter().enumerate() {
            counters[at] = self.counter(hash(context.wrapping_add(at as u32), step.key));
            let counter = self.counters[counters[at]];
            inputs[at] = (counter.odds() * i16::from(counter.seen.min(3) + 1)) >> 2;
        }
        inputs[BIAS_INPUT] = 256;
        let weights = &mut self.fixed.weights[step.weights];
        let (a, b) = (clues.situation[0], SITUATIONS + clues.situation[1]);
        let c = 2 * SITUATIONS + agreement(step.alive, step.ones);
        let chance = logistic::mix(&inputs, [&weights[a], &weights[b], &weights[c]]);
        let bit = coder.bit(chance, known);

        let error = (i32::from(bit) * CERTAIN - chance) as i16;
        if error.abs() > LEAST_ERROR {
            let correction = logistic::correction(&inputs, error * LEARNING_RATE);
            [a, b, c].into_iter().for_each(|set| logistic::correct(&mut weights[set], &correction));
        }
        counters.into_iter().for_each(|slot| self.counters[slot].learn(bit, CONTEXT_MEMORY));
        bit
    }

    /// The slot of a counter. A new one replaces the less used of two neighbours.
    #[inline(always)]
    fn counter(&mut self, hash: u32) -> usize {
        let (first, check) = (hash as usize & (self.counters.len() - 1), (hash >> 24) as u8);
        let [a, b] = [first, first ^ 1].map(|slot| self.counters[slot]);
        if a.check == check {
            return first;
        } else if b.check == check {
            return first ^ 1;
        }
        let slot = first ^ usize::from(b.seen < a.seen);
        self.counters[slot] = Counter::empty_for(check);
        slot
    }

    /// The slot that a key's successor has or is to take, and the check that it has there.
    #[inline]
    fn successor(&self, hash: u32) -> (usize, u16) {
        let (first, check) = (hash as usize & (self.successors.len() - 1), (hash >> 16) as u16 | 1);
        let [a, b] = [first, first ^ 1].map(|slot| self.successors[slot]);
        let is_second = a.check != check && (b.check == check || b.repeats() < a.repeats());
        (first ^ usize::from(is_second), check)
    }
}

/// The guesses for one symbol, by source.
#[derive(Clone, Copy, Default)]
struct Candidates {
    symbols: [u8; ALL_GUESSES],
    grades: [u8; ALL_GUESSES],
    /// A bit for each source that has a guess which fits all that has been coded.
    alive: u16,
}

impl Candidates {
    #[inline]
    fn add(&mut self, source: usize, Guess { symbol, grade }: Guess) {
        (self.symbols[source], self.grades[source]) = (symbol.unwrap_or(0), grade);
        self.alive |= u16::from(symbol.is_some()) << source;
    }

    #[inline]
    fn equal_to(&self, symbol: u8) -> u16 {
        let bit = |source: usize| u16::from(self.symbols[source] == symbol) << source;
        (0..ALL_GUESSES).map(bit).sum::<u16>() & self.alive
    }

    #[inline]
    fn without(self, wrong: Option<u8>) -> Self {
        Self { alive: self.alive & !wrong.map_or(0, |symbol| self.equal_to(symbol)), ..self }
    }
}

/// One binary decision about a symbol.
#[derive(Clone, Copy)]
struct Step {
    /// What tells it from the other decisions in a context.
    key: u32,
    /// 0 for a bit, and 1 for whether the symbol is the favourite.
    weights: usize,
    /// The guesses that have a say, and those of them that expect a 1.
    alive: u16,
    ones: u16,
}

#[inline]
fn sources(mut set: u16) -> impl Iterator<Item = usize> {
    std::iter::from_fn(move || {
        let source = (set != 0).then(|| set.trailing_zeros() as usize)?;
        set &= set - 1;
        Some(source)
    })
}

/// How many guesses are alive, whether they differ on the next bit, and whether the last two are.
#[inline]
fn agreement(alive: u16, ones: u16) -> usize {
    let many = [0, 1, 1, 2, 2, 2, 3][alive.count_ones().min(6) as usize];
    many << 3
        | usize::from(ones != 0 && ones != alive) << 2
        | usize::from(alive >> (ALL_GUESSES - 2))
}

/// How far `centre` lies from the least symbol whose next bit is 1, in steps of a quarter of that
/// bit's value, and more coarsely from eight steps on.
#[inline]
fn distance(centre: u8, prefix: u32, place: u32) -> usize {
    let boundary = ((prefix << 1 | 1) << place & 0xff) as i32;
    let steps = (4 * (i32::from(centre) - boundary) + 2) >> place;
    let coarse = |steps: i32| match steps {
        ..8 => steps,
        _ => (steps.ilog2() as i32 + 5).min(15),
    };
    (if steps < 0 { 15 - coarse(!steps) } else { 16 + coarse(steps) }) as usize
}
