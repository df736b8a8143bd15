//! A worker: one thread that owns an engine and moves its packets.
//!
//! It has its own epoll rather than tokio's, which is edge-triggered and so would wake it for
//! every packet. A turn is:
//!
//! ```text
//! sleep or nap ─► uplink and ports, as they are ready ─► orders ─► transmit what is due
//! ```
//!
//! Only orders and spools take a lock or allocate.

mod link_log;
mod nap;
mod orders;
mod plan;
mod state;
#[cfg(test)]
mod tests;
mod watch;

use std::io;
use std::ops::ControlFlow;
use std::time::Duration;

use crate::engine::{Delivery, Engine};
use crate::monitor::Tap;
use crate::port::{Left, Outlets, PortBuffers, Reader, Uplink};
use crate::sys;
use crate::time::Time;
use link_log::LinkLog;
use nap::Naps;
use orders::Orders;
pub use orders::{Assignment, Handle, Kit, Order, Plan, Share};
use state::State;
pub use state::StateKit;
use watch::{Ready, Source, Watch};

/// How long a stopping worker goes on sending what is waiting.
pub const FLUSH_LIMIT: Duration = Duration::from_secs(3);
/// Enough to empty a full buffer, and an end even if packets keep coming.
const MOST_READS: usize = 64;

struct Worker {
    engine: Engine,
    uplink: Uplink,
    outlets: Outlets,
    buffers: PortBuffers,
    watch: Watch,
    ready: Ready,
    naps: Naps,
    link_log: LinkLog,
    orders: Orders,
    tap: Tap,
    state: Option<State>,
    /// When the latest turn began, and whether it left packets at a port.
    woke: Time,
    behind: bool,
}

impl Worker {
    fn new(kit: Kit, orders: Orders) -> io::Result<Self> {
        sys::process::sharpen_timers();
        let mut naps = Naps::default();
        naps.set_classes(&kit.settings.classes);
        let mut engine = Engine::new(kit.settings, rand::random());
        let (tap, samples) = kit.monitor.add_worker(engine.stats());
        engine.sample_into(samples);
        let state = kit.state.map(|kit| State::new(kit, &mut engine));
        let uplink = Uplink::new(kit.uplink, kit.may_change_port, &kit.limits, tap.io().clone())?;
        let watch = Watch::new(&uplink, &orders.bell)?;
        uplink.other_sockets().map(|others| watch.add(others, Source::Uplink, true)).transpose()?;
        Ok(Self {
            outlets: Outlets::new(&engine.stats(), tap.io().clone(), tap.port("socket"))?,
            buffers: PortBuffers::new(),
            watch,
            ready: Ready::new(),
            link_log: LinkLog::default(),
            woke: sys::now(),
            behind: false,
            engine,
            uplink,
            naps,
            orders,
            tap,
            state,
        })
    }

    fn run(mut self) -> io::Result<()> {
        while self.turn(Time::NEVER)?.is_continue() {}
        self.finish()
    }

    /// Sleeps, until `limit` at most, and does what there is to do. Breaks when told to stop.
    fn turn(&mut self, limit: Time) -> io::Result<ControlFlow<()>> {
        let nap = self.naps.next(self.engine.queued() > 0).filter(|_| !self.behind);
        let deadline = if self.uplink.is_blocked() { None } else { self.engine.deadline() };
        let save_at = self.state.as_ref().and_then(State::deadline);
        let alarm = [deadline, save_at, nap.map(|nap| self.woke + nap)].into_iter().flatten();
        self.watch.await_room(&self.uplink, self.uplink.awaits_room())?;
        self.watch.sleep(
            sys::now(),
            alarm.fold(limit, Time::min),
            nap.is_some(),
            &mut self.ready,
        )?;
        self.tap.io().wakeups.add(1);

        let previous = std::mem::replace(&mut self.woke, sys::now());
        let is_uplink_ready = self.ready.sources().any(|source| source == Source::Uplink);
        if is_uplink_ready {
            self.receive();
        }
        self.read_ports(previous, if nap.is_some() || self.behind { previous } else { self.woke });
        if is_uplink_ready || self.ready.uplink_has_room() {
            self.uplink.resume(&mut self.engine);
        }
        let ordered = self.ready.sources().any(|source| source == Source::Orders);
        let flow = if ordered { self.obey()? } else { ControlFlow::Continue(()) };
        self.uplink.transmit(&mut self.engine);
        if let Some(state) = &mut self.state {
            state.follow(self.woke, &mut self.engine, &self.buffers.locals);
        }
        self.tap.wake_monitor(self.engine.sample_backlog());
        self.link_log.check(self.woke);
        if let Some((peer, duplicate)) = self.engine.take_duplicate() {
            self.link_log.warn_of_duplicate(self.woke, peer, duplicate);
        }
        Ok(flow)
    }

