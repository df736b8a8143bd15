//! Choosing what a peer sends next: control first, then whichever lane the scheduler picks.

use super::Peer;
use super::pack::pack;
use crate::aggregate::{Class, Close, Conditions, Policy, Repair, Trigger};
use crate::codec::Encoder;
use crate::engine::shared::Shared;
use crate::engine::stats::DropReason;
use crate::engine::{Path, Transmit};
use crate::link::FrameInfo;
use crate::time::Time;
use crate::wire::{HEADER_LEN, Parity, Report};

/// Expired packets are swept this many nanoseconds late, so that each does not cost a wake-up.
const SWEEP: u64 = 100_000_000;

impl Peer {
    /// The next message, or else the time at which there may be one.
    pub fn transmit(
        &mut self,
        now: Time,
        shared: &mut Shared,
        buffer: &mut [u8],
    ) -> Result<Transmit, Time> {
        let sweep = self.sweep(now, shared);
        if std::mem::take(&mut self.fresh_packets) {
            self.link.retry_soon(now);
        }
        let needed = self.needs_link();
        if let Some(message) = self.link.control(now, &mut shared.local, needed, buffer) {
            return Ok(self.control(now, message));
        }
        let next = match self.serve(now, shared, buffer) {
            Ok(transmit) => return Ok(transmit),
            Err(next) => next,
        };
        if let Some(message) = self.link.confirm(now, buffer) {
            return Ok(self.control(now, message));
        }
        self.show_link();
        Err(next.min(sweep).min(self.link.deadline()))
    }

    /// Drops what has grown too old, and says when to look again.
    fn sweep(&mut self, now: Time, shared: &mut Shared) -> Time {
        let mut next = Time::NEVER;
        for class in 0..self.lanes.len() {
            while self.lanes[class].expiry() < now {
                self.drop_oldest(shared, class, DropReason::Expired);
            }
            next = next.min(self.lanes[class].expiry().plus_nanos(SWEEP));
        }
        if now >= self.fragments.deadline() {
            self.trim_fragments(now, shared);
        }
        next.min(self.fragments.deadline())
    }

    /// Control traffic does not wait for the link's rate, but it is charged to it.
    fn control(&mut self, now: Time, (len, path): (usize, Path)) -> Transmit {
        self.scheduler.charge(now, now, path.cost(len));
        self.count_control(path.cost(len));
        Transmit { len, path, dscp: 0, packets: 0 }
    }

    fn serve(
        &mut self,
        now: Time,
        shared: &mut Shared,
        buffer: &mut [u8],
    ) -> Result<Transmit, Time> {
        loop {
            let (due, next) = self.survey(now, shared);
            let probe = self.link.probe_waits();
            if self.link.up_since().is_none() {
                return Err(Time::NEVER);
            }
            if self.scheduler.free_at() > now {
                return Err(self.scheduler.free_at().max(probe.map_or(next, |_| now)));
            }
            // A search for a larger MTU delays only the lowest priority.
            let lowest = shared.classes.iter().map(|class| class.priority).min();
            let outranks =
                |(at, class): (usize, &Class)| due >> at & 1 != 0 && Some(class.priority) > lowest;
            if probe
                .is_some_and(|urgent| urgent || !shared.classes.iter().enumerate().any(outranks))
                && let Some(message) = self.link.probe(now, buffer)
            {
                return Ok(self.control(now, message));
            }
            let class = self.scheduler.pick(&mut self.lanes, due).ok_or(next)?;
            if self.outlets[class].group.due().is_none_or(|due| due > now) {
                return self.send_frame(now, shared, class, buffer).ok_or(next);
            }
            if let Some(parity) = self.send_parity(now, shared, class, buffer) {
                return Ok(parity);
            }
        }
    }

    /// A bit for each lane that has a frame or parity due, and the earliest time that any is.
    fn survey(&mut self, now: Time, shared: &mut Shared) -> (u64, Time) {
        let (mut due, mut next) = (0, Time::NEVER);
        for class in 0..self.lanes.len() {
            let close = self.next_close(now, shared, class).map(|close| close.at);
            let at = close.into_iter().chain(self.outlets[class].group.due()).min();
            due |= u64::from(at.is_some_and(|at| at <= now)) << class;
            next = next.min(at.unwrap_or(Time::NEVER));
        }
        (due, next)
    }

    fn open_since(&self, shared: &Shared) -> Time {
        self.link.up_since().unwrap_or(Time::ZERO).max(shared.resumed)
    }

