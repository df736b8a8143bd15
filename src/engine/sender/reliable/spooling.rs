//! Moving a lane's packets to its spool, and back.
//!
//! | When | What goes to the spool |
//! |---|---|
//! | The link is down, the node stops, or a reload removes the lane | Everything |
//! | The `buffer` is full, or the lane's next frame is long overdue | The packets that wait |

use std::collections::VecDeque;
use std::time::Duration;

use super::{History, Reliable};
use crate::aggregate::{Entry, Lane};
use crate::engine::sender::{FlowTable, Sender};
use crate::engine::shared::Shared;
use crate::engine::spool::{LaneRequest, Loan, LoanId, StoredPacket, StoredPackets};
use crate::engine::stats::{DropReason, LaneId};
use crate::link::Link;
use crate::time::Time;

/// A link that has not failed gets this long and two round trips for its handshake.
const HANDSHAKE_GRACE: Duration = Duration::from_secs(1);
/// While the link is down, packets are collected for this long for each write.
const WRITE_EVERY: Duration = Duration::from_millis(100);
/// A lane is behind once a frame has been due for this long, and for the time of a few full frames.
const OVERDUE: Duration = Duration::from_secs(5);
const OVERDUE_FRAMES: u32 = 4;
/// A loan is an eighth of the `buffer`, up to this. The next is asked for before it is used up.
const LARGEST_LOAN: usize = 64 << 10;

/// From when on a link counts as down for the spools.
#[derive(Default)]
pub struct Outage {
    from: Option<Time>,
    /// The link's count of outages when it was last up.
    earlier: u64,
}

impl Outage {
    /// A link for which packets are spooled already gets no time for its handshake.
    pub fn follow(&mut self, now: Time, link: &Link, is_needed: bool, has_spooled: bool) {
        if !link.is_down() {
            (self.from, self.earlier) = (None, link.outages());
        } else if !is_needed {
            self.from = None;
        } else if has_spooled || link.outages() > self.earlier {
            self.from = Some(now);
        } else {
            let grace = HANDSHAKE_GRACE + 2 * link.path.round_trip().unwrap_or_default();
            self.from.get_or_insert(now + grace);
        }
    }
}

/// What a lane knows of its spool.
#[derive(Default)]
pub struct SpoolState {
    /// New packets may be spooled. Even without this, a lane may drain the spool of a removed class.
    pub is_on: bool,
    /// About the bytes in the spool. It is 0 only if there are none.
    bytes: u64,
    /// While a loan is asked for, the bytes that have been written since.
    written_since_read: Option<u64>,
    /// The packets of the latest loan for which there has been no room among the flows.
    flowless: StoredPackets,
    /// Oldest first, with the count of each one's packets that are still kept.
    loans: VecDeque<(LoanId, usize)>,
}

impl SpoolState {
    /// Whether packets can go to the spool, or some that are kept have come from it.
    pub fn is_in_use(&self) -> bool {
        self.is_on || !self.loans.is_empty()
    }

    pub fn bytes(&self) -> u64 {
        self.bytes
    }

    pub fn flowless(&self) -> usize {
        self.flowless.len()
    }

    /// A packet has been confirmed or dropped.
    pub fn on_finished(&mut self, history: History) {
        let loan = history.loan.and_then(|id| self.loans.iter_mut().find(|loan| loan.0 == id));
        loan.into_iter().for_each(|(_, kept)| *kept -= 1);
    }

    pub fn release_loans(&mut self, shared: &mut Shared, lane: LaneId) {
        let finished = self.loans.iter().take_while(|(_, kept)| *kept == 0).count();
        if let Some((last, _)) = self.loans.drain(..finished).next_back() {
            shared.spools.push(lane, LaneRequest::Release(last));
        }
    }

    fn on_written(&mut self, packets: &StoredPackets) {
        self.bytes += packets.bytes() as u64;
        self.written_since_read.iter_mut().for_each(|bytes| *bytes += packets.bytes() as u64);
    }
}

/// Adds a packet to `stored`, and lets go of its flow.
fn store(stored: &mut StoredPackets, flows: &mut FlowTable, packet: (Entry, &[u8], Option<u64>)) {
    let (entry, body, number) = packet;
    let flow = flows.get(entry.flow());
    let packet = StoredPacket { number, key: flow.key, shape: flow.shape, dscp: flow.dscp, body };
    stored.push(entry.arrival, |out| packet.put(out));
    flows.release(&[entry]);
}

