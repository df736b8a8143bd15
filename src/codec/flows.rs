//! The numbers that stand for flows on a link.
//!
//! The sender puts a flow's definition into every frame that uses the flow, until a report
//! confirms one of those frames. So no frame depends on another that may have been lost. A number
//! is reused only when none of its packets wait, and each definition says from which frame on it
//! holds, so a late frame is never read with a newer meaning.

use std::collections::VecDeque;
use std::hash::BuildHasher;

use foldhash::fast::FixedState;
use hashbrown::HashTable;

use crate::link::Receipt;
use crate::packet::FlowKey;
use crate::wire::{Definition, Shape, number};

/// Definitions awaiting a report. One that falls out is simply sent again.
const UNCONFIRMED: usize = 4096;

/// A flow towards the peer. `T` is whatever the engine keeps with it.
pub struct Flow<T> {
    pub key: FlowKey,
    /// `None` for packets that travel whole.
    pub shape: Option<Shape>,
    /// The same, for comparing in one step.
    bits: u64,
    pub state: T,
    /// Its packets in lanes.
    waiting: u32,
    /// Used since the eviction hand last came by.
    recent: bool,
    pub known_to_peer: bool,
    /// The first and the latest frame that defined it, or 0.
    born: u64,
    defined_in: u64,
}

#[inline]
fn bits(shape: Option<Shape>) -> u64 {
    shape.map_or(0, |shape| shape.bits())
}

pub struct OutgoingFlows<T> {
    flows: Vec<Flow<T>>,
    /// Hashed by key alone, so that all shapes of a 5-tuple are found together.
    numbers: HashTable<u32>,
    hasher: FixedState,
    limit: usize,
    hand: usize,
    /// How many flows have packets waiting.
    busy: usize,
    unconfirmed: VecDeque<(u64, u32)>,
    /// Bytes spent on repeating definitions since the last receipt.
    pub repeated: usize,
}

impl<T> OutgoingFlows<T> {
    pub fn new(limit: u32, seed: u64) -> Self {
        Self {
            flows: Vec::new(),
            numbers: HashTable::new(),
            hasher: FixedState::with_seed(seed),
            limit: limit as usize,
            hand: 0,
            busy: 0,
            unconfirmed: VecDeque::new(),
            repeated: 0,
        }
    }

    pub fn count(&self) -> usize {
        self.numbers.len()
    }

    #[inline(always)]
    pub fn find(&self, key: &FlowKey, shape: Option<Shape>) -> Option<u32> {
        let bits = bits(shape);
        let fits = |flow: &Flow<T>| flow.bits == bits && flow.key == *key;
        self.numbers.find(self.hasher.hash_one(key), |&n| fits(&self.flows[n as usize])).copied()
    }

    /// The numbers of every shape of a 5-tuple.
    pub fn variants(&self, key: &FlowKey) -> impl Iterator<Item = u32> {
        let candidates = self.numbers.iter_hash(self.hasher.hash_one(key)).copied();
        candidates.filter(move |&n| self.flows[n as usize].key == *key)
    }

    #[inline]
    pub fn get(&self, number: u32) -> &Flow<T> {
        &self.flows[number as usize]
    }

    pub fn state_mut(&mut self, number: u32) -> &mut T {
        &mut self.flows[number as usize].state
    }

    pub fn iter_mut(&mut self) -> impl Iterator<Item = &mut Flow<T>> {
        self.flows.iter_mut()
    }

    /// Numbers a new flow, and says whether an idle one had to give way. Fails if none is idle.
    pub fn open(
        &mut self,
        key: FlowKey,
        shape: Option<Shape>,
        state: impl FnOnce(u32) -> T,
    ) -> Option<(u32, bool)> {
        let full = self.flows.len() >= self.limit;
        let number = if full { self.evict()? } else { self.flows.len() };
        let (known_to_peer, state) = (shape.is_none(), state(number as u32));
        let flow = Flow {
            key,
            shape,
            bits: bits(shape),
            state,
            waiting: 0,
            recent: false,
            known_to_peer,
            born: 0,
            defined_in: 0,
        };
        match self.flows.get_mut(number) {
            Some(place) => *place = flow,
            None => self.flows.push(flow),
        }
        let rehash = |&n: &u32| self.hasher.hash_one(self.flows[n as usize].key);
        self.numbers.insert_unique(self.hasher.hash_one(key), number as u32, rehash);
        Some((number as u32, full))
    }

