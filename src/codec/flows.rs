//! The numbers that stand for flows on a link.
//!
//! The sender puts a flow's definition into every frame that uses the flow, until a report
//! confirms one of those frames. So no frame depends on another that may have been lost. Each
//! definition says from which frame on it holds, so a number can pass to another flow between any
//! two frames, and a late frame is still never read with the newer meaning.

use crate::packet::FlowKey;
use crate::wire::{Definition, Shape, number, tag};

/// The sender's own name for a flow, which never crosses the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct FlowId(pub u32);

#[derive(Clone, Copy, Default, PartialEq)]
enum Numbering {
    #[default]
    None,
    /// The peer may not know the number.
    Unconfirmed,
    Confirmed,
    /// Its packets travel whole, and need no number.
    Whole,
}

#[derive(Clone, Copy, Default)]
struct Binding {
    numbering: Numbering,
    /// What its records start with.
    tag: u32,
    /// It was used since the search for a number to take last came by.
    is_recent: bool,
    /// The first frame that defined it, or 0, and the latest frame that used it.
    born: u64,
    used_in: u64,
}

/// How a frame refers to a flow.
#[derive(Clone, Copy)]
pub struct Reference {
    pub tag: usize,
    /// The frame must first have the flow's [`FlowNumbers::definition`].
    pub needs_definition: bool,
}

pub struct FlowNumbers {
    /// By [`FlowId`].
    bindings: Vec<Binding>,
    /// By number. Those in `free` have no owner any more.
    owners: Vec<FlowId>,
    free: Vec<u32>,
    limit: usize,
    /// Where the search for a number to take goes on.
    cursor: usize,
    /// The bytes spent on repeating definitions since the last report.
    repeated_bytes: usize,
}

impl FlowNumbers {
    pub fn new(limit: u32) -> Self {
        let (bindings, owners, free) = Default::default();
        Self { bindings, owners, free, limit: limit as usize, cursor: 0, repeated_bytes: 0 }
    }

    pub fn repeated_bytes(&self) -> usize {
        self.repeated_bytes
    }

    /// Makes `flow` the name of a new flow, and returns the length that its tag is likely to have.
    pub fn open(&mut self, flow: FlowId, travels_whole: bool) -> usize {
        let at = flow.0 as usize;
        self.bindings.resize(self.bindings.len().max(at + 1), Binding::default());
        let old = std::mem::take(&mut self.bindings[at]);
        self.free.extend(old.number());
        if travels_whole {
            self.bindings[at] = Binding {
                numbering: Numbering::Whole,
                tag: tag::WHOLE as u32,
                ..Binding::default()
            };
        } else if let Some(number) = self.unused_number() {
            self.bind(flow, number);
        } else {
            return number::len(tag::FIRST_FLOW + self.limit - 1);
        }
        number::len(self.bindings[at].tag as usize)
    }

    /// The tag by which frame `sequence` refers to a flow, if it needs no definition.
    #[inline]
    pub fn known_tag(&mut self, flow: FlowId, sequence: u64) -> Option<usize> {
        let binding = &mut self.bindings[flow.0 as usize];
        matches!(binding.numbering, Numbering::Whole | Numbering::Confirmed).then(|| {
            (binding.used_in, binding.is_recent) = (sequence, true);
            binding.tag as usize
        })
    }

    /// How frame `sequence` refers to a flow. `None` if the frame has used up every number.
    pub fn reference(&mut self, flow: FlowId, sequence: u64) -> Option<Reference> {
        if self.bindings[flow.0 as usize].numbering == Numbering::None {
            self.renumber(flow, sequence)?;
        }
        let binding = &mut self.bindings[flow.0 as usize];
        let is_first_use = std::mem::replace(&mut binding.used_in, sequence) != sequence;
        binding.is_recent = true;
        let needs_definition = binding.numbering == Numbering::Unconfirmed && is_first_use;
        Some(Reference { tag: binding.tag as usize, needs_definition })
    }

