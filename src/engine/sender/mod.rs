//! One peer's outgoing direction.
//!
//! | Stage | What it does | Where |
//! |---|---|---|
//! | classify | Finds the packet's flow, and by that its class | [`Sender::enqueue`] |
//! | lane | Holds the packet until its policy closes a frame | the same, and [`Lane`] |
//! | schedule | Picks among the lanes that are due, once the path has room | [`Sender::transmit`] |
//! | pack | Writes the lane's packets as records | [`Sender::pack_and_code`] |
//! | code | Compresses them | the same |
//! | protect | Adds the frame to a repair group | [`Sender::send_frame`] |
//! | seal | Encrypts it, and records it as sent | the same, and [`Link::seal_data`] |
//!
//! Reports come back through [`Sender::on_report`]. `reliable/` keeps packets until then.

mod account;
mod code;
mod configure;
mod drop;
mod enqueue;
mod flows;
mod pack;
mod reliable;
mod resend;
mod ways_back;

use std::sync::Arc;
use std::time::Duration;

use rand::RngExt;

pub use enqueue::{Outbound, TooManyShapes};
pub use flows::{FlowTable, Opener};

use super::Transmit;
use super::shared::Shared;
use super::stats::{DropReason, LaneStats, PeerStats};
use crate::aggregate::{Class, Close, Conditions, Cut, Entry, Lane, Scheduler, Trigger};
use crate::codec::{Encoders, FlowId, FlowNumbers, Method, OutgoingTcp};
use crate::link::{Event, Fate, FrameInfo, Item, Link, PLAINTEXT_AT, Sealed};
use crate::repair::{PeerStore, Protector};
use crate::time::Time;
use crate::wire::{MAX_MESSAGE, Numbering, Parity, Proposal, Receipt, Report};
use code::{Coding, Plaintext};
use configure::Accepts;
use pack::Packed;
use reliable::{FrameAcks, Outage, Reliable, Source};
use resend::Unsettled;

/// What a sender has for its caller.
pub enum Poll {
    Send(Transmit),
    /// Nothing until then, unless a packet or a message arrives.
    WaitUntil(Time),
}

/// What belongs to a lane besides its packets.
struct LaneState {
    stats: Arc<LaneStats>,
    last_close: Option<Time>,
    coding: Coding,
    protector: Protector,
    reliable: Option<Box<Reliable>>,
}

/// The lanes that have a frame or parity due, a bit for each, and the earliest time that any has.
struct Due {
    lanes: u64,
    earliest: Time,
    /// A reliable lane has a backlog, even if that waits for the disk or for a report.
    has_backlog: bool,
}

pub struct Sender {
    pub flows: FlowTable,
    /// One of each for every class.
    lanes: Vec<Lane>,
    states: Vec<LaneState>,
    scheduler: Scheduler,
    flow_numbers: FlowNumbers,
    tcp: OutgoingTcp,
    encoders: Encoders,
    accepts: Accepts,
    unsettled: Unsettled,
    frame_acks: FrameAcks,
    outage: Outage,
    /// How many reliable packets have been given a number.
    packets_numbered: u64,
    /// Whether a way back has changed since [`Sender::take_ways_back`].
    has_new_ways_back: bool,
    /// The protected frames and parity sent so far.
    protected_frames: u64,
    /// The record bytes that have arrived since [`Sender::follow_link`] last ran.
    new_bytes: usize,
    /// As [`Sender::follow_link`] last saw it.
    up_since: Option<Time>,
    /// How long the last frame kept the link busy.
    last_transmission: Duration,
    stats: Arc<PeerStats>,
}

impl Sender {
    /// A sender without lanes, which [`Sender::configure`] gives it.
    pub fn new(shared: &mut Shared, stats: Arc<PeerStats>) -> Self {
        Self {
            flows: FlowTable::new(shared.limits.flows, shared.local.rng.random()),
            lanes: Vec::new(),
            states: Vec::new(),
            scheduler: Scheduler::default(),
            flow_numbers: FlowNumbers::new(shared.limits.flows),
            tcp: OutgoingTcp::default(),
            encoders: Encoders::default(),
            accepts: Accepts::default(),
            unsettled: Unsettled::default(),
            frame_acks: FrameAcks::default(),
            outage: Outage::default(),
            packets_numbered: 0,
            has_new_ways_back: false,
            protected_frames: 0,
            new_bytes: 0,
            up_since: None,
            last_transmission: Duration::ZERO,
            stats,
        }
    }

    pub fn needs_link(&self) -> bool {
        self.lanes.iter().any(|lane| lane.pads() || !lane.queue().entries().is_empty())
            || self.reliable_lanes().any(|reliable| !reliable.is_empty())
    }

