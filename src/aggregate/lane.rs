//! A lane: the packets of one class that wait for one peer, and the frame rule.
//!
//! A lane never cuts a frame when a packet arrives. It works out from the arrival stamps when its
//! first frame closes, or closed, and cuts that frame only when the link can take it. So a worker
//! that slept gets the frames that it would have made awake, a frame that the link holds up goes on
//! filling, and what waits through a change of MTU or policy is packed by the new one.

use std::time::Duration;

use rand::Rng;

use super::adaptive::Adaptive;
use super::slots::Slots;
use super::{Class, Entry, Fill, Front, Policy, Queue, Slot, Split, Trigger};
use crate::time::{Time, nanos};

/// A padded lane does not make up for slots that a stopped process missed longer ago than this.
const LATEST_PADDING: Duration = Duration::from_secs(1);

/// The frames of other lanes that a lane expects to wait for between two of its own.
const FRAMES_PER_TURN: u32 = 8;

/// What a lane needs to know of its link.
#[derive(Clone, Copy, Debug)]
pub struct Conditions {
    pub now: Time,
    /// The record bytes that fit a frame.
    pub room: usize,
    /// Since when the link has been up and the socket has not pushed back.
    pub open_since: Time,
    /// How long the last frame kept the link busy.
    pub transmission: Duration,
}

/// When a frame closes, and why.
#[derive(Clone, Copy, Debug)]
pub struct Close {
    pub at: Time,
    pub trigger: Trigger,
}

/// Which records a frame is to take from the front of the queue.
#[derive(Clone, Copy, Debug)]
pub struct Cut {
    /// The first `least`, and after them all that arrived by `horizon`, up to `most`.
    pub least: usize,
    pub horizon: Time,
    pub most: usize,
    pub bytes: usize,
    /// Split a record to use up `bytes`.
    pub fill: bool,
    pub pad: bool,
}

impl Cut {
    /// Whether the frame is to take `entry` after `count` others, if it has room.
    pub fn takes(&self, count: usize, entry: &Entry) -> bool {
        count < self.most && (count < self.least || entry.arrival <= self.horizon)
    }
}

/// The limits of the frame rule as they stand.
#[derive(Clone, Copy, Default, PartialEq)]
struct Rule {
    wait: u64,
    bytes: usize,
    packets: usize,
}

/// How far the rule has been applied to the first frame. Each packet is looked at once.
#[derive(Clone, Copy, Default)]
struct Scan {
    rule: Rule,
    count: usize,
    bytes: usize,
    /// The earliest and latest arrival. Stamps from different ports can be out of order.
    span: (Time, Time),
    closed: Option<Close>,
}

#[derive(Clone, Copy, Default)]
struct Reserved {
    bytes: usize,
    memory: usize,
}

pub struct Lane {
    policy: Policy,
    buffer: usize,
    memory: usize,
    /// The parts of those two that the class's packets take outside the lane.
    reserved: Reserved,
    /// Packets that take this much memory can surely be added before the lane is half full.
    known_room: usize,
    max_age: Option<Duration>,
    pub(super) priority: i32,
    pub(super) weight: i64,
    pub(super) deficit: i64,
    queue: Queue,
    scan: Scan,
    slots: Slots,
    adaptive: Adaptive,
    flushed: Option<Time>,
    /// By when the lane will have had another turn, unless a higher priority keeps the link.
    next_turn: Time,
}

impl Lane {
    pub fn new(class: &Class, memory: usize) -> Self {
        Self {
            policy: class.policy,
            buffer: class.buffer,
            memory,
            reserved: Reserved::default(),
            known_room: 0,
            max_age: class.max_age,
            priority: class.priority,
            weight: class.weight.into(),
            deficit: 0,
            queue: Queue::EMPTY,
            scan: Scan::default(),
            slots: Slots::default(),
            adaptive: Adaptive::NEW,
            flushed: None,
            next_turn: Time::ZERO,
        }
    }

    /// Applies new settings to the packets that wait.
    pub fn configure(&mut self, class: &Class, memory: usize) {
        let old = std::mem::replace(self, Self::new(class, memory));
        (self.queue, self.reserved, self.next_turn) = (old.queue, old.reserved, old.next_turn);
        if old.policy == self.policy {
            (self.slots, self.adaptive) = (old.slots, old.adaptive);
        }
    }

