//! The sender's first two stages: finding a packet's flow and class, and putting it into a lane.

use super::Sender;
use super::flows::{Flow, Opener};
use crate::aggregate::{Entry, Lane};
use crate::codec::FlowId;
use crate::engine::Inlet;
use crate::engine::receiver::Conversations;
use crate::engine::shared::Shared;
use crate::engine::spool::StoredPacket;
use crate::engine::stats::DropReason;
use crate::packet::{FlowKey, Protocol};
use crate::time::Time;
use crate::wire::{Form, Shape};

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
    /// An ICMP error is always an answer, and so opens no conversation.
    pub is_icmp_error: bool,
    /// What a class's `min_size` and `max_size` are held against.
    pub size: usize,
    /// The two parts of the record's body.
    pub lead: &'a [u8],
    pub body: &'a [u8],
}

/// The packet's 5-tuple has too many shapes to take its own, so nothing was done with it.
pub struct TooManyShapes;

impl Sender {
    /// Classifies a packet and puts it into its lane, or counts it as dropped. Datagrams, and
    /// packets that travel whole, never fail.
    // The path from a port to a lane is inlined so that the flow's key stays in registers.
    #[inline(always)]
    pub fn enqueue(
        &mut self,
        shared: &mut Shared,
        opened_by_peer: &Conversations,
        packet: Outbound,
    ) -> Result<(), TooManyShapes> {
        let is_unchanged = |flow: &Flow| flow.inlet == packet.inlet && flow.dscp == packet.dscp;
        let id = match self.flows.find(packet.key, packet.shape) {
            Some(id) if is_unchanged(self.flows.get(id)) => Some(id),
            None if self.has_too_many_shapes(packet.key, packet.shape) => {
                return Err(TooManyShapes);
            }
            _ => {
                let Outbound { key, shape, inlet, dscp, size, is_icmp_error, .. } = packet;
                let opener = self.opener(key, inlet, is_icmp_error, opened_by_peer);
                if opener == Opener::Here {
                    (self.has_new_ways_back, shared.ways_back_changes) =
                        (true, shared.ways_back_changes + 1);
                }
                self.open_flow(shared, Flow::new(*key, shape, inlet, opener), dscp, size)
            }
        };
        let Some(id) = id else {
            shared.drop_packets(DropReason::FlowLimit, 1);
            return Ok(());
        };
        let (flow, len) = (self.flows.get(id), packet.lead.len() + packet.body.len());
        let class = flow.classes.pick(&shared.classes, packet.size);
        let entry = flow.entry(id, packet.arrival, len);
        self.new_bytes += entry.size();
        self.push(
            shared,
            class,
            entry,
            #[inline(always)]
            |out| {
                if !packet.lead.is_empty() {
                    out.extend_from_slice(packet.lead);
                }
                out.extend_from_slice(packet.body);
            },
        );
        Ok(())
    }

    /// The entry for a packet from a spool, whose flow it holds. `None` if there is no room for that.
    pub(super) fn entry_for_stored(
        &mut self,
        shared: &Shared,
        arrival: Time,
        packet: &StoredPacket,
    ) -> Option<Entry> {
        let StoredPacket { key, shape, dscp, body, .. } = *packet;
        let id = self.flows.find(&key, shape).or_else(|| {
            // Unless the way back to its sender is known, the packet entitles the peer to nothing.
            let known = self.flows.shapes_of(&key).next().map(|id| self.flows.get(id));
            let (inlet, opener) =
                known.map_or((Inlet::Socket, Opener::Peer), |it| (it.inlet, it.opener));
            self.open_flow(shared, Flow::new(key, shape, inlet, opener), dscp, packet.size())
        })?;
        self.flows.hold(id);
        Some(self.flows.get(id).entry(id, arrival, body.len()))
    }

    #[cold]
    fn has_too_many_shapes(&self, key: &FlowKey, shape: Option<Shape>) -> bool {
        shape.is_some_and(|shape| shape.form != Form::Datagram)
            && self.flows.shapes_of(key).count() >= MOST_SHAPES
    }