    /// The clock algorithm: a flow used since the hand last passed gets another round.
    fn evict(&mut self) -> Option<usize> {
        let steps = if self.busy < self.flows.len() { 2 * self.limit } else { 0 };
        let number = (0..steps).find_map(|_| {
            let number = self.hand % self.limit;
            self.hand = number + 1;
            let flow = &mut self.flows[number];
            (!std::mem::take(&mut flow.recent) && flow.waiting == 0).then_some(number)
        })?;
        let hash = self.hasher.hash_one(self.flows[number].key);
        if let Ok(entry) = self.numbers.find_entry(hash, |&n| n as usize == number) {
            entry.remove();
        }
        Some(number)
    }

    /// Keeps to numbers below `limit` from now on.
    pub fn restrict(&mut self, limit: u32) {
        self.limit = limit as usize;
        if self.flows.len() > self.limit {
            self.numbers.retain(|&mut number| number < limit);
        }
    }

    pub fn touch(&mut self, number: u32) {
        self.flows[number as usize].recent = true;
    }

    /// Notes that a packet of the flow has entered a lane.
    #[inline]
    pub fn hold(&mut self, number: u32) {
        let flow = &mut self.flows[number as usize];
        self.busy += usize::from(flow.waiting == 0);
        (flow.waiting, flow.recent) = (flow.waiting + 1, true);
    }

    #[inline]
    pub fn release(&mut self, number: u32) -> &T {
        let flow = &mut self.flows[number as usize];
        flow.waiting -= 1;
        self.busy -= usize::from(flow.waiting == 0);
        &flow.state
    }

    /// The definition that frame `sequence` needs before it may use the flow.
    #[inline]
    pub fn definition(&self, number: u32, sequence: u64) -> Option<Definition> {
        let flow = self.get(number);
        if flow.known_to_peer || flow.defined_in == sequence {
            return None;
        }
        let age = if flow.born == 0 { 0 } else { (sequence - flow.born).min(number::MAX as u64) };
        Some(Definition { number, age: age as u32, key: flow.key, shape: flow.shape? })
    }

    /// Notes that frame `sequence` holds the definition.
    pub fn defined(&mut self, definition: &Definition, sequence: u64) {
        let flow = &mut self.flows[definition.number as usize];
        match flow.born {
            0 => flow.born = sequence,
            _ => self.repeated += definition.len(),
        }
        flow.defined_in = sequence;
        if self.unconfirmed.len() == UNCONFIRMED {
            self.unconfirmed.pop_front();
        }
        self.unconfirmed.push_back((sequence, definition.number));
    }

    pub fn settle(&mut self, receipt: &Receipt) {
        self.repeated = 0;
        let judged = self.unconfirmed.partition_point(|&(sequence, _)| sequence <= receipt.asked);
        for (sequence, number) in self.unconfirmed.drain(..judged) {
            let flow = &mut self.flows[number as usize];
            let same_flow = (1..=sequence).contains(&flow.born);
            flow.known_to_peer |= same_flow && receipt.confirms(sequence);
        }
    }

    /// The peer has forgotten every definition.
    pub fn forgotten(&mut self) {
        self.unconfirmed.clear();
        self.flows.iter_mut().for_each(|flow| flow.known_to_peer = flow.shape.is_none());
    }
}

/// A flow from the peer.
pub struct Incoming<T> {
    pub key: FlowKey,
    pub shape: Shape,
    pub state: T,
    born: u64,
}

#[derive(Default)]
pub struct IncomingFlows<T>(Vec<Option<Incoming<T>>>);

impl<T: Default> IncomingFlows<T> {
    /// Learns a definition from frame `sequence`, unless its number is past `limit`.
    pub fn define(&mut self, definition: Definition, sequence: u64, limit: u32) {
        let Definition { number, age, key, shape } = definition;
        if number >= limit {
            return;
        }
        if self.0.len() <= number as usize {
            self.0.resize_with(number as usize + 1, || None);
        }
        let born = sequence - u64::from(age);
        match &mut self.0[number as usize] {
            Some(known) if known.born >= born => {}
            place => *place = Some(Incoming { key, shape, state: T::default(), born }),
        }
    }

    /// The flow that frame `sequence` meant by `number`.
    #[inline]
    pub fn get(&mut self, number: u32, sequence: u64) -> Option<&mut Incoming<T>> {
        self.0.get_mut(number as usize)?.as_mut().filter(|flow| flow.born <= sequence)
    }
}