    #[inline]
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    /// Whether the lane wants the link even when it is empty.
    pub fn pads(&self) -> bool {
        matches!(self.policy, Policy::Slot(Slot { pad: true, .. }))
    }

    pub fn has_slots(&self) -> bool {
        matches!(self.policy, Policy::Slot(_))
    }

    /// Whether `packets` records of `bytes` in all fit the `part`th part of the lane.
    #[inline]
    fn fits(&self, packets: usize, bytes: usize, part: usize) -> bool {
        self.reserved.bytes + bytes <= self.buffer / part
            && self.reserved.memory + Queue::memory_for(packets, bytes) <= self.memory / part
    }

    /// Leaves room for packets that are kept elsewhere, with their record `bytes` and `memory`.
    pub fn reserve(&mut self, bytes: usize, memory: usize) {
        (self.reserved, self.known_room) = (Reserved { bytes, memory }, 0);
    }

    /// Whether those take over half of the room.
    pub fn is_mostly_reserved(&self) -> bool {
        !self.fits(0, 0, 2)
    }

    pub fn has_room_for(&self, size: usize) -> bool {
        self.fits(self.queue.len() + 1, self.queue.record_bytes() + size, 1)
    }

    pub fn is_overfull(&self) -> bool {
        !self.fits(self.queue.len(), self.queue.record_bytes(), 1)
    }

    /// Whether a record would fit if all gave way but a packet that has begun to leave.
    pub fn could_hold(&self, size: usize) -> bool {
        let (packets, bytes) = self.begun().map_or((1, size), |begun| (2, begun.size() + size));
        bytes <= self.buffer && Queue::memory_for(packets, bytes) <= self.memory
    }

    /// Whether the lane is at most half full with a record of `size` more. It must be asked before
    /// each [`Lane::push`].
    #[inline]
    pub fn stays_roomy(&mut self, size: usize) -> bool {
        let Some(left) = self.known_room.checked_sub(Queue::memory_for(1, size)) else {
            return self.measure_room(size);
        };
        self.known_room = left;
        true
    }

    #[cold]
    fn measure_room(&mut self, size: usize) -> bool {
        let (packets, bytes) = (self.queue.len() + 1, self.queue.record_bytes() + size);
        let memory = self.reserved.memory + Queue::memory_for(packets, bytes);
        let in_buffer = (self.buffer / 2).saturating_sub(self.reserved.bytes + bytes);
        self.known_room = in_buffer.min((self.memory / 2).saturating_sub(memory));
        self.fits(packets, bytes, 2)
    }

    /// `write` must append exactly the entry's body.
    #[inline(always)]
    pub fn push(&mut self, entry: Entry, write: impl FnOnce(&mut Vec<u8>)) {
        if let Policy::Adaptive { delay_budget } = self.policy {
            self.adaptive.observe(entry.arrival, nanos(delay_budget));
        }
        self.queue.push(entry, write);
    }

    /// Puts packets that have been sent before at the front, even if the lane has no room for them.
    pub fn requeue(&mut self, packets: &[(Entry, &[u8])]) {
        self.queue.requeue(packets);
        self.known_room = 0;
        self.on_front_changed();
    }

    /// The packet of which some pieces have left. Dropping it would waste them.
    fn begun(&self) -> Option<&Entry> {
        self.queue.split.and(self.queue.entries().first())
    }

    /// Drops the oldest packet that has not begun to leave.
    pub fn drop_oldest(&mut self) -> Option<Entry> {
        self.drop_one(self.queue.split.is_some())
    }

    /// Drops a packet that has waited for longer than `max_age`.
    pub fn drop_expired(&mut self, now: Time) -> Option<Entry> {
        match (self.begun_expiry() < now, self.expiry() < now) {
            (true, _) => self.drop_one(false),
            (false, true) => self.drop_oldest(),
            (false, false) => None,
        }
    }

    fn drop_one(&mut self, keep_first: bool) -> Option<Entry> {
        let dropped = self.queue.remove_one(keep_first);
        self.on_front_changed();
        dropped
    }

    /// Removes the packets that ended in a frame, and notes how much of the next one has left.
    pub fn remove_sent(&mut self, sent: Front, split: Option<Split>) {
        self.queue.remove(sent);
        self.queue.split = split;
        self.on_front_changed();
    }

