//! Instructions of classic BPF, in which socket filters are written.

use libc::{BPF_ABS, BPF_JMP, BPF_LD, BPF_RET, BPF_W, SKF_AD_OFF};
use socket2::SockFilter;

pub const ACCEPT: SockFilter = statement(BPF_RET, u32::MAX);
pub const REJECT: SockFilter = statement(BPF_RET, 0);

/// Loads something that the kernel knows about the packet.
pub fn metadata(which: i32) -> SockFilter {
    statement(BPF_LD | BPF_W | BPF_ABS, (SKF_AD_OFF + which) as u32)
}

pub fn jump(test: u32, operand: u32, skip_if_true: usize, skip_if_false: usize) -> SockFilter {
    SockFilter::new((BPF_JMP | test) as u16, skip_if_true as u8, skip_if_false as u8, operand)
}

pub const fn statement(code: u32, operand: u32) -> SockFilter {
    SockFilter::new(code as u16, 0, 0, operand)
}
