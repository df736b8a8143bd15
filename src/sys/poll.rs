//! What a worker sleeps on: an epoll, a timerfd and an eventfd.

use std::fs::File;
use std::io::{self, Write};
use std::os::fd::{AsFd, AsRawFd, BorrowedFd, FromRawFd, OwnedFd, RawFd};
use std::{mem, ptr};

use super::check;
use super::clock::{CLOCK, NANOS_PER_SECOND};
use crate::time::Time;

/// When a descriptor wakes its [`Epoll`].
#[derive(Clone, Copy, Debug)]
pub enum Interest {
    Read = libc::EPOLLIN as isize,
    ReadOrWrite = (libc::EPOLLIN | libc::EPOLLOUT) as isize,
    /// Once each time that it becomes readable, so that it need not be read.
    Edge = (libc::EPOLLIN | libc::EPOLLET) as isize,
}

pub struct Epoll(OwnedFd);

/// The outcome of a wait.
pub struct Events {
    events: [libc::epoll_event; Self::CAPACITY],
    len: usize,
}

impl Epoll {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and returns a new descriptor or -1.
        unsafe { own(libc::epoll_create1(libc::EPOLL_CLOEXEC)).map(Self) }
    }

    pub fn add(&self, fd: impl AsFd, token: u64, interest: Interest) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_ADD, fd.as_fd(), token, interest)
    }

    pub fn modify(&self, fd: impl AsFd, token: u64, interest: Interest) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_MOD, fd.as_fd(), token, interest)
    }

    pub fn remove(&self, fd: impl AsFd) -> io::Result<()> {
        self.control(libc::EPOLL_CTL_DEL, fd.as_fd(), 0, Interest::Read)
    }

    fn control(&self, op: i32, fd: BorrowedFd, token: u64, interest: Interest) -> io::Result<()> {
        let mut event = libc::epoll_event { events: interest as u32, u64: token };
        // SAFETY: both descriptors are open, and `event` outlives the call.
        check(unsafe { libc::epoll_ctl(self.0.as_raw_fd(), op, fd.as_raw_fd(), &mut event) })?;
        Ok(())
    }

    /// Sleeps until something is ready, or a signal interrupts.
    pub fn wait(&self, events: &mut Events) {
        self.collect(events, -1);
    }

    /// Finds what is ready without sleeping.
    pub fn peek(&self, events: &mut Events) {
        self.collect(events, 0);
    }

    fn collect(&self, into: &mut Events, timeout: i32) {
        let (events, capacity) = (into.events.as_mut_ptr(), Events::CAPACITY as i32);
        // SAFETY: `events` has room for `capacity` entries.
        let count = unsafe { libc::epoll_wait(self.0.as_raw_fd(), events, capacity, timeout) };
        // With valid arguments the only error is EINTR.
        into.len = count.max(0) as usize;
    }
}

impl AsFd for Epoll {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

impl Events {
    const CAPACITY: usize = 128;

    pub fn new() -> Self {
        Self { events: [libc::epoll_event { events: 0, u64: 0 }; Self::CAPACITY], len: 0 }
    }

    /// The tokens of the descriptors that can be read, or have an error to report.
    pub fn readable(&self) -> impl Iterator<Item = u64> {
        self.tokens(!libc::EPOLLOUT)
    }

    pub fn writable(&self) -> impl Iterator<Item = u64> {
        self.tokens(libc::EPOLLOUT)
    }

    /// Whether more may be ready than there was room for.
    pub fn is_full(&self) -> bool {
        self.len == Self::CAPACITY
    }

    fn tokens(&self, mask: i32) -> impl Iterator<Item = u64> {
        let events = self.events[..self.len].iter();
        events.filter(move |event| event.events & mask as u32 != 0).map(|event| event.u64)
    }
}

/// Becomes readable at a moment of the daemon's clock. Watch it with [`Interest::Edge`].
pub struct Timer(OwnedFd);

impl Timer {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and returns a new descriptor or -1.
        unsafe { own(libc::timerfd_create(CLOCK, libc::TFD_CLOEXEC)).map(Self) }
    }

    /// Replaces the alarm. [`Time::NEVER`] turns it off.
    pub fn set(&self, at: Time) -> io::Result<()> {
        let nanos = if at == Time::NEVER { 0 } else { at.as_nanos().max(1) };
        // SAFETY: zero is a valid `itimerspec`.
        let mut alarm: libc::itimerspec = unsafe { mem::zeroed() };
        alarm.it_value.tv_sec = (nanos / NANOS_PER_SECOND).min(i32::MAX as u64) as _;
        alarm.it_value.tv_nsec = (nanos % NANOS_PER_SECOND) as _;
        let (fd, flags) = (self.0.as_raw_fd(), libc::TFD_TIMER_ABSTIME);
        // SAFETY: `alarm` outlives the call, and the old value may be null.
        check(unsafe { libc::timerfd_settime(fd, flags, &alarm, ptr::null_mut()) })?;
        Ok(())
    }
}

impl AsFd for Timer {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// Wakes another thread, which watches it with [`Interest::Edge`].
pub struct Bell(File);

impl Bell {
    pub fn new() -> io::Result<Self> {
        // SAFETY: the call takes no pointer, and returns a new descriptor or -1.
        let fd = unsafe { own(libc::eventfd(0, libc::EFD_CLOEXEC | libc::EFD_NONBLOCK)) }?;
        Ok(Self(fd.into()))
    }

    pub fn ring(&self) {
        // It fails only if it has rung 2^64 times unheard.
        let _ = (&self.0).write(&1u64.to_ne_bytes());
    }
}

impl AsFd for Bell {
    fn as_fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }
}

/// # Safety
///
/// `fd` must be -1 or an open descriptor that nothing else owns.
unsafe fn own(fd: RawFd) -> io::Result<OwnedFd> {
    // SAFETY: the caller's promise.
    check(fd).map(|fd| unsafe { OwnedFd::from_raw_fd(fd) })
}
