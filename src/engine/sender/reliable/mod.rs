//! `reliable` and `spool`: keeping each packet until the peer confirms it.
//!
//! ```text
//!                      ┌──────── lost ────────┐
//!                      ▼                      │
//!                    resend ──┐               │
//! port ─► lane ───────────────┼─► frame ─► awaiting ─► confirmed
//!          │                  │
//!          └─► spool ─► backlog
//! ```
//!
//! | File | Job |
//! |---|---|
//! | This one | Which of the three queues gives the next frame, and keeping what it took |
//! | `asks` | When to ask for a report |
//! | `settle` | What a report, `max_age` and a full `buffer` do to kept packets |
//! | `spooling` | When packets go to the spool, and how they come back |

mod asks;
mod kept;
mod settle;
mod spooling;

use std::cmp::Ordering;
use std::time::Duration;

use rand::Rng;

pub use settle::FrameAcks;
pub use spooling::Outage;

use super::pack::Packed;
use super::{FlowTable, LaneState, Sender};
use crate::aggregate::{Class, Close, Conditions, Cut, Entry, Lane, Queue, Trigger};
use crate::engine::shared::Shared;
use crate::link::Link;
use crate::time::Time;
use crate::wire::Numbering;
use asks::{Asks, Leaving};
use kept::{History, Kept};
use spooling::SpoolState;

/// A worker that wakes late may make up this much of the `backlog_rate`.
const BACKLOG_SLACK: Duration = Duration::from_millis(1);
/// The most bytes that the lane or its backlog saves up while it has no use for its turns.
const MOST_LEAD: isize = 2048;

/// The queue from which a frame is packed.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Source {
    Lane,
    Resend,
    Backlog,
}

impl Source {
    #[inline]
    pub fn queue<'a>(self, lane: &'a Lane, reliable: Option<&'a Reliable>) -> &'a Queue {
        match (self, reliable) {
            (Self::Resend, Some(reliable)) => reliable.resend.queue(),
            (Self::Backlog, Some(reliable)) => reliable.backlog.queue(),
            _ => lane.queue(),
        }
    }
}

/// What a lane has if its class is reliable, or was when a packet came.
#[derive(Default)]
pub struct Reliable {
    /// In the order of their frames.
    awaiting: Kept,
    resend: Kept,
    backlog: Kept,
    asks: Asks,
    spool: SpoolState,
    /// The class's settings.
    is_on: bool,
    buffer: usize,
    backlog_rate: u32,
    /// Since when `resend` or `backlog` has had a frame to give.
    ready_since: Option<Time>,
    backlog_ready_at: Time,
    /// The bytes by which the backlog has sent more than the lane.
    backlog_lead: isize,
    /// When a report last let frames go that had waited for one.
    window_opened_at: Time,
}

impl Reliable {
    fn configure(&mut self, class: &Class, has_disk: bool) {
        (self.is_on, self.buffer) = (class.reliable, class.buffer);
        self.backlog_rate = class.backlog_rate;
        self.spool.is_on = class.spool.is_some() && has_disk;
    }

    /// From the oldest packets to the newest.
    fn queues(&self) -> [&Kept; 3] {
        [&self.resend, &self.awaiting, &self.backlog]
    }

    pub fn entries(&self) -> impl Iterator<Item = &Entry> {
        self.queues().into_iter().flat_map(|kept| kept.queue().entries())
    }

    /// Packets at the front of a lane that were sent before its class became reliable are in the
    /// books as sent, and so are not kept.
    fn keeps(&self, source: Source, lane: &Lane) -> bool {
        source != Source::Lane || self.is_on && lane.queue().resent() == 0
    }

    /// Whether a kept packet may be dropped to make room for a new one.
    pub fn may_give_way(&self) -> bool {
        !self.spool.is_in_use()
    }

    /// How many packets it holds, apart from those on disk.
    fn in_memory(&self) -> usize {
        self.queues().map(Kept::len).iter().sum::<usize>() + self.spool.flowless()
    }

    pub fn awaiting(&self) -> usize {
        self.awaiting.len()
    }

    pub fn is_empty(&self) -> bool {
        self.in_memory() == 0 && self.spool.bytes() == 0
    }

    /// The bytes that will leave as fast as the path allows.
    pub fn backlog_bytes(&self) -> usize {
        let spooled = usize::try_from(self.spool.bytes()).unwrap_or(usize::MAX);
        spooled.saturating_add(self.resend.bytes() + self.backlog.bytes())
    }

    pub fn window_opened_at(&self) -> Time {
        self.window_opened_at
    }

    /// The send window: the backlog, and a spooled class's live packets, pause while unconfirmed
    /// packets fill half of the `buffer`.
    fn is_window_open(&self) -> bool {
        self.awaiting.bytes() + self.resend.bytes() < self.buffer / 2
    }

