//! Chances, their logarithmic odds, and the two things that learn them: counters and mixers.

use super::arithmetic::CERTAIN;

/// Odds are natural logarithms in 256ths, up to this either way.
pub const MOST_ODDS: i32 = 2047;

/// The logistic function at every 128th odds from -2,048.
const LOGISTIC: [i32; 33] = [
    1, 2, 4, 6, 10, 17, 27, 45, 74, 120, 194, 311, 488, 747, 1102, 1546, 2048, 2550, 2994, 3349,
    3608, 3785, 3902, 3976, 4022, 4051, 4069, 4079, 4086, 4090, 4092, 4094, 4095,
];

#[inline]
const fn chance_of(odds: i32) -> i32 {
    let (step, part) = ((odds + 2048) as usize / 128, odds & 127);
    (LOGISTIC[step] * (128 - part) + LOGISTIC[step + 1] * part + 64) >> 7
}

/// For each chance, the least odds that reach it.
static ODDS: [i16; CERTAIN as usize] = {
    let (mut table, mut chance, mut odds) = ([0; CERTAIN as usize], 0, -MOST_ODDS);
    while chance < table.len() {
        while chance_of(odds) < chance as i32 {
            odds += 1;
        }
        table[chance] = odds as i16;
        chance += 1;
    }
    table
};

/// For a counter that has seen `n` bits, 1 / (`n` + 1.5) in 32,768ths.
static STEPS: [u16; 256] = {
    let (mut table, mut seen) = ([0; 256], 0);
    while seen < table.len() {
        table[seen] = (65_536 / (2 * seen + 3)) as u16;
        seen += 1;
    }
    table
};

/// The share of ones among the bits seen so far, in which old bits fade.
#[derive(Clone, Copy)]
pub struct Counter {
    /// In 65,536ths.
    share: u16,
    pub seen: u8,
    /// In a hash table, some more bits of the hash.
    pub check: u8,
}

impl Counter {
    pub const EMPTY: Self = Self::new(1 << 15, 0);

    pub const fn new(share: u16, seen: u8) -> Self {
        Self { share, seen, check: 0 }
    }

    pub fn empty_for(check: u8) -> Self {
        Self { check, ..Self::EMPTY }
    }

    #[inline]
    pub fn odds(self) -> i16 {
        ODDS[usize::from(self.share >> 4)]
    }

    /// The counter remembers about `memory` bits.
    #[inline]
    pub fn learn(&mut self, bit: bool, memory: u8) {
        let (share, step) = (i32::from(self.share), i32::from(STEPS[usize::from(self.seen)]));
        self.share = (share + (((i32::from(bit) * 0xffff - share) * step) >> 15)) as u16;
        self.seen += u8::from(self.seen < memory);
    }
}

pub const INPUTS: usize = 16;
/// A weight of one.
pub const UNIT: i16 = 1 << 13;

/// Odds from each source, or the weight that each is given.
pub type Vector = [i16; INPUTS];

/// The chance that `inputs` give under the sum of three sets of weights.
#[inline(never)] // On its own, it compiles to vector instructions.
pub fn mix(inputs: &Vector, [a, b, c]: [&Vector; 3]) -> i32 {
    let mut sum = 0;
    for at in 0..INPUTS {
        sum += i32::from(inputs[at]) * i32::from(a[at].saturating_add(b[at]).saturating_add(c[at]));
    }
    chance_of((sum >> UNIT.ilog2()).clamp(-MOST_ODDS, MOST_ODDS))
}

/// How each weight should change after a prediction that was too low by `error`.
#[inline]
pub fn correction(inputs: &Vector, error: i16) -> Vector {
    inputs.map(|x| (((i32::from(2 * x) * i32::from(error)) >> 16) as i16 + 1) >> 1)
}

#[inline]
pub fn correct(weights: &mut Vector, by: &Vector) {
    *weights = std::array::from_fn(|at| weights[at].saturating_add(by[at]));
}
