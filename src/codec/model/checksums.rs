//! Guessing the checksum at the end of a payload.
//!
//! Sums and CRCs are linear. So between two payloads of one length, the checksums differ by the
//! checksum of the difference, whatever initial value, final XOR or constant header a protocol uses.

use super::predictor::Guess;

/// Shorter payloads are not tried.
pub const LEAST_LEN: usize = 6;
const MOST_TRUST: u8 = 3;

#[derive(Clone, Copy)]
enum Algorithm {
    /// CRC-16 with the polynomial 0x1021, high bit and high byte first, as in IEEE C37.118.
    Crc,
    /// Low bit and low byte first, over the payload and so many constant bytes that are not sent.
    ReflectedCrc {
        polynomial: u16,
        unsent: usize,
    },
    /// One byte.
    Sum,
    Xor,
}

const ALGORITHMS: [Algorithm; 6] = [
    Algorithm::Crc,
    // X.25 and HDLC, MAVLink, and Modbus RTU.
    Algorithm::ReflectedCrc { polynomial: 0x8408, unsent: 0 },
    Algorithm::ReflectedCrc { polynomial: 0x8408, unsent: 1 },
    Algorithm::ReflectedCrc { polynomial: 0xa001, unsent: 0 },
    Algorithm::Sum,
    Algorithm::Xor,
];
/// Each algorithm is tried from the first byte, and again after an IPv4 identification.
const METHODS: u8 = 2 * ALGORITHMS.len() as u8;

/// Which method has fitted a flow's payloads, and how well.
#[derive(Clone, Copy, Default)]
pub struct Checksum {
    method: u8,
    trust: u8,
}

impl Checksum {
    /// The byte after `so_far`, one of the last two, in a payload that is as long as `earlier`.
    pub fn guess(self, so_far: &[u8], earlier: &[u8]) -> Guess {
        let is_last = so_far.len() + 1 == earlier.len();
        let symbol = (self.trust > 0).then(|| next_byte(self.method, so_far, earlier)).flatten();
        Guess { symbol, grade: 2 * self.trust + u8::from(is_last) }
    }

    /// Keeps the method while it mostly fits, and otherwise tries the next one.
    pub fn learn(&mut self, payload: &[u8], earlier: &[u8]) {
        let is_right = |len: usize| {
            next_byte(self.method, &payload[..len], earlier).is_none_or(|byte| byte == payload[len])
        };
        match (is_right(payload.len() - 1) && is_right(payload.len() - 2), self.trust) {
            (true, _) => self.trust = MOST_TRUST.min(self.trust + 1),
            (false, 0) => self.method = (self.method + 1) % METHODS,
            (false, _) => self.trust -= 1,
        }
    }
}

fn next_byte(method: u8, so_far: &[u8], earlier: &[u8]) -> Option<u8> {
    let (from, left) = (usize::from(method % 2) * 2, earlier.len() - so_far.len());
    let pairs = |checksum_len: usize| {
        let covered = from..earlier.len() - checksum_len;
        so_far[covered.clone()].iter().zip(&earlier[covered])
    };
    let changes = |checksum_len| pairs(checksum_len).map(|(new, old)| new ^ old);
    let old = earlier[so_far.len()];
    match ALGORITHMS[usize::from(method / 2)] {
        Algorithm::Crc => {
            let shift = |crc: u16, _| (crc << 1) ^ ((crc >> 15) * 0x1021);
            let crc =
                changes(2).fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(byte) << 8, shift));
            Some(old ^ crc.to_be_bytes()[2 - left])
        }
        Algorithm::ReflectedCrc { polynomial, unsent } => {
            let shift = |crc: u16, _| (crc >> 1) ^ ((crc & 1) * polynomial);
            let bytes = changes(2).chain(std::iter::repeat_n(0, unsent));
            let crc = bytes.fold(0, |crc, byte| (0..8).fold(crc ^ u16::from(byte), shift));
            Some(old ^ crc.to_le_bytes()[2 - left])
        }
        Algorithm::Sum | Algorithm::Xor if left == 2 => None,
        Algorithm::Sum => {
            Some(pairs(1).fold(old, |sum, (&new, &old)| sum.wrapping_add(new).wrapping_sub(old)))
        }
        Algorithm::Xor => Some(changes(1).fold(old, |sum, byte| sum ^ byte)),
    }
}

/// The checksum of NMEA 0183: the XOR of all between `$` or `!` and `*`, as two hexadecimal digits.
#[derive(Default)]
pub struct TextChecksum {
    sum: u8,
    digits_left: u8,
}

impl TextChecksum {
    #[inline]
    pub fn guess(&self) -> Option<Guess> {
        let place = self.digits_left.checked_sub(1)?;
        let digit = b"0123456789ABCDEF"[usize::from(self.sum >> (4 * place) & 15)];
        Some(Guess { symbol: Some(digit), grade: 16 + place })
    }

    #[inline]
    pub fn learn(&mut self, byte: u8) {
        match (self.digits_left, byte) {
            (1.., _) => self.digits_left -= 1,
            (_, b'$' | b'!') => self.sum = 0,
            (_, b'*') => self.digits_left = 2,
            _ => self.sum ^= byte,
        }
    }
}
