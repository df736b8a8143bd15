//! The wire format of `docs/protocol.md`, as borrowed views over bytes.
//!
//! Every reader here returns `None` for bytes that it cannot read, and none can panic.

mod control;
mod definition;
mod message;
pub mod number;
mod record;

pub use control::{Features, Hello, Report};
pub use definition::{Definition, Form, Shape};
pub use message::{Cookie, Header, Index, Initiation, MAC_LEN, Message, Response};
pub use record::{Compressed, Parity, Piece, Record, Records, tag};

pub const HEADER_LEN: usize = 8;
pub const TAG_LEN: usize = 16;
/// What a frame adds to the outer IP and UDP headers: its own header and the tag.
pub const FRAME_OVERHEAD: usize = HEADER_LEN + TAG_LEN;
/// No message is longer, and no frame decompresses to more.
pub const MAX_MESSAGE: usize = 9216;

/// The 64-bit number nearest to `reference` that ends in the 32 bits `low`.
pub fn widen(low: u32, reference: u64) -> u64 {
    reference.wrapping_add_signed(i64::from(low.wrapping_sub(reference as u32) as i32))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequence_is_widened_across_the_wrap_in_both_directions() {
        assert_eq!(widen(2, 0x1_ffff_fffe), 0x2_0000_0002);
        assert_eq!(widen(0xffff_fffe, 0x2_0000_0002), 0x1_ffff_fffe);
    }
}