    #[cold]
    fn opener(
        &self,
        key: &FlowKey,
        inlet: Inlet,
        is_icmp_error: bool,
        opened_by_peer: &Conversations,
    ) -> Opener {
        let known = self.flows.shapes_of(key).next().map(|id| self.flows.get(id));
        match (inlet, known) {
            (Inlet::Socket, _) => Opener::Peer,
            (Inlet::Udp { .. }, _) => Opener::Here,
            (Inlet::Ip { .. }, Some(known @ Flow { inlet: Inlet::Ip { .. }, .. })) => known.opener,
            _ if is_icmp_error || opened_by_peer.contains(&key.reversed()) => Opener::Peer,
            _ => Opener::Here,
        }
    }

    /// Opens a flow for a packet of `size`, or updates one that now comes in another way.
    #[cold]
    pub(super) fn open_flow(
        &mut self,
        shared: &Shared,
        mut flow: Flow,
        dscp: u8,
        size: usize,
    ) -> Option<FlowId> {
        self.flows.generation += 1;
        // Replies must find the latest inlet, whichever shape they look at.
        loop {
            let is_stale = |&id: &FlowId| self.flows.get(id).inlet != flow.inlet;
            let Some(id) = self.flows.shapes_of(&flow.key).find(is_stale) else { break };
            let stale = self.flows.get_mut(id);
            (stale.inlet, stale.opener) = (flow.inlet, flow.opener);
        }
        if let Some(id) = self.flows.find(&flow.key, flow.shape) {
            self.flows.get_mut(id).classify(&shared.classes, dscp);
            return Some(id);
        }
        flow.classify(&shared.classes, dscp);
        let class = flow.classes.pick(&shared.classes, size);
        let (travels_whole, is_tcp) = (flow.shape.is_none(), flow.key.protocol() == Protocol::TCP);
        let waiting = self.lanes.iter().flat_map(|lane| lane.queue().entries());
        let kept = self.states.iter().flat_map(|state| &state.reliable).flat_map(|it| it.entries());
        let added = self.flows.add(flow, class, waiting.chain(kept))?;
        shared.node.flows_evicted.add(added.evicted_another.into());
        self.flows.get_mut(added.id).tag_len =
            self.flow_numbers.open(added.id, travels_whole, is_tcp) as u8;
        Some(added.id)
    }

    #[inline(always)]
    fn push(
        &mut self,
        shared: &mut Shared,
        class: usize,
        entry: Entry,
        write: impl FnOnce(&mut Vec<u8>),
    ) {
        if self.lanes[class].stays_roomy(entry.size()) || self.make_room(shared, class, entry) {
            self.lanes[class].push(entry, write);
            self.flows.hold(entry.flow());
            shared.queued += 1;
        }
    }

    /// In a lane that is over half full, spools or drops the oldest packets until `entry` fits, or
    /// drops `entry` itself if it never would.
    #[cold]
    fn make_room(&mut self, shared: &mut Shared, class: usize, entry: Entry) -> bool {
        shared.crowded = true;
        if self.lanes[class].has_room_for(entry.size()) || self.spool_waiting(shared, class) {
            return true;
        }
        if !self.lanes[class].could_hold(entry.size()) {
            self.count_drop(shared, class, entry, DropReason::BufferFull);
            return false;
        }
        self.drop_for(shared, class, entry.size());
        true
    }

    /// Moves the packets of a class that a reload removed into the classes that now match them.
    pub(super) fn reclassify(&mut self, shared: &mut Shared, lane: &Lane) {
        let packets: Vec<_> = lane.queue().iter().map(|(&entry, body)| (entry, body)).collect();
        let (resent, others) = packets.split_at(lane.queue().resent());
        self.requeue(shared, resent);
        for &(entry, body) in others {
            let class = self.flows.get(entry.flow()).class_of(&shared.classes, body);
            self.push(shared, class, entry, |out| out.extend_from_slice(body));
        }
        self.flows.release(lane.queue().entries());
        shared.queued -= packets.len() as u64;
    }
}
