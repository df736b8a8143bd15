//! An interface's offload settings, by the names that `ethtool -k` shows.
//!
//! This uses the ioctl, since small kernels are built without ethtool's netlink interface.

use std::os::fd::AsRawFd;
use std::{io, mem};

use socket2::{Domain, Socket, Type};

use super::check;

const GET_STRINGS: u32 = 0x1b;
const GET_STRING_COUNTS: u32 = 0x37;
const GET_FEATURES: u32 = 0x3a;
const SET_FEATURES: u32 = 0x3b;
const FEATURE_NAMES: u32 = 4;
const WORDS_PER_NAME: usize = 8;

pub fn is_on(interface: &str, setting: &str) -> io::Result<bool> {
    let Position { block, blocks, bit } = Position::of(interface, setting)?;
    // Each block has the settings that are available, requested, active and fixed.
    let mut words = [vec![GET_FEATURES, blocks as u32], vec![0; 4 * blocks]].concat();
    // SAFETY: the kernel writes no more blocks than the request says that it has room for.
    unsafe { call(interface, &mut words) }?;
    Ok(words[2 + 4 * block + 2] & bit != 0)
}

pub fn set(interface: &str, setting: &str, is_on: bool) -> io::Result<()> {
    let Position { block, blocks, bit } = Position::of(interface, setting)?;
    // Each block has the settings to change, and their new values.
    let mut words = [vec![SET_FEATURES, blocks as u32], vec![0; 2 * blocks]].concat();
    words[2 + 2 * block..][..2].copy_from_slice(&[bit, if is_on { bit } else { 0 }]);
    // SAFETY: the kernel only reads, and refuses any other number of blocks than its own.
    unsafe { call(interface, &mut words) }
}

/// Where a setting is in the kernel's bit set.
struct Position {
    block: usize,
    blocks: usize,
    bit: u32,
}

impl Position {
    fn of(interface: &str, setting: &str) -> io::Result<Self> {
        let [low, high] = (1u64 << FEATURE_NAMES).to_ne_bytes().as_chunks().0[..] else {
            unreachable!("eight bytes are two words")
        };
        let mut counts =
            [GET_STRING_COUNTS, 0, u32::from_ne_bytes(low), u32::from_ne_bytes(high), 0];
        // SAFETY: one set of strings is asked about, and there is a word for its count.
        unsafe { call(interface, &mut counts) }?;
        let count = counts[4] as usize;
        let mut words =
            [vec![GET_STRINGS, FEATURE_NAMES, counts[4]], vec![0; WORDS_PER_NAME * count]].concat();
        // SAFETY: there is room for every name, and their number is fixed when the kernel is built.
        unsafe { call(interface, &mut words) }?;
        let is_wanted = |name: &[u32]| {
            let name = name.iter().flat_map(|word| word.to_ne_bytes());
            name.take_while(|&byte| byte != 0).eq(setting.bytes())
        };
        let at = words[3..].chunks(WORDS_PER_NAME).position(is_wanted);
        let at = at.ok_or(io::ErrorKind::Unsupported)?;
        Ok(Self { block: at / 32, blocks: count.div_ceil(32), bit: 1 << (at % 32) })
    }
}

/// # Safety
///
/// `words` must be as long as the command in its first word needs.
unsafe fn call(interface: &str, words: &mut [u32]) -> io::Result<()> {
    let socket = Socket::new(Domain::IPV4, Type::DGRAM, None)?;
    // SAFETY: zero is a valid `ifreq`.
    let mut request: libc::ifreq = unsafe { mem::zeroed() };
    let name = request.ifr_name[..libc::IFNAMSIZ - 1].iter_mut().zip(interface.bytes());
    name.for_each(|(to, byte)| *to = byte as _);
    request.ifr_ifru.ifru_data = words.as_mut_ptr().cast();
    // SAFETY: `request` and `words` outlive the call, and the caller vouches for their length.
    check(unsafe { libc::ioctl(socket.as_raw_fd(), libc::SIOCETHTOOL as _, &mut request) })
        .map(drop)
}