impl Reliable {
    /// Spools the packets that wait in the lane, if the class has a spool. Says whether it has.
    pub fn write_waiting(
        &mut self,
        shared: &mut Shared,
        flows: &mut FlowTable,
        lane: &mut Lane,
        id: LaneId,
    ) -> bool {
        if self.spool.is_on && !lane.queue().entries().is_empty() {
            let mut stored = StoredPackets::default();
            // Those that were sent before the class had a spool are in the books as sent.
            let (queue, resent) = (lane.queue(), lane.queue().resent());
            flows.release(&queue.entries()[..resent]);
            shared.drop_packets(DropReason::Lost, resent as u64);
            for (&entry, body) in queue.iter().skip(resent) {
                store(&mut stored, flows, (entry, body, None));
            }
            shared.queued -= queue.entries().len() as u64;
            lane.clear();
            self.spool.on_written(&stored);
            shared.spools.push(id, LaneRequest::Write(stored));
        }
        self.spool.is_on
    }

    /// Spools all that is kept, if the class has a spool or any of it came from one.
    pub fn put_back_kept(&mut self, shared: &mut Shared, flows: &mut FlowTable, id: LaneId) {
        if self.in_memory() == 0 || !self.spool.is_in_use() {
            return;
        }
        let mut stored = StoredPackets::default();
        for kept in [&mut self.resend, &mut self.awaiting, &mut self.backlog].map(std::mem::take) {
            kept.iter()
                .for_each(|(entry, body, it)| store(&mut stored, flows, (entry, body, it.number)));
        }
        for (arrival, packet) in std::mem::take(&mut self.spool.flowless).iter() {
            stored.push(arrival, |out| out.extend_from_slice(packet));
        }
        self.spool.on_written(&stored);
        shared.spools.push(id, LaneRequest::PutBack(stored));
        self.spool.loans.iter_mut().for_each(|(_, kept)| *kept = 0);
        self.spool.release_loans(shared, id);
    }
}

impl Sender {
    /// Writes to the lane's spool or reads from it, as is due, and says when to look again.
    pub(super) fn follow_spool(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &Link,
        class: usize,
    ) -> Time {
        if !shared.spools.is_attached {
            return Time::NEVER;
        }
        let down_from = self.outage.from.unwrap_or(Time::NEVER);
        if down_from <= now {
            self.spool_kept(shared, class);
        } else if link.up_since().is_some() {
            self.load_backlog(shared, class);
            self.read_spool(shared, class);
        }
        let first = self.lanes[class].queue().entries().first().map(|first| first.arrival);
        let write_at = match self.outage.from {
            Some(from) => first.map(|first| from.max(first + WRITE_EVERY)),
            None => {
                let conditions = self.conditions(now, shared, link, class);
                let close = self.lanes[class].next_close(&conditions, &mut shared.local.rng);
                let patience = OVERDUE + OVERDUE_FRAMES * link.path.time_for(link.path.mtu.size());
                first.and(close).map(|close| close.at + patience)
            }
        };
        let write_at = write_at.unwrap_or(Time::NEVER);
        if write_at <= now {
            self.spool_waiting(shared, class);
        }
        [write_at, down_from].into_iter().filter(|&at| at > now).min().unwrap_or(Time::NEVER)
    }

    /// Empties a lane into its spool, if it has one and the disk keeps up. Says whether so.
    pub(in crate::engine::sender) fn spool_waiting(
        &mut self,
        shared: &mut Shared,
        class: usize,
    ) -> bool {
        let (lane, state) = (&mut self.lanes[class], &mut self.states[class]);
        let is_spooled = shared.spools.has_room()
            && (state.reliable.as_mut())
                .is_some_and(|it| it.write_waiting(shared, &mut self.flows, lane, state.stats.id));
        self.on_kept_changed(shared, class);
        is_spooled
    }

    fn spool_kept(&mut self, shared: &mut Shared, class: usize) {
        let state = &mut self.states[class];
        let Some(reliable) = &mut state.reliable else { return };
        let awaiting = reliable.awaiting.len();
        reliable.put_back_kept(shared, &mut self.flows, state.stats.id);
        let spooled = awaiting - reliable.awaiting.len();
        self.discount_awaiting(spooled);
        self.on_kept_changed(shared, class);
    }

