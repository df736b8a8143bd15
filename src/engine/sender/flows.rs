//! The flows towards a peer: what their packets have in common, and where their replies go.
//!
//! Each class has room for `limits.flows` of its own, so no class can cost another a flow.

use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use crate::aggregate::{Candidates, Class, Entry, Overheads};
use crate::codec::FlowId;
use crate::engine::Inlet;
use crate::packet::{FlowKey, Protocol, udp_overhead};
use crate::time::Time;
use crate::wire::{Shape, lead_len, number};

/// Which side began the conversation that a flow is part of.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Opener {
    /// The peer may reply to it.
    Here,
    /// It only answers the peer, and so entitles the peer to nothing.
    Peer,
}

pub struct Flow {
    pub key: FlowKey,
    /// `None` for packets that travel whole.
    pub shape: Option<Shape>,
    /// The same, for comparing in one step.
    shape_bits: u64,
    pub inlet: Inlet,
    pub dscp: u8,
    pub opener: Opener,
    pub classes: Candidates,
    /// The header bytes that a packet would have had beyond its record's body.
    pub header_len: u8,
    /// The length that the tag of its records is likely to have.
    pub tag_len: u8,
    /// The class whose room it takes.
    owner: u8,
    /// Its packets in lanes, if the table counts those.
    waiting: u32,
    /// It was used since the search for a flow to evict last came by.
    is_recent: bool,
}

impl Flow {
    pub fn new(key: FlowKey, shape: Option<Shape>, inlet: Inlet, opener: Opener) -> Self {
        let udp_shape = shape.filter(|_| key.protocol() == Protocol::UDP);
        let header_len =
            udp_shape.map_or(0, |it| udp_overhead(key.dst().is_ipv6()) - it.lead_len());
        Self {
            key,
            shape,
            shape_bits: shape_bits(shape),
            inlet,
            dscp: 0,
            opener,
            classes: Candidates::NONE,
            header_len: header_len as u8,
            tag_len: 0,
            owner: 0,
            waiting: 0,
            is_recent: false,
        }
    }

    /// The entry of one of its packets, where `id` is the flow's own.
    #[inline]
    pub fn entry(&self, id: FlowId, arrival: Time, body_len: usize) -> Entry {
        let record = self.tag_len + number::len(body_len) as u8;
        Entry::new(arrival, id, Overheads { record, native: self.header_len }, body_len)
    }

    /// The class of one of its packets that has waited as `body`.
    pub fn class_of(&self, classes: &[Class], body: &[u8]) -> usize {
        self.classes.pick(classes, body.len() - lead_len(&self.key, self.shape))
    }

    pub fn classify(&mut self, classes: &[Class], dscp: u8) {
        (self.classes, self.dscp) = (Candidates::of(classes, &self.key, dscp), dscp);
    }
}

#[inline]
fn shape_bits(shape: Option<Shape>) -> u64 {
    shape.map_or(0, |shape| shape.bits())
}

/// The flows that take one class's room.
#[derive(Default)]
struct Share {
    flows: Vec<FlowId>,
    /// Where the search for a flow to evict goes on.
    cursor: usize,
}

/// A flow that has just been added.
pub struct Added {
    pub id: FlowId,
    pub evicted_another: bool,
}

pub struct FlowTable {
    /// By [`FlowId`].
    flows: Vec<Flow>,
    /// The same: the generation in which each was added.
    added_in: Vec<u64>,
    /// Hashed by key alone, so that all shapes of a 5-tuple are found together.
    ids: HashTable<FlowId>,
    hasher: FixedState,
    /// By class.
    shares: Vec<Share>,
    limit: usize,
    /// Only eviction needs [`Flow::waiting`], so it is counted from the first eviction on.
    counts_waiting: bool,
    /// A bit for each class whose flows are known to all have packets waiting.
    all_busy: u64,
    /// Counts the changes that can alter whether a packet from the peer is a reply.
    pub generation: u64,
}

impl FlowTable {
    pub fn new(limit: u32, seed: u64) -> Self {
        Self {
            flows: Vec::new(),
            added_in: Vec::new(),
            ids: HashTable::new(),
            hasher: FixedState::with_seed(seed),
            shares: Vec::new(),
            limit: limit as usize,
            counts_waiting: false,
            all_busy: 0,
            generation: 0,
        }
    }

    /// Sorts the flows into new classes.
    pub fn configure(&mut self, classes: &[Class]) {
        self.generation += 1;
        self.all_busy = 0;
        self.shares = classes.iter().map(|_| Share::default()).collect();
        for (flow, id) in self.flows.iter_mut().zip(0..) {
            flow.classify(classes, flow.dscp);
            flow.owner = flow.classes.first() as u8;
            self.shares[usize::from(flow.owner)].flows.push(FlowId(id));
        }
    }