    /// The next frame, if that of the lane itself closes at `live`. Lost packets go first, and the
    /// lane and its backlog share the rest equally.
    pub fn next_frame(
        &mut self,
        live: Option<Close>,
        lane: &mut Lane,
        conditions: &Conditions,
        rng: &mut impl Rng,
    ) -> Option<(Source, Close)> {
        let (is_open, now) = (self.is_window_open(), conditions.now);
        let live = live.filter(|_| is_open || !self.is_on || self.may_give_way());
        let (source, trigger, not_before) = if !self.resend.is_empty() {
            (Source::Resend, Trigger::Resend, Time::ZERO)
        } else if is_open && !self.backlog.is_empty() {
            (Source::Backlog, Trigger::Backlog, self.backlog_ready_at)
        } else {
            self.ready_since = None;
            return live.map(|close| (Source::Lane, close));
        };
        let at = not_before.max(*self.ready_since.get_or_insert(now));
        let close = lane.close_beside(Close { at, trigger }, conditions, rng);
        let is_lanes_turn = source == Source::Backlog && self.backlog_lead > 0;
        // A padded lane has a frame due even when it is empty.
        let live = live.filter(|_| !lane.queue().entries().is_empty());
        let goes_first = |live: &Close| match live.at.max(now).cmp(&close.at.max(now)) {
            Ordering::Equal => is_lanes_turn,
            order => order.is_lt(),
        };
        Some(live.filter(goes_first).map_or((source, close), |live| (Source::Lane, live)))
    }

    /// What a frame from `source` takes, where `live` is what one of the lane's own would.
    pub fn cut(&mut self, source: Source, lane: &Lane, live: Cut, has_receipts: bool) -> Cut {
        let first = |count: usize| Cut { least: count, most: live.most.min(count), ..live };
        match (source, lane.queue().resent()) {
            (Source::Lane, 0) => live,
            (Source::Lane, resent) => first(resent),
            (Source::Resend, _) => first(self.resend.prepare_frame(has_receipts)),
            (Source::Backlog, _) => {
                // A server gets a frame's packets at once, so they are at most a second's worth.
                first(self.backlog.prepare_frame(has_receipts).min(self.backlog_rate as usize))
            }
        }
    }

    /// The number of the first packet in a queue, if it has been sent before.
    pub fn first_number(&self, source: Source) -> Option<u64> {
        let kept = if source == Source::Resend { &self.resend } else { &self.backlog };
        kept.first().filter(|_| source != Source::Lane)?.number
    }

    /// Moves the packets that ended in `frame` to `awaiting`. The lane's own are only copied.
    fn keep(&mut self, source: Source, lane: &Lane, packed: &Packed, frame: History) {
        let Self { awaiting, resend, backlog, .. } = self;
        let mut sent = 0;
        let mut keep = |entry, body: &[u8], loan, split: Option<u64>| {
            let number = frame.number.map(|first| first.wrapping_add(sent));
            let first_frame = split.filter(|_| sent == 0);
            awaiting.push(entry, body, History { number, loan, first_frame, ..frame });
            sent += 1;
        };
        let first_frame = |queue: &Queue| queue.split().map(|split| split.first_frame);
        if source == Source::Lane {
            for (&entry, body) in lane.queue().iter().take(packed.ended.count) {
                keep(entry, body, None, first_frame(lane.queue()));
            }
        } else {
            let kept = if source == Source::Resend { resend } else { backlog };
            for (entry, body, history) in kept.iter().take(packed.ended.count) {
                keep(entry, body, history.loan, first_frame(kept.queue()));
            }
            kept.remove_sent(packed.ended, packed.split);
        }
    }

    /// Charges a frame to the lane's turns or the backlog's, and to the backlog's pace.
    pub fn charge(&mut self, now: Time, source: Source, packed: &Packed) {
        let bytes = packed.record_bytes.cast_signed();
        if source == Source::Lane {
            self.backlog_lead = (self.backlog_lead - bytes).max(-MOST_LEAD);
        } else if source == Source::Backlog {
            self.backlog_lead = (self.backlog_lead + bytes).min(MOST_LEAD);
            let pause = Duration::from_secs(packed.ended.count as u64) / self.backlog_rate;
            self.backlog_ready_at = self.backlog_ready_at.max(now - BACKLOG_SLACK) + pause;
        }
    }

    pub fn flush(&mut self) {
        self.asks.is_flushed = !self.awaiting.is_empty();
    }
}

impl LaneState {
    /// The reliable part of the lane of this `class`, which is made if there is none.
    fn make_reliable(&mut self, shared: &Shared, class: usize) -> &mut Reliable {
        let reliable = self.reliable.get_or_insert_default();
        reliable.configure(&shared.classes[class], shared.spools.is_attached);
        reliable
    }

    /// Spools all of a lane's packets that can be.
    pub(super) fn empty_into_spool(
        &mut self,
        shared: &mut Shared,
        flows: &mut FlowTable,
        lane: &mut Lane,
    ) {
        if let Some(reliable) = &mut self.reliable {
            reliable.put_back_kept(shared, flows, self.stats.id);
            reliable.write_waiting(shared, flows, lane, self.stats.id);
        }
    }
}

impl Sender {
    /// Applies the classes' `reliable` and `spool`.
    pub fn configure_reliable(&mut self, shared: &Shared) {
        for (class, state) in self.states.iter_mut().enumerate() {
            if shared.classes[class].reliable || state.reliable.is_some() {
                state.make_reliable(shared, class);
            }
        }
    }

