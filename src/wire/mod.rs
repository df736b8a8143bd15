//! The wire format of `docs/protocol.md`, as borrowed views over bytes.
//!
//! Every reader here returns `None` for bytes that it cannot read, and none can panic.

mod coded;
mod definition;
mod hello;
mod message;
pub mod number;
mod numbering;
mod record;
mod report;
pub mod tcp;

pub use coded::{Compressed, Modelled, Proposal};
pub use definition::{Definition, Form, Shape, lead_len, put_flow, read_flow};
pub use hello::{Features, Hello, ModelOffer};
pub use message::{Cookie, Header, Index, Initiation, MAC_LEN, Message, Quote, Response, Unknown};
pub use numbering::{Numbering, Receipt};
pub use record::{Parity, Piece, Preamble, Record, Records, tag};
pub use report::Report;

pub const HEADER_LEN: usize = 8;
pub const SHORT_HEADER_LEN: usize = 4;
pub const TAG_LEN: usize = 16;
pub const SHORT_TAG_LEN: usize = 8;
/// No message is longer, and no frame decompresses to more.
pub const MAX_MESSAGE: usize = 9216;

/// The 64-bit number nearest to `reference` that ends in the last `bits` bits of `low`.
#[inline]
pub fn widen(low: u32, bits: u32, reference: u64) -> u64 {
    let unused = u32::BITS - bits;
    let distance = (low.wrapping_sub(reference as u32) << unused) as i32 >> unused;
    reference.wrapping_add_signed(distance.into())
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_sequence_is_widened_across_the_wrap_in_both_directions() {
        assert_eq!(widen(2, 32, 0x1_ffff_fffe), 0x2_0000_0002);
        assert_eq!(widen(0xffff_fffe, 32, 0x2_0000_0002), 0x1_ffff_fffe);
        assert_eq!(widen(0x7ff, 12, 0x5000), 0x57ff);
        assert_eq!(widen(0x800, 12, 0x5000), 0x4800);
    }
}
