//! A binary arithmetic coder. It narrows an interval by the chance of each bit, and the frame is
//! a string of bytes that, followed by zeros, lies in the last interval.

/// A chance is in units of one over this, and is never 0 or the whole.
pub const CERTAIN: i32 = 1 << CHANCE_BITS;
const CHANCE_BITS: u32 = 12;

/// Where the bits go that a model has predicted, or where they come from.
pub trait Coder {
    /// Codes a bit that is 1 with `chance`, and returns it. A decoder ignores `known`.
    fn bit(&mut self, chance: i32, known: bool) -> bool;

    /// Whether going on would be in vain.
    fn has_failed(&self) -> bool {
        false
    }
}

/// Codes nothing, so that a model only learns.
pub struct Training;

impl Coder for Training {
    #[inline]
    fn bit(&mut self, _: i32, known: bool) -> bool {
        known
    }
}

/// The next four bytes of the least and of the greatest string that the bits so far allow.
#[derive(Clone, Copy)]
struct Interval {
    low: u32,
    high: u32,
}

impl Interval {
    const ALL: Self = Self { low: 0, high: u32::MAX };

    /// The greatest value that stands for a 0.
    #[inline]
    fn split(self, chance: i32) -> u32 {
        let share = u64::from(self.high - self.low) * (CERTAIN - chance) as u64;
        self.low + (share >> CHANCE_BITS) as u32
    }

    #[inline]
    fn narrow(&mut self, split: u32, bit: bool) {
        if bit { self.low = split + 1 } else { self.high = split }
    }

    /// Takes out the first byte, if both ends agree on it.
    #[inline]
    fn shift(&mut self) -> Option<u8> {
        let first = (self.low >> 24) as u8;
        (first == (self.high >> 24) as u8).then(|| {
            *self = Self { low: self.low << 8, high: self.high << 8 | 0xff };
            first
        })
    }

    /// The byte that ends a frame, unless zeros alone lie in the interval.
    fn last_byte(self) -> Option<u8> {
        (self.low > 0).then(|| self.low.div_ceil(1 << 24) as u8)
    }
}

pub struct Encoder<'a> {
    interval: Interval,
    out: &'a mut Vec<u8>,
    last_bit: Bit,
}

/// A bit that has been coded, and the state of the encoder before it.
#[derive(Clone, Copy)]
pub struct Bit {
    interval: Interval,
    len: usize,
    chance: i32,
}

impl<'a> Encoder<'a> {
    pub fn new(out: &'a mut Vec<u8>) -> Self {
        out.clear();
        let interval = Interval::ALL;
        Self { interval, out, last_bit: Bit { interval, len: 0, chance: CERTAIN / 2 } }
    }

    /// The most that the frame would take if it ended here.
    pub fn len(&self) -> usize {
        self.out.len() + 1
    }

    pub fn last_bit(&self) -> Bit {
        self.last_bit
    }

    /// Goes back to an earlier bit, makes that a 1, and ends the frame there.
    pub fn finish_with_one(mut self, bit: Bit) {
        self.interval = bit.interval;
        self.out.truncate(bit.len);
        self.bit(bit.chance, true);
        self.out.extend(self.interval.last_byte());
    }
}

impl Coder for Encoder<'_> {
    #[inline]
    fn bit(&mut self, chance: i32, known: bool) -> bool {
        self.last_bit = Bit { interval: self.interval, len: self.out.len(), chance };
        self.interval.narrow(self.interval.split(chance), known);
        while let Some(byte) = self.interval.shift() {
            self.out.push(byte);
        }
        known
    }
}

pub struct Decoder<'a> {
    interval: Interval,
    input: &'a [u8],
    /// The bytes that have been shifted out, and the four after them.
    used: usize,
    value: u32,
}

impl<'a> Decoder<'a> {
    pub fn new(input: &'a [u8]) -> Self {
        let value = u32::from_be_bytes(std::array::from_fn(|at| padded(input, at)));
        Self { interval: Interval::ALL, input, used: 0, value }
    }

    /// Whether the input is exactly what an encoder would have made of the bits so far.
    pub fn is_at_end(&self) -> bool {
        self.input.get(self.used..) == Some(self.interval.last_byte().as_slice())
    }
}

impl Coder for Decoder<'_> {
    #[inline]
    fn bit(&mut self, chance: i32, _: bool) -> bool {
        let split = self.interval.split(chance);
        let bit = self.value > split;
        self.interval.narrow(split, bit);
        while self.interval.shift().is_some() {
            self.value = self.value << 8 | u32::from(padded(self.input, self.used + 4));
            self.used += 1;
        }
        bit
    }

    fn has_failed(&self) -> bool {
        self.used > self.input.len()
    }
}

fn padded(input: &[u8], at: usize) -> u8 {
    input.get(at).copied().unwrap_or(0)
}