    /// Spools all that can be, because the node is stopping or a reload has removed the peer.
    pub fn spool_all(&mut self, shared: &mut Shared) {
        for class in 0..self.lanes.len() {
            self.states[class].empty_into_spool(shared, &mut self.flows, &mut self.lanes[class]);
            self.on_kept_changed(shared, class);
        }
    }

    fn read_spool(&mut self, shared: &mut Shared, class: usize) {
        let state = &mut self.states[class];
        let Some(Reliable { spool, backlog, buffer, .. }) = state.reliable.as_deref_mut() else {
            return;
        };
        let size = (*buffer / 8).min(LARGEST_LOAN);
        let is_low = backlog.bytes() < size && spool.flowless.is_empty();
        if is_low
            && spool.bytes > 0
            && spool.written_since_read.is_none()
            && !shared.spools.is_stopping
        {
            spool.written_since_read = Some(0);
            shared.spools.push(state.stats.id, LaneRequest::Read(size));
        }
    }

    /// Gives the packets of the latest loan their flows, as far as there is room for those.
    fn load_backlog(&mut self, shared: &mut Shared, class: usize) {
        let has_flowless = |it: &&mut Box<Reliable>| !it.spool.flowless.is_empty();
        let Some(reliable) = self.states[class].reliable.as_mut().filter(has_flowless) else {
            return;
        };
        let mut flowless = std::mem::take(&mut reliable.spool.flowless);
        let loan = reliable.spool.loans.back().map(|&(id, _)| id);
        let mut loaded = 0;
        for (arrival, bytes) in flowless.iter() {
            let packet = StoredPacket::parse(bytes);
            let entry = packet.map(|packet| self.entry_for_stored(shared, arrival, &packet));
            let reliable = self.states[class].make_reliable(shared, class);
            let history =
                History { number: packet.and_then(|it| it.number), loan, ..History::default() };
            match packet.zip(entry) {
                Some((packet, Some(entry))) => reliable.backlog.push(entry, packet.body, history),
                Some((_, None)) => break,
                None => {
                    reliable.spool.on_finished(history);
                    shared.drop_packets(DropReason::SpoolDamaged, 1);
                }
            }
            loaded += 1;
        }
        flowless.remove_first(loaded);
        if !flowless.is_empty() {
            self.states[class].make_reliable(shared, class).spool.flowless = flowless;
        }
        self.on_kept_changed(shared, class);
    }

    /// Drops the packets of a loan that have no flow yet.
    pub(in crate::engine::sender) fn drop_flowless(
        &mut self,
        shared: &mut Shared,
        class: usize,
        reason: DropReason,
    ) {
        let Some(Reliable { spool, .. }) = self.states[class].reliable.as_deref_mut() else {
            return;
        };
        let count = std::mem::take(&mut spool.flowless).len();
        spool.loans.back_mut().into_iter().for_each(|(_, kept)| *kept -= count);
        shared.drop_packets(reason, count as u64);
        self.on_kept_changed(shared, class);
    }

    pub fn on_spool_found(
        &mut self,
        now: Time,
        shared: &Shared,
        link: &mut Link,
        lane: LaneId,
        bytes: u64,
    ) {
        let Some(class) = self.class_of_lane(lane) else { return };
        let reliable = self.states[class].make_reliable(shared, class);
        reliable.spool.bytes += bytes;
        if link.up_since().is_some() {
            link.start_backlog(now, reliable.backlog_bytes());
        }
    }

    pub fn on_loan(&mut self, shared: &mut Shared, lane: LaneId, loan: Loan) {
        let Some(class) = self.class_of_lane(lane) else { return };
        let spool = &mut self.states[class].make_reliable(shared, class).spool;
        spool.bytes = loan.left + spool.written_since_read.take().unwrap_or(0);
        if !loan.packets.is_empty() {
            spool.loans.push_back((loan.id, loan.packets.len()));
            spool.flowless = loan.packets;
        }
        self.on_kept_changed(shared, class);
    }

    fn class_of_lane(&self, lane: LaneId) -> Option<usize> {
        self.states.iter().position(|state| state.stats.id == lane)
    }
}