    /// Removes every packet.
    pub fn clear(&mut self) {
        let mut all = Front::default();
        self.queue.entries().iter().for_each(|entry| all.add(entry));
        self.remove_sent(all, None);
    }

    /// Makes a packet that has begun to leave start again, since its first pieces are lost.
    pub fn restart_split(&mut self) {
        if self.queue.split.take().is_some() {
            self.on_front_changed();
        }
    }

    fn on_front_changed(&mut self) {
        self.scan = Scan { rule: self.scan.rule, ..Scan::default() };
        if self.queue.entries().is_empty() {
            self.flushed = None;
            self.deficit = self.deficit.min(0);
        }
    }

    /// The last moment at which every waiting packet may still leave.
    pub fn expiry(&self) -> Time {
        let Some(max_age) = self.max_age else { return Time::NEVER };
        let oldest = self.queue.entries().get(usize::from(self.queue.split.is_some()));
        oldest.map_or(Time::NEVER, |oldest| oldest.arrival + max_age).min(self.begun_expiry())
    }

    /// A packet that has begun to leave expires only if its next piece is held up for `max_age`.
    fn begun_expiry(&self) -> Time {
        self.begun().and(self.max_age).map_or(Time::NEVER, |max_age| self.next_turn + max_age)
    }

    /// Closes every frame that is still open.
    pub fn flush(&mut self, now: Time) {
        self.flushed = (!self.queue.entries().is_empty()).then_some(now);
    }

    /// The wait that the lane last allowed a frame.
    pub fn max_wait(&self) -> Option<Duration> {
        (self.scan.rule.wait < u64::MAX).then(|| Duration::from_nanos(self.scan.rule.wait))
    }

    /// The record bytes that the lane last allowed a frame.
    pub fn max_size(&self) -> usize {
        self.scan.rule.bytes
    }

    fn rule(&self, link: &Conditions) -> Rule {
        let (size, packets) = match self.policy {
            Policy::Threshold(limits) => (limits.max_size, limits.max_packets),
            Policy::Count { packets } => (None, Some(packets)),
            Policy::Slot(slot) => (Some(slot.size), None),
            Policy::Bypass | Policy::Adaptive { .. } => (None, None),
        };
        let mut wait = self.policy.max_wait().map_or(u64::MAX, nanos);
        if let Policy::Adaptive { .. } = self.policy {
            wait = self.adaptive.wait(wait, nanos(link.transmission));
        }
        let bytes = size.map_or(link.room, |size| size.min(link.room));
        Rule { wait, bytes, packets: packets.map_or(usize::MAX, |packets| packets as usize) }
    }

    /// When the first frame closes if nothing more arrives. That may be in the past.
    pub fn next_close(&mut self, link: &Conditions, rng: &mut impl Rng) -> Option<Close> {
        let rule = self.rule(link);
        if rule != self.scan.rule {
            self.scan = Scan { rule, ..Scan::default() };
        }
        let close = match self.policy {
            Policy::Slot(slot) => self.next_slot(&slot, link, rng),
            Policy::Bypass => {
                let first = self.queue.entries().first()?;
                Some(Close { at: first.arrival, trigger: Trigger::Bypass })
            }
            _ => self.apply_rule().or_else(|| self.timer()),
        };
        let flush = self.flushed.map(|at| Close { at, trigger: Trigger::Flush });
        earlier(close, flush)
    }

    /// When a frame of the class's packets from outside the lane leaves, if it is `ready`. Only slots
    /// hold it back.
    pub fn close_beside(&mut self, ready: Close, link: &Conditions, rng: &mut impl Rng) -> Close {
        let Policy::Slot(slot) = self.policy else { return ready };
        let from = ready.at.max(link.open_since).max(link.now - LATEST_PADDING);
        Close { at: self.slots.next(&slot, from, rng), trigger: Trigger::Slot }
    }

    fn timer(&self) -> Option<Close> {
        let at = self.scan.span.0.plus_nanos(self.scan.rule.wait);
        (self.scan.count > 0 && at < Time::NEVER).then_some(Close { at, trigger: Trigger::Timer })
    }

