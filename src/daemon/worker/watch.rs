//! What wakes a worker.

use std::io;
use std::os::fd::AsFd;

use crate::sys::{Bell, Epoll, Events, Interest, Timer};
use crate::time::Time;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Port(u16),
    Sockets,
    Uplink,
    Orders,
    Timer,
}

impl Source {
    const OTHERS: [Self; 4] = [Self::Sockets, Self::Uplink, Self::Orders, Self::Timer];

    fn token(self) -> u64 {
        match self {
            Self::Port(number) => Self::OTHERS.len() as u64 + u64::from(number),
            _ => Self::OTHERS.iter().take_while(|&&other| other != self).count() as u64,
        }
    }

    fn from_token(token: u64) -> Self {
        let port = || Self::Port((token - Self::OTHERS.len() as u64) as u16);
        Self::OTHERS.get(token as usize).copied().unwrap_or_else(port)
    }
}

/// Two sets of sources, so that starting a nap costs no system call.
pub struct Watch {
    all: Epoll,
    /// Those that end a nap.
    urgent: Epoll,
    timer: Timer,
    alarm: Time,
    awaits_room: bool,
}

/// The sources that were ready when the worker woke.
pub struct Ready(Events);

impl Watch {
    pub fn new(uplink: impl AsFd, orders: &Bell) -> io::Result<Self> {
        let (all, urgent, timer) = (Epoll::new()?, Epoll::new()?, Timer::new()?);
        for epoll in [&all, &urgent] {
            epoll.add(&uplink, Source::Uplink.token(), Interest::Read)?;
            epoll.add(orders, Source::Orders.token(), Interest::Edge)?;
            epoll.add(&timer, Source::Timer.token(), Interest::Edge)?;
        }
        Ok(Self { all, urgent, timer, alarm: Time::NEVER, awaits_room: false })
    }

    pub fn add(&self, fd: impl AsFd, source: Source, urgent: bool) -> io::Result<()> {
        self.all.add(&fd, source.token(), Interest::Read)?;
        if urgent { self.urgent.add(&fd, source.token(), Interest::Read) } else { Ok(()) }
    }

    /// Stops watching `fd`, if it was watched.
    pub fn remove(&self, fd: impl AsFd) {
        for epoll in [&self.all, &self.urgent] {
            let _ = epoll.remove(&fd);
        }
    }

    /// Says whether to wake when the uplink's socket has room.
    pub fn await_room(&mut self, uplink: impl AsFd, awaits: bool) -> io::Result<()> {
        if std::mem::replace(&mut self.awaits_room, awaits) != awaits {
            let interest = if awaits { Interest::ReadOrWrite } else { Interest::Read };
            self.all.modify(&uplink, Source::Uplink.token(), interest)?;
            self.urgent.modify(&uplink, Source::Uplink.token(), interest)?;
        }
        Ok(())
    }

    /// Sleeps until `alarm` or a source, of which in a nap only the urgent ones count.
    pub fn sleep(
        &mut self,
        now: Time,
        alarm: Time,
        nap: bool,
        ready: &mut Ready,
    ) -> io::Result<()> {
        if alarm <= now {
            self.all.peek(&mut ready.0);
            return Ok(());
        }
        // An alarm that has rung is off already.
        if alarm != if self.alarm > now { self.alarm } else { Time::NEVER } {
            self.timer.set(alarm)?;
            self.alarm = alarm;
        }
        if nap {
            self.urgent.wait(&mut ready.0);
            self.all.peek(&mut ready.0);
        } else {
            self.all.wait(&mut ready.0);
        }
        Ok(())
    }
}

impl Ready {
    pub fn new() -> Self {
        Self(Events::new())
    }

    pub fn sources(&self) -> impl Iterator<Item = Source> {
        self.0.readable().map(Source::from_token)
    }

    pub fn uplink_has_room(&self) -> bool {
        self.0.writable().next().is_some()
    }

    /// Whether there were too many to list.
    pub fn is_partial(&self) -> bool {
        self.0.is_full()
    }
}
