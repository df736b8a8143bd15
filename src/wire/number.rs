//! Numbers of one, two or four bytes.
//!
//! A 7-bit varint would spend a second byte from 128 on. This code keeps one byte up to 191 and
//! still reaches 16,319 in two, which is what flow numbers and small lengths need.

use bytes::{Buf, BufMut};

pub const MAX: usize = (1 << 24) - 1;
pub const MAX_LEN: usize = 4;
/// The first number that needs two bytes.
pub const ONE_BYTE: usize = 192;
/// The first number that needs four bytes.
const TWO_BYTES: usize = ONE_BYTE + (63 << 8);

#[inline]
pub const fn len(value: usize) -> usize {
    match value {
        ..ONE_BYTE => 1,
        ONE_BYTE..TWO_BYTES => 2,
        _ => MAX_LEN,
    }
}

/// Writes a number of at most [`MAX`].
#[inline]
pub fn put(out: &mut impl BufMut, value: usize) {
    debug_assert!(value <= MAX);
    match value {
        ..ONE_BYTE => out.put_u8(value as u8),
        ONE_BYTE..TWO_BYTES => out.put_u16((value - ONE_BYTE + (ONE_BYTE << 8)) as u16),
        _ => out.put_u32(0xff00_0000 | value as u32),
    }
}

#[inline]
pub fn get(input: &mut &[u8]) -> Option<usize> {
    let (&first, rest) = input.split_first()?;
    *input = rest;
    match usize::from(first) {
        value @ ..ONE_BYTE => Some(value),
        255 => Some(input.try_get_uint(3).ok()? as usize),
        high => Some(ONE_BYTE + ((high - ONE_BYTE) << 8) + usize::from(input.try_get_u8().ok()?)),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn numbers_are_written_as_the_protocol_says() {
        let cases: [(usize, &[u8]); 6] = [
            (0, &[0]),
            (191, &[191]),
            (192, &[192, 0]),
            (16_319, &[254, 255]),
            (16_320, &[255, 0, 0x3f, 0xc0]),
            (MAX, &[255; 4]),
        ];
        for (value, mut bytes) in cases {
            let mut written = Vec::new();
            put(&mut written, value);
            assert_eq!((written.as_slice(), len(value)), (bytes, bytes.len()));
            assert_eq!(get(&mut &bytes[..bytes.len() - 1]), None);
            assert_eq!(get(&mut bytes), Some(value));
        }
    }
}