    /// Tells the link of new packets, and acts on its having gone down or come up.
    pub fn follow_link(&mut self, now: Time, link: &mut Link) {
        let new_bytes = std::mem::take(&mut self.new_bytes);
        if new_bytes > 0 {
            link.retry_soon(now);
            link.path.on_packets_queued(new_bytes);
        }
        if std::mem::replace(&mut self.up_since, link.up_since()) != self.up_since {
            self.lanes.iter_mut().for_each(Lane::restart_split);
            if self.up_since.is_some() {
                let waiting = self.lanes.iter().map(|lane| lane.queue().record_bytes());
                let backlog = waiting.chain(self.reliable_lanes().map(Reliable::backlog_bytes));
                link.start_backlog(now, backlog.fold(0, usize::saturating_add));
            }
        }
    }

    /// Schedules: chooses what to send next, and writes it at the start of `buffer`.
    pub fn transmit(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &mut Link,
        buffer: &mut [u8],
    ) -> Poll {
        loop {
            let (due, probe) = (self.due(now, shared, link), link.waiting_probe());
            if self.up_since.is_none() {
                return Poll::WaitUntil(Time::NEVER);
            }
            link.path.set_data_due(now, due.lanes != 0 || due.has_backlog);
            let wanted_at = if probe.is_some() { now } else { due.earliest };
            let ready_at = link.path.ready_at().max(wanted_at);
            if ready_at > now {
                return Poll::WaitUntil(ready_at);
            }
            let sent = match probe {
                // A search for a larger MTU delays only the lowest priority.
                Some(probe)
                    if probe.is_urgent || !is_any_above_lowest(&shared.classes, due.lanes) =>
                {
                    link.seal_probe(now, buffer, probe).map(|probe| self.count_control(probe))
                }
                _ => {
                    let Some(class) = self.scheduler.pick(&mut self.lanes, due.lanes) else {
                        return Poll::WaitUntil(due.earliest);
                    };
                    match self.parity_due(now, link, class).filter(|&at| at <= now) {
                        Some(ready) => self.send_parity(now, shared, link, class, ready, buffer),
                        None => self.send_frame(now, shared, link, class, buffer),
                    }
                }
            };
            // Nothing is sent for a group whose parity no longer fits the path.
            if let Some(transmit) = sent {
                return Poll::Send(transmit);
            }
        }
    }

    fn due(&mut self, now: Time, shared: &mut Shared, link: &Link) -> Due {
        let mut due = Due { lanes: 0, earliest: Time::NEVER, has_backlog: false };
        for class in 0..self.lanes.len() {
            let close = self.next_frame(now, shared, link, class).map(|(_, close)| close.at);
            due.has_backlog |=
                self.states[class].reliable.as_ref().is_some_and(|it| it.backlog_bytes() > 0);
            let at = close.into_iter().chain(self.parity_due(now, link, class)).min();
            due.lanes |= u64::from(at.is_some_and(|at| at <= now)) << class;
            due.earliest = due.earliest.min(at.unwrap_or(Time::NEVER));
        }
        due
    }

    /// Packs, codes, protects and seals the next frame of a class.
    fn send_frame(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &mut Link,
        class: usize,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let (source, close) = self.next_frame(now, shared, link, class)?;
        let (cut, free_at) = self.cut(now, shared, link, class, (source, close));
        let (numbering, store) = (self.numbering(link, class, source), self.peer_store(link));
        let (room, capacity) =
            (&mut buffer[PLAINTEXT_AT..][..self.room(link, class)], self.capacity(link, class));

        let record_room = &mut room[..self.record_room(link, class)];
        let plaintext = self.pack_and_code(now, shared, link, (class, source), cut, record_room);
        let Plaintext { packed, ref coded, .. } = plaintext;
        let sent_numbering = numbering.filter(|_| self.accepts.receipts);
        let mut len = coded.len;
        if let Some(numbering) = sent_numbering {
            // The size of a padded frame must not vary.
            let added = if cut.pad { Numbering::MAX_LEN } else { numbering.len() };
            numbering.put(prepend(room, &mut len, added));
        }
        let proposal = self.proposal(now, link, class);
        proposal.iter().for_each(|it| it.put(&mut prepend(room, &mut len, Proposal::LEN)));
        let len = if cut.pad { len } else { link.add_report(now, room, len) };

        let (lane, protector) = (&self.lanes[class], &mut self.states[class].protector);
        let protected = protector.repair().is_some();
        self.protected_frames += u64::from(protected);
        protector.protect(now, &room[..len], store);
        if close.trigger == Trigger::Flush && packed.ended.count == lane.queue().entries().len() {
            protector.flush(now);
        }

        let is_at_capacity = close.trigger == Trigger::Size && lane.max_size() == capacity;
        let wasted_bytes = self.flow_numbers.repeated_bytes() + self.tcp.wasted_bytes();
        let asks_for_kept = numbering.is_some()
            && self.asks_for_kept(now, link, class, (source, close), &packed)
            || !self.accepts.receipts && self.frame_acks.needs_report(link);
        let packets = packed.ended.count as u16;
        let info = FrameInfo {
            len,
            packets: if sent_numbering.is_some() { 0 } else { packets },
            record_bytes: packed.record_bytes,
            is_compressed: coded.method != Method::Plain,
            protected,
            filled: packed.filled || is_at_capacity && capacity < MAX_MESSAGE,
            needs_report: proposal.is_some() || asks_for_kept,
            wants_report: coded.wants_report || wasted_bytes >= link.path.report_size(),
            ready: close.at.max(free_at),
        };
        let sealed = link.seal_data(now, buffer, info)?;

        let frame_time = link.path.time_for(link.path.mtu.size());
        let counted = account::Frame { class, source, close, free_at, plaintext: &plaintext };
        self.count_frame(now, shared, counted, frame_time);
        self.states[class].reliable.iter_mut().for_each(|it| it.charge(now, source, &packed));
        match numbering {
            Some(numbering) => self.keep_sent(shared, link, (class, source), &packed, numbering),
            None => self.remove_sent(shared, link, class, &packed),
        }
        self.lanes[class].departed(now, close, link.path.busy_until(now), frame_time);
        Some(self.on_sealed(shared, link, class, sealed, packets))
    }