    pub fn count(&self) -> usize {
        self.flows.len()
    }

    #[inline(always)]
    pub fn find(&self, key: &FlowKey, shape: Option<Shape>) -> Option<FlowId> {
        let bits = shape_bits(shape);
        let fits = |flow: &Flow| flow.shape_bits == bits && flow.key == *key;
        self.ids.find(self.hasher.hash_one(key), |&id| fits(self.get(id))).copied()
    }

    /// One shape of each 5-tuple.
    pub fn distinct(&self) -> impl Iterator<Item = &Flow> {
        let is_first =
            |&(flow, id): &(&Flow, u32)| self.shapes_of(&flow.key).next() == Some(FlowId(id));
        self.flows.iter().zip(0..).filter(is_first).map(|(flow, _)| flow)
    }

    /// Every shape of a 5-tuple.
    pub fn shapes_of(&self, key: &FlowKey) -> impl Iterator<Item = FlowId> {
        let candidates = self.ids.iter_hash(self.hasher.hash_one(key)).copied();
        candidates.filter(move |&id| self.get(id).key == *key)
    }

    #[inline]
    pub fn get(&self, id: FlowId) -> &Flow {
        &self.flows[id.0 as usize]
    }

    /// Whether `id` has stood for the same flow ever since that generation.
    pub fn is_open_since(&self, id: FlowId, generation: u64) -> bool {
        self.added_in[id.0 as usize] <= generation
    }

    pub fn get_mut(&mut self, id: FlowId) -> &mut Flow {
        &mut self.flows[id.0 as usize]
    }

    /// Adds a flow to the room of `class`. Fails if that is full of flows with packets `waiting`.
    pub fn add<'e>(
        &mut self,
        flow: Flow,
        class: usize,
        waiting: impl Iterator<Item = &'e Entry>,
    ) -> Option<Added> {
        let (hash, flow) = (self.hasher.hash_one(flow.key), Flow { owner: class as u8, ..flow });
        let is_full = self.shares[class].flows.len() >= self.limit;
        if is_full && !std::mem::replace(&mut self.counts_waiting, true) {
            waiting.for_each(|entry| self.get_mut(entry.flow()).waiting += 1);
        }
        let id = if is_full { self.evict(class)? } else { FlowId(self.flows.len() as u32) };
        if is_full {
            *self.get_mut(id) = flow;
        } else {
            self.flows.push(flow);
            self.shares[class].flows.push(id);
        }
        self.added_in.resize(self.flows.len(), 0);
        self.added_in[id.0 as usize] = self.generation;
        let rehash = |id: &FlowId| self.hasher.hash_one(self.flows[id.0 as usize].key);
        self.ids.insert_unique(hash, id, rehash);
        Some(Added { id, evicted_another: is_full })
    }

    /// The clock algorithm: a flow that was used since the last search gets another round.
    fn evict(&mut self, class: usize) -> Option<FlowId> {
        let share = &mut self.shares[class];
        let steps = if self.all_busy >> class & 1 == 0 { 2 * share.flows.len() } else { 0 };
        let id = (0..steps).find_map(|_| {
            let at = share.cursor % share.flows.len();
            share.cursor = at + 1;
            let flow = &mut self.flows[share.flows[at].0 as usize];
            (!std::mem::take(&mut flow.is_recent) && flow.waiting == 0).then_some(share.flows[at])
        });
        self.all_busy |= u64::from(id.is_none()) << class;
        let id = id?;
        let hash = self.hasher.hash_one(self.get(id).key);
        if let Ok(entry) = self.ids.find_entry(hash, |&other| other == id) {
            entry.remove();
        }
        Some(id)
    }

    /// Keeps a flow that has been replied to from being evicted soon.
    pub fn touch(&mut self, id: FlowId) {
        self.get_mut(id).is_recent = true;
    }

    /// Notes that a packet of the flow has entered a lane.
    #[inline]
    pub fn hold(&mut self, id: FlowId) {
        let flow = &mut self.flows[id.0 as usize];
        flow.is_recent = true;
        if self.counts_waiting {
            flow.waiting += 1;
        }
    }

    /// Notes that packets have left their lane.
    #[inline]
    pub fn release(&mut self, entries: &[Entry]) {
        for entry in if self.counts_waiting { entries } else { &[] } {
            let flow = &mut self.flows[entry.flow().0 as usize];
            flow.waiting -= 1;
            self.all_busy &= !(u64::from(flow.waiting == 0) << flow.owner);
        }
    }
}
