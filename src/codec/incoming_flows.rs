//! The flows that the peer has defined, by number.

use crate::packet::FlowKey;
use crate::wire::{Definition, Shape};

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