    /// What a frame takes, and when the link became free for it. One that was held up also takes
    /// what arrived until then.
    fn cut(
        &mut self,
        now: Time,
        shared: &Shared,
        link: &Link,
        class: usize,
        (source, close): (Source, Close),
    ) -> (Cut, Time) {
        let (lane, free_at) =
            (&self.lanes[class], link.path.ready_at().max(self.open_since(shared)));
        let Some(reliable) = &mut self.states[class].reliable else {
            return (lane.cut(close, free_at, now), free_at);
        };
        let free_at = free_at.max(reliable.window_opened_at());
        (reliable.cut(source, lane, lane.cut(close, free_at, now), self.accepts.receipts), free_at)
    }

    /// Takes the packets that ended in a frame out of their lane.
    fn remove_sent(&mut self, shared: &mut Shared, link: &Link, class: usize, packed: &Packed) {
        let (lane, count) = (&mut self.lanes[class], packed.ended.count);
        if link.dials() {
            let sequence = link.next_sequence() - 1;
            self.unsettled.keep(sequence, lane.queue(), packed.ended, self.flows.generation);
        }
        self.stats.packets_sent.add(count.saturating_sub(lane.queue().resent()) as u64);
        let entries = &lane.queue().entries()[..count];
        self.flows.release(entries);
        let counted: usize =
            entries.iter().take(lane.queue().resent()).map(Entry::native_len).sum();
        self.stats.native_bytes.add((packed.ended.native_bytes - counted) as u64);
        lane.remove_sent(packed.ended, packed.split);
        shared.queued -= count as u64;
        account::show_queue(&self.states[class].stats, lane.queue());
    }

    fn send_parity(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &mut Link,
        class: usize,
        ready: Time,
        buffer: &mut [u8],
    ) -> Option<Transmit> {
        let (store, room) =
            (self.peer_store(link), &mut buffer[PLAINTEXT_AT..][..link.path.room()]);
        let LaneState { protector, stats, .. } = &mut self.states[class];
        let parity = protector.write_parity(now, &mut shared.parity_encoder, store, room)?;
        let info = FrameInfo { len: parity.len, ready, ..FrameInfo::default() };
        let sealed = link.seal_data(now, buffer, info)?;
        self.protected_frames += 1;
        stats.parity_frames.add(1);
        stats.parity_groups.add(parity.ends_group.into());
        stats.parity_bytes.add(sealed.size() as u64);
        Some(self.on_sealed(shared, link, class, sealed, 0))
    }

    /// Charges a frame or parity to its lane and its peer.
    fn on_sealed(
        &mut self,
        shared: &Shared,
        link: &Link,
        class: usize,
        sealed: Sealed,
        packets: u16,
    ) -> Transmit {
        self.scheduler.charge(&mut self.lanes[class], sealed.size());
        self.last_transmission = link.path.time_for(sealed.size());
        self.stats.frame_overhead.set(link.path.overhead() as u64);
        self.stats.count_message(sealed.size());
        Transmit {
            dscp: shared.classes[class].frame_dscp,
            packets: packets.into(),
            ..sealed.into()
        }
    }

