//! System calls, and the crate's only `unsafe`. Everything exported from here is safe to use.

#![allow(unsafe_code)]

#[cfg(test)]
pub mod allocations;
mod clock;
pub mod ethtool;
mod poll;
pub mod process;
mod receive;
mod ring;
mod send;
pub mod socket;
pub mod tun;

use std::io;

pub use clock::{Clocks, now};
pub use poll::{Bell, Epoll, Events, Interest, Timer};
pub use receive::{Inbox, Received};
pub use ring::{Captured, Ring};
pub use send::{Envelope, Message, Sender};

/// Turns the -1 of a failed system call into its error.
fn check<T: PartialOrd + Default>(result: T) -> io::Result<T> {
    if result < T::default() { Err(io::Error::last_os_error()) } else { Ok(result) }
}