    /// The class's repair, if the peer keeps enough frames to use it.
    fn repair(&self, class: &Class) -> Option<Repair> {
        class.repair.filter(|repair| u16::from(repair.data) <= self.accepts.1)
    }

    /// The plaintext that a class's frame can hold and still leave its parity within the MTU.
    fn room(&self, class: &Class) -> usize {
        self.link.room() - self.repair(class).map_or(0, |repair| Parity::overhead(repair.data))
    }

    fn next_close(&mut self, now: Time, shared: &mut Shared, class: usize) -> Option<Close> {
        let conditions = Conditions {
            now,
            room: self.room(&shared.classes[class]),
            open_since: self.open_since(shared),
            transmission: self.scheduler.transmission(),
        };
        self.lanes[class].next_close(&conditions, &mut shared.local.rng)
    }

    fn send_frame(
        &mut self,
        now: Time,
        shared: &mut Shared,
        class: usize,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let mut close = self.next_close(now, shared, class)?;
        let free_at = self.scheduler.free_at().max(self.open_since(shared));
        let (sequence, settings) = (self.link.next_sequence(), &shared.classes[class]);
        let (repair, dscp) = (self.repair(settings), settings.frame_dscp);
        let room = &mut buffer[HEADER_LEN..][..self.room(settings)];
        let (lane, outlet) = (&self.lanes[class], &mut self.outlets[class]);
        let packed =
            pack(lane.queue(), &lane.cut(close, free_at, now), &mut self.flows, sequence, room);
        let mut info = FrameInfo {
            len: packed.len,
            packets: packed.count as u32,
            protected: repair.is_some(),
            filled: packed.filled
                || close.trigger == Trigger::Size && lane.limits().1 == room.len(),
            wants_report: self.flows.repeated >= self.link.overhead() + Report::LEN,
        };
        if let Some(channel) = outlet.channel.filter(|&channel| channel < self.accepts.0) {
            let at = usize::from(channel);
            self.encoders.resize_with(self.encoders.len().max(at + 1), || None);
            let encoder = self.encoders[at].get_or_insert_with(|| Encoder::new(channel));
            info.len = encoder.encode(&mut shared.codec, sequence, room, packed.len);
            info.wants_report |= encoder.wants_report();
        }
        if let Some(repair) = repair {
            let latest = now + repair.patience(&settings.policy);
            outlet.group.add(now, sequence, &room[..info.len], repair.data, latest);
            if close.trigger == Trigger::Flush && packed.count == lane.queue().entries().len() {
                outlet.group.close(now);
            }
        }
        let (len, path) = self.link.seal(now, buffer, info)?;

        let lane = &mut self.lanes[class];
        self.scheduler.charge_lane(lane, now, close.at.max(free_at), path.cost(len));
        lane.departed(close, self.scheduler.free_at());
        if packed.filled
            && matches!(close.trigger, Trigger::Timer | Trigger::Count)
            && close.at >= free_at
        {
            // Definitions took the room that the rule had counted on.
            close.trigger = Trigger::Size;
        }
        if let Policy::Count { .. } = settings.policy {
            // A batch closes only once the link is free.
            close.at = close.at.max(free_at);
        }
        self.count_frame(now, shared, class, close, &packed, info.len);
        self.count_message(path.cost(len));
        Some(Transmit { len, path, dscp, packets: info.packets })
    }

    fn send_parity(
        &mut self,
        now: Time,
        shared: &mut Shared,
        class: usize,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let (settings, outlet) = (&shared.classes[class], &mut self.outlets[class]);
        let shape = settings.repair.map_or((1, 1), |repair| (repair.data, repair.parity));
        let (ready, room) = (outlet.group.due()?, &mut buffer[HEADER_LEN..][..self.link.room()]);
        let len = outlet.group.next(&mut shared.coder, self.link.next_sequence(), shape, room)?;
        let (len, path) = self.link.seal(now, buffer, FrameInfo { len, ..FrameInfo::default() })?;
        outlet.stats.parity_frames.add(1);
        outlet.stats.parity_groups.add(outlet.group.due().is_none().into());
        outlet.stats.parity_bytes.add(path.cost(len) as u64);
        self.scheduler.charge_lane(&mut self.lanes[class], now, ready, path.cost(len));
        self.count_message(path.cost(len));
        Some(Transmit { len, path, dscp: settings.frame_dscp, packets: 0 })
    }
}
