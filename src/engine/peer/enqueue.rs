//! Numbering a packet's flow and putting its record into a lane.

use super::account::show_queue;
use super::{Origin, Peer};
use crate::aggregate::{Candidates, Entry, Lane};
use crate::engine::Inlet;
use crate::engine::shared::Shared;
use crate::engine::stats::{DropReason, Sample};
use crate::packet::{FlowKey, udp_overhead};
use crate::time::Time;
use crate::wire::{Form, Shape, number, tag};

/// A 5-tuple whose other header fields keep changing gets no more shapes than this. Its packets
/// then travel whole, which is cheaper than a definition for each.
const MOST_SHAPES: usize = 8;

/// A packet on its way into a lane.
#[derive(Clone, Copy)]
pub struct Outbound<'a> {
    pub arrival: Time,
    pub inlet: Inlet,
    pub key: &'a FlowKey,
    /// `None` if it travels whole.
    pub shape: Option<Shape>,
    pub dscp: u8,
    /// What a class's `min_size` and `max_size` are held against.
    pub size: usize,
    /// The two parts of the record's body.
    pub lead: &'a [u8],
    pub body: &'a [u8],
}

#[inline]
fn tag_of(flow: u32, shape: Option<Shape>) -> usize {
    shape.map_or(tag::WHOLE, |_| tag::FIRST_FLOW + flow as usize)
}

impl Peer {
    /// Returns false, having done nothing, if the packet's 5-tuple has too many shapes to take its
    /// own. Datagrams, and packets that travel whole, are always taken.
    #[inline(always)]
    pub fn enqueue(&mut self, shared: &mut Shared, packet: Outbound) -> bool {
        self.fresh_packets = true;
        let familiar = |&number: &u32| {
            let Origin { inlet, dscp, .. } = self.flows.get(number).state;
            inlet == packet.inlet && dscp == packet.dscp
        };
        let flow = match self.flows.find(packet.key, packet.shape) {
            Some(flow) if familiar(&flow) => Some(flow),
            None if self.has_too_many_shapes(packet.key, packet.shape) => return false,
            _ => self.open_flow(shared, packet.key, packet.shape, packet.inlet, packet.dscp),
        };
        match flow {
            Some(flow) => self.record(shared, flow, packet),
            None => shared.drop_packets(DropReason::FlowLimit, 1),
        }
        true
    }

    #[cold]
    fn has_too_many_shapes(&self, key: &FlowKey, shape: Option<Shape>) -> bool {
        shape.is_some_and(|shape| shape.form != Form::Datagram)
            && self.flows.variants(key).count() >= MOST_SHAPES
    }

    #[inline(always)]
    fn record(&mut self, shared: &mut Shared, flow: u32, packet: Outbound) {
        let class = self.flows.get(flow).state.classes.pick(&shared.classes, packet.size);
        let tag = tag_of(flow, packet.shape);
        let len = packet.lead.len() + packet.body.len();
        let size = (number::len(tag) + number::len(len) + len) as u32;
        let entry = Entry { arrival: packet.arrival, flow, size };
        self.push(
            shared,
            class,
            entry,
            #[inline(always)]
            |out| {
                tag::put(out, tag, len);
                if !packet.lead.is_empty() {
                    out.extend_from_slice(packet.lead);
                }
                out.extend_from_slice(packet.body);
            },
        );
    }

    /// Opens a flow, or updates one that now comes in another way.
    #[cold]
    fn open_flow(
        &mut self,
        shared: &mut Shared,
        key: &FlowKey,
        shape: Option<Shape>,
        inlet: Inlet,
        dscp: u8,
    ) -> Option<u32> {
        let headers = shape.map_or(0, |s| udp_overhead(key.dst().is_ipv6()) - s.lead_len()) as u8;
        let classes = Candidates::of(&shared.classes, key, dscp);
        let origin = |number| Origin {
            inlet,
            classes,
            dscp,
            headers,
            tag_len: number::len(tag_of(number, shape)) as u8,
        };
        self.generation += 1;
        // Replies must find the latest inlet, whichever shape they look at.
        loop {
            let stale = self.flows.variants(key).find(|&n| self.flows.get(n).state.inlet != inlet);
            let Some(number) = stale else { break };
            self.flows.state_mut(number).inlet = inlet;
        }
        if let Some(number) = self.flows.find(key, shape) {
            *self.flows.state_mut(number) = origin(number);
            return Some(number);
        }
        let (number, evicted) = self.flows.open(*key, shape, origin)?;
        shared.node.flows_evicted.add(evicted.into());
        Some(number)
    }

    #[inline(always)]
    fn push(
        &mut self,
        shared: &mut Shared,
        class: usize,
        entry: Entry,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.lanes[class].is_roomy(entry.size as usize) || self.make_room(shared, class, entry) {
            self.lanes[class].push(entry, write);
            self.flows.hold(entry.flow);
            shared.queued += 1;
        }
    }

    /// In a lane that is over half full, drops the oldest packets until `entry` fits, or `entry`
    /// itself if it never would.
    #[cold]
    fn make_room(&mut self, shared: &mut Shared, class: usize, entry: Entry) -> bool {
        let size = entry.size as usize;
        shared.crowded = true;
        let possible = self.lanes[class].could_hold(size);
        if !possible {
            self.count_drop(shared, class, entry, DropReason::BufferFull);
        }
        while possible && !self.lanes[class].has_room_for(size) {
            self.drop_oldest(shared, class, DropReason::BufferFull);
        }
        possible
    }

    /// Says whether there was a packet to drop.
    pub(super) fn drop_oldest(
        &mut self,
        shared: &mut Shared,
        class: usize,
        reason: DropReason,
    ) -> bool {
        let Some(oldest) = self.lanes[class].drop_oldest() else { return false };
        self.flows.release(oldest.flow);
        shared.queued -= 1;
        self.count_drop(shared, class, oldest, reason);
        show_queue(&self.outlets[class].stats, self.lanes[class].queue());
        true
    }

    fn count_drop(&self, shared: &mut Shared, class: usize, entry: Entry, reason: DropReason) {
        let stats = &self.outlets[class].stats;
        stats.overflowed.add((reason == DropReason::BufferFull).into());
        shared.drop_packets(reason, 1);
        shared.sample(
            1,
            [Sample::Dropped { lane: stats.id, arrival: entry.arrival, size: entry.size }],
        );
    }

    /// Moves the packets of a class that a reload removed into the classes that now match them.
    pub(super) fn rehome(&mut self, shared: &mut Shared, lane: &Lane) {
        let mut rest = lane.queue().bytes();
        for &entry in lane.queue().entries() {
            let (record, after) = rest.split_at(entry.size as usize);
            rest = after;
            let flow = self.flows.get(entry.flow);
            let size = flow.state.body_len(&entry) - flow.shape.map_or(0, |shape| shape.lead_len());
            let class = flow.state.classes.pick(&shared.classes, size);
            self.push(shared, class, entry, |out| out.extend_from_slice(record));
            self.flows.release(entry.flow);
            shared.queued -= 1;
        }
    }
}
