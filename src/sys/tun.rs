//! What `tun-rs` leaves out.

use std::io;
use std::os::fd::{AsFd, AsRawFd};

use super::check;

/// Makes a device with offload headers hand over only whole, finished packets. It still takes
/// merged ones.
pub fn read_without_offloads(device: impl AsFd) -> io::Result<()> {
    let (fd, none) = (device.as_fd().as_raw_fd(), libc::c_ulong::MIN);
    // SAFETY: this request takes an integer, not a pointer.
    check(unsafe { libc::ioctl(fd, libc::TUNSETOFFLOAD, none) }).map(drop)
}