    /// The close of the first frame, if a packet has caused it.
    fn apply_rule(&mut self) -> Option<Close> {
        // Working on a copy keeps the loop in registers.
        let (mut scan, splitting) = (self.scan, self.queue.split.is_some());
        let entries = self.queue.entries();
        while scan.closed.is_none() {
            if scan.count > 0 && !splitting {
                scan.add_while_open(entries);
            }
            let Some(entry) = entries.get(scan.count) else { break };
            let (first, deadline) = (scan.count == 0, scan.span.0.plus_nanos(scan.rule.wait));
            // The rest of a split packet has waited its turn already.
            let overflows = scan.bytes + entry.size() > scan.rule.bytes || splitting;
            let at = entry.arrival.max(scan.span.1);
            if !first && entry.arrival > deadline {
                scan.closed = Some(Close { at: deadline, trigger: Trigger::Timer });
            } else if overflows {
                if first {
                    scan.add(entry);
                }
                scan.closed = Some(Close { at, trigger: Trigger::Size });
            } else {
                scan.add(entry);
                let counted = scan.count == scan.rule.packets;
                scan.closed = counted.then_some(Close { at, trigger: Trigger::Count });
            }
        }
        self.scan = scan;
        scan.closed
    }

    fn next_slot(&mut self, slot: &Slot, link: &Conditions, rng: &mut impl Rng) -> Option<Close> {
        let full = self.scan.rule.bytes + self.queue.split.map_or(0, |split| split.sent);
        for entry in &self.queue.entries()[self.scan.count..] {
            if self.scan.bytes >= full {
                break;
            }
            self.scan.add(entry);
        }
        let ready = match slot.fill {
            _ if slot.pad => Some(link.now - LATEST_PADDING),
            Fill::Any => self.queue.entries().first().map(|first| first.arrival),
            Fill::Full => (self.scan.bytes >= full).then_some(self.scan.span.1),
        };
        let at = ready.map(|ready| self.slots.next(slot, ready.max(link.open_since), rng));
        earlier(at.map(|at| Close { at, trigger: Trigger::Slot }), self.timer())
    }

    /// What the frame of `close` takes, if the link became free for it at `free_at`.
    pub fn cut(&self, close: Close, free_at: Time, now: Time) -> Cut {
        let Scan { rule, count, .. } = self.scan;
        let fill = self.has_slots();
        let (least, horizon) = match close.trigger {
            Trigger::Bypass | Trigger::Flush => (1, now),
            Trigger::Slot => (0, close.at),
            _ if fill => (1, close.at.max(free_at)),
            _ => (count, free_at),
        };
        Cut { least, horizon, most: rule.packets, bytes: rule.bytes, fill, pad: self.pads() }
    }

    /// Notes that the frame of `close` keeps the link busy until `free_at`, where a full frame
    /// takes `frame_time`.
    pub fn departed(&mut self, now: Time, close: Close, free_at: Time, frame_time: Duration) {
        self.next_turn = free_at.max(now) + FRAMES_PER_TURN * frame_time;
        self.slots.set_busy_until(free_at);
        if close.trigger == Trigger::Slot {
            self.slots.use_up_before(close.at.plus_nanos(1));
        }
    }

    /// A report may show that the link is free sooner than [`Lane::departed`] was told.
    pub fn on_link_free(&mut self, free_at: Time) {
        self.slots.on_link_free(free_at);
    }
}

impl Scan {
    /// Adds the packets that come in order and close nothing, which nearly all do.
    #[inline]
    fn add_while_open(&mut self, entries: &[Entry]) {
        let deadline = self.span.0.plus_nanos(self.rule.wait);
        let end = entries.len().min(self.rule.packets.saturating_sub(1));
        for entry in entries.get(self.count..end).unwrap_or_default() {
            let bytes = self.bytes + entry.size();
            if bytes > self.rule.bytes || entry.arrival < self.span.1 || entry.arrival > deadline {
                break;
            }
            (self.count, self.bytes, self.span.1) = (self.count + 1, bytes, entry.arrival);
        }
    }

    #[inline]
    fn add(&mut self, entry: &Entry) {
        let (earliest, latest) =
            if self.count == 0 { (Time::NEVER, Time::ZERO) } else { self.span };
        self.span = (earliest.min(entry.arrival), latest.max(entry.arrival));
        self.count += 1;
        self.bytes += entry.size();
    }
}

/// On a tie, the first.
fn earlier(a: Option<Close>, b: Option<Close>) -> Option<Close> {
    a.into_iter().chain(b).min_by_key(|close| close.at)
}