    /// Has the link settle the frames that a report covers, and passes on what became of them.
    pub fn on_report(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &mut Link,
        report: (u64, Report),
        receipt: Receipt,
    ) {
        let on_event = |Event { sequence, item, fate }| match item {
            Item::Definition { number } if fate == Fate::Confirmed => {
                self.flow_numbers.on_confirmed(number, sequence);
            }
            Item::Checkpoint { flow } => self.tcp.on_settled(FlowId(flow), sequence, fate),
            Item::Sample { channel, place } => {
                self.encoders.channel(channel).on_sample_settled(place, fate)
            }
            Item::Definition { .. } | Item::MtuProbe { .. } => {}
        };
        let Some(settled) = link.on_report(now, &mut shared.local, report, on_event) else {
            return;
        };
        self.flow_numbers.on_report_end();
        self.tcp.on_report_end();
        let free_at = link.path.busy_until(now).max(now);
        self.lanes.iter_mut().for_each(|lane| lane.on_link_free(free_at));
        self.unsettled.on_settled(settled.up_to);
        self.encoders.on_report(now, &mut shared.codec, settled.up_to, &report.1);
        self.stats.frames_lost.add(settled.lost_frames.into());
        self.settle_reported(now, shared, link, (settled.up_to, &report.1), receipt);
        let lost = settled.lost_packets.saturating_sub(self.frame_acks.take_discounted());
        shared.drop_packets(DropReason::Lost, lost.into());
    }

    /// Closes every open frame and repair group.
    pub fn flush(&mut self, now: Time) {
        self.lanes.iter_mut().for_each(|lane| lane.flush(now));
        for state in &mut self.states {
            state.protector.flush(now);
            state.reliable.iter_mut().for_each(|reliable| reliable.flush());
        }
    }

    /// When a class's next frame closes, and from which of its queues it is packed.
    fn next_frame(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &Link,
        class: usize,
    ) -> Option<(Source, Close)> {
        let (conditions, rng) = (self.conditions(now, shared, link, class), &mut shared.local.rng);
        let live = self.lanes[class].next_close(&conditions, rng);
        match &mut self.states[class].reliable {
            None => live.map(|close| (Source::Lane, close)),
            Some(reliable) => reliable.next_frame(live, &mut self.lanes[class], &conditions, rng),
        }
    }

    fn conditions(&self, now: Time, shared: &Shared, link: &Link, class: usize) -> Conditions {
        Conditions {
            now,
            room: self.capacity(link, class),
            open_since: self.open_since(shared),
            transmission: self.last_transmission,
        }
    }

    fn parity_due(&self, now: Time, link: &Link, class: usize) -> Option<Time> {
        self.states[class].protector.due(now, self.peer_store(link))
    }

    /// Since when the link has been up and the socket has not pushed back.
    fn open_since(&self, shared: &Shared) -> Time {
        self.up_since.unwrap_or(Time::ZERO).max(shared.resumed)
    }

    /// The plaintext that a class's frame can hold and still leave its parity within the MTU.
    fn room(&self, link: &Link, class: usize) -> usize {
        let repair = self.states[class].protector.repair();
        link.path.room() - repair.map_or(0, |repair| Parity::overhead(repair.data))
    }

    /// The part of that for coded records.
    fn record_room(&self, link: &Link, class: usize) -> usize {
        let LaneState { coding, reliable, .. } = &self.states[class];
        self.room(link, class)
            - usize::from(coding.uses_model) * Proposal::LEN
            - usize::from(reliable.is_some()) * Numbering::MAX_LEN
    }

    /// The record bytes that a class's frame is expected to hold. A slot has the size that it is given.
    fn capacity(&self, link: &Link, class: usize) -> usize {
        let room = self.record_room(link, class);
        if self.lanes[class].has_slots() { room } else { self.states[class].coding.capacity(room) }
    }

    fn peer_store(&self, link: &Link) -> PeerStore {
        PeerStore {
            share: self.accepts.store_share,
            turnover: self.accepts.store_turnover,
            frames_sent: self.protected_frames,
            next_sequence: link.next_sequence(),
        }
    }
}

/// Makes room for `added` bytes ahead of the `len` in `plaintext`, and gives that room.
fn prepend<'a>(plaintext: &'a mut [u8], len: &mut usize, added: usize) -> &'a mut [u8] {
    plaintext.copy_within(..*len, added);
    *len += added;
    &mut plaintext[..added]
}

/// Whether a class whose bit is set in `due` has more than the lowest priority.
fn is_any_above_lowest(classes: &[Class], due: u64) -> bool {
    let lowest = classes.iter().map(|class| class.priority).min();
    classes
        .iter()
        .enumerate()
        .any(|(at, class)| due >> at & 1 != 0 && Some(class.priority) > lowest)
}