    /// How many packets are kept in memory outside the lanes.
    pub fn kept(&self) -> usize {
        self.reliable_lanes().map(Reliable::in_memory).sum()
    }

    pub(super) fn reliable_lanes(&self) -> impl Iterator<Item = &Reliable> {
        self.states.iter().filter_map(|state| state.reliable.as_deref())
    }

    /// The record that numbers the next frame from `source`, if its packets are to be kept.
    pub(super) fn numbering(&self, link: &Link, class: usize, source: Source) -> Option<Numbering> {
        let reliable = self.states[class].reliable.as_ref();
        let reliable = reliable.filter(|it| it.keeps(source, &self.lanes[class]))?;
        let offset = reliable.first_number(source).map(|number| number.wrapping_sub(link.epoch()));
        Some(Numbering { first: offset.unwrap_or(self.packets_numbered) })
    }

    /// Says whether a frame with packets to keep should ask for a report.
    pub(super) fn asks_for_kept(
        &mut self,
        now: Time,
        link: &Link,
        class: usize,
        (source, close): (Source, Close),
        packed: &Packed,
    ) -> bool {
        let Some(reliable) = &mut self.states[class].reliable else { return false };
        let entries = source.queue(&self.lanes[class], Some(reliable)).entries();
        let Some(first) = entries.first().filter(|_| packed.ended.count > 0) else { return false };
        let frame = Leaving {
            bytes: packed.ended.body_bytes,
            arrival: first.arrival,
            is_last: packed.ended.count == entries.len(),
            expects_no_more: source != Source::Lane || close.trigger == Trigger::Flush,
        };
        reliable.asks.on_frame(now, link, reliable.buffer, frame)
    }

    /// Keeps the packets that ended in the frame that has just been sealed.
    pub(super) fn keep_sent(
        &mut self,
        shared: &mut Shared,
        link: &Link,
        (class, source): (usize, Source),
        packed: &Packed,
        numbering: Numbering,
    ) {
        let lane = &mut self.lanes[class];
        let Some(reliable) = &mut self.states[class].reliable else { return };
        if reliable.first_number(source).is_none() {
            self.packets_numbered += packed.ended.count as u64;
        }
        let number = Some(link.epoch().wrapping_add(numbering.first));
        let frame = History { number, frame: link.next_sequence() - 1, ..History::default() };
        reliable.keep(source, lane, packed, frame);
        self.frame_acks.last_kept_frame = frame.frame;
        if source == Source::Lane {
            lane.remove_sent(packed.ended, packed.split);
            shared.queued -= packed.ended.count as u64;
        }
        self.on_kept_changed(shared, class);
    }

    /// Brings the lane's room, its gauges and its spool into line with what is kept.
    fn on_kept_changed(&mut self, shared: &mut Shared, class: usize) {
        let (lane, state) = (&mut self.lanes[class], &mut self.states[class]);
        let Some(reliable) = &mut state.reliable else { return };
        let bytes = reliable.queues().map(Kept::bytes).iter().sum();
        lane.reserve(
            bytes,
            Queue::memory_for(reliable.in_memory(), bytes)
                + reliable.in_memory() * size_of::<History>(),
        );
        let unconfirmed = reliable.awaiting.len() + reliable.resend.len();
        state.stats.awaiting_packets.set(unconfirmed as u64);
        state.stats.loaded_packets.set((reliable.in_memory() - unconfirmed) as u64);
        super::account::show_queue(&state.stats, lane.queue());
        reliable.spool.release_loans(shared, state.stats.id);
    }

    /// Runs the timers of the reliable lanes, and says when to look again.
    pub fn on_reliable_timers(&mut self, now: Time, shared: &mut Shared, link: &mut Link) -> Time {
        if self.reliable_lanes().next().is_none() {
            return Time::NEVER;
        }
        let mut next = Time::NEVER;
        let has_spooled = self.reliable_lanes().any(|reliable| reliable.spool.bytes() > 0);
        self.outage.follow(now, link, self.needs_link(), has_spooled);
        for class in 0..self.lanes.len() {
            if self.states[class].reliable.is_some() {
                next = next.min(self.follow_spool(now, shared, link, class));
                next = next.min(self.drop_expired_kept(now, shared, class));
                next = next.min(self.ping_if_due(now, shared, link, class));
            }
        }
        next
    }

    fn ping_if_due(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &mut Link,
        class: usize,
    ) -> Time {
        let next_frame =
            self.next_frame(now, shared, link, class).map_or(Time::NEVER, |it| it.1.at);
        let Some(reliable) = &mut self.states[class].reliable else { return Time::NEVER };
        reliable.asks.is_flushed &= !reliable.awaiting.is_empty();
        if reliable.awaiting.is_empty() || link.up_since().is_none() {
            return Time::NEVER;
        }
        let at = reliable.asks.ping_at(link, next_frame);
        if at > now {
            return at;
        }
        link.ping();
        Time::NEVER
    }
}