    /// Whether the flow has had its present tag ever since frame `sequence`.
    pub fn is_unchanged_since(&self, flow: FlowId, sequence: u64) -> bool {
        let binding = &self.bindings[flow.0 as usize];
        binding.numbering == Numbering::Whole || (1..=sequence).contains(&binding.born)
    }

    /// The definition for frame `sequence` of a flow that has a number.
    pub fn definition(
        &self,
        flow: FlowId,
        key: FlowKey,
        shape: Shape,
        sequence: u64,
    ) -> Definition {
        let Binding { tag, born, .. } = self.bindings[flow.0 as usize];
        let age = if born == 0 { 0 } else { (sequence - born).min(number::MAX as u64) };
        Definition { number: tag - tag::FIRST_FLOW as u32, age: age as u32, key, shape }
    }

    /// Notes that frame `sequence` holds the definition.
    pub fn on_defined(&mut self, definition: &Definition, sequence: u64) {
        let binding = &mut self.bindings[self.owners[definition.number as usize].0 as usize];
        match binding.born {
            0 => binding.born = sequence,
            _ => self.repeated_bytes += definition.len(),
        }
    }

    /// A report has confirmed frame `sequence`, which defined `number`.
    pub fn on_confirmed(&mut self, number: u32, sequence: u64) {
        let Some(&flow) = self.owners.get(number as usize) else { return };
        if self.bindings[flow.0 as usize].number() == Some(number)
            && self.is_unchanged_since(flow, sequence)
        {
            self.bindings[flow.0 as usize].numbering = Numbering::Confirmed;
        }
    }

    pub fn on_report_end(&mut self) {
        self.repeated_bytes = 0;
    }

    /// The peer has forgotten every definition.
    pub fn on_forgotten(&mut self) {
        let known = self.bindings.iter_mut().filter(|it| it.numbering == Numbering::Confirmed);
        known.for_each(|binding| binding.numbering = Numbering::Unconfirmed);
    }

    /// Keeps to numbers below `limit` from now on.
    pub fn restrict(&mut self, limit: u32) {
        self.limit = limit as usize;
        if self.owners.len() > self.limit {
            self.owners.truncate(self.limit);
            self.free.retain(|&number| number < limit);
            let beyond = self.bindings.iter_mut().filter(|it| it.number() >= Some(limit));
            beyond.for_each(|binding| *binding = Binding::default());
        }
    }

    #[cold]
    fn renumber(&mut self, flow: FlowId, sequence: u64) -> Option<()> {
        let number = self.unused_number().or_else(|| self.take_number(sequence))?;
        self.bind(flow, number);
        Some(())
    }

    fn unused_number(&mut self) -> Option<u32> {
        self.free.pop().or((self.owners.len() < self.limit).then_some(self.owners.len() as u32))
    }

    /// Takes a number from a flow that frame `sequence` has not used, by the clock algorithm.
    fn take_number(&mut self, sequence: u64) -> Option<u32> {
        (0..2 * self.limit).find_map(|_| {
            let number = self.cursor % self.limit;
            self.cursor = number + 1;
            let binding = &mut self.bindings[self.owners[number].0 as usize];
            let is_idle = !std::mem::take(&mut binding.is_recent) && binding.used_in != sequence;
            is_idle.then(|| {
                *binding = Binding::default();
                number as u32
            })
        })
    }

    fn bind(&mut self, flow: FlowId, number: u32) {
        match self.owners.get_mut(number as usize) {
            Some(owner) => *owner = flow,
            None => self.owners.push(flow),
        }
        let (numbering, tag) = (Numbering::Unconfirmed, tag::FIRST_FLOW as u32 + number);
        self.bindings[flow.0 as usize] = Binding { numbering, tag, ..Binding::default() };
    }
}

impl Binding {
    fn number(&self) -> Option<u32> {
        self.tag.checked_sub(tag::FIRST_FLOW as u32)
    }
}