    fn receive(&mut self) -> Left {
        let Self { engine, uplink, outlets, buffers, .. } = self;
        let deliver = |delivery: Delivery| outlets.deliver(&buffers.locals, delivery);
        let left = uplink.receive(engine, &mut buffers.inbox, deliver);
        outlets.flush();
        left
    }

    fn read_ports(&mut self, previous_turn: Time, unwatched_since: Time) {
        let mut intake = self.buffers.intake(&mut self.engine, &mut self.uplink, unwatched_since);
        self.behind = self.ready.is_partial();
        for source in self.ready.sources() {
            let left = match source {
                Source::Sockets => self.outlets.sockets.read(&mut intake),
                Source::Port(number) => {
                    let Some(port) = &mut self.outlets.ports[usize::from(number)] else { continue };
                    let left = port.read(&mut intake);
                    if left == Left::Broken {
                        self.watch.remove(&*port);
                    }
                    left
                }
                Source::Uplink | Source::Orders | Source::Timer => continue,
            };
            self.behind |= left == Left::More;
        }
        self.naps.observe(self.woke.since(previous_turn), intake.arrivals());
    }

    fn obey(&mut self) -> io::Result<ControlFlow<()>> {
        while let Ok(order) = self.orders.queue.try_recv() {
            match order {
                Order::Configure(plan) => self.follow(*plan)?,
                Order::Endpoints { peer, addresses } => {
                    if let Some(peer) = self.engine.peer(&peer) {
                        self.engine.set_endpoints(sys::now(), peer, addresses);
                    }
                }
                Order::Spool(reply) => self.engine.on_spool_reply(sys::now(), reply),
                Order::CountDrops => self.read_capture_ports(),
                Order::Report(answer) => drop(answer.send(())),
                Order::Stop => return Ok(ControlFlow::Break(())),
            }
        }
        Ok(ControlFlow::Continue(()))
    }

    fn read_capture_ports(&mut self) {
        let mut intake = self.buffers.intake(&mut self.engine, &mut self.uplink, self.woke);
        let ports = self.outlets.ports.iter_mut().flatten();
        for port in ports.filter(|port| matches!(port.reader, Reader::Capture(_))) {
            port.read(&mut intake);
        }
    }

    /// Takes in what the ports hold, and stops watching them.
    fn leave_ports(&mut self) {
        let mut intake = self.buffers.intake(&mut self.engine, &mut self.uplink, self.woke);
        for port in self.outlets.ports.iter_mut().flatten() {
            (0..MOST_READS).find(|_| port.read(&mut intake) != Left::More);
            self.watch.remove(&*port);
        }
        (0..MOST_READS).find(|_| self.outlets.sockets.read(&mut intake) != Left::More);
        self.watch.remove(&self.outlets.sockets);
    }

    fn finish(mut self) -> io::Result<()> {
        (0..MOST_READS).find(|_| self.receive() != Left::More);
        self.leave_ports();
        let now = sys::now();
        self.engine.begin_stop(now);
        self.uplink.transmit(&mut self.engine);
        let limit = now + FLUSH_LIMIT;
        while (self.engine.unfinished() > 0 || self.uplink.is_blocked()) && self.woke < limit {
            // A second order to stop changes nothing.
            let _ = self.turn(limit)?;
        }
        if let unsent @ 1.. = self.engine.finish_stop() {
            tracing::warn!("{unsent} packets could not be sent before the end");
        }
        self.uplink.transmit(&mut self.engine);
        if let Some(state) = self.state {
            state.finish(self.woke, &mut self.engine, &self.buffers.locals);
        }
        Ok(())
    }
}
