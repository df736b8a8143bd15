//! The numbers that stand for flows on a link.
//!
//! The sender puts a flow's definition into every frame that uses the flow, until a report
//! confirms one of those frames. So no frame depends on another that may have been lost. Each
//! definition says from which frame on it holds, so a number can pass to another flow between any
//! two frames, and a late frame is still never read with the newer meaning.

use crate::link::Item;
use crate::wire::{number, tag};

/// The sender's own name for a flow, which never crosses the link.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct FlowId(pub u32);

#[derive(Clone, Copy, Default, PartialEq)]
enum Numbering {
    #[default]
    None,
    /// The peer may not know the number.
    Unconfirmed,
    /// The same, but the frame that is being packed has the definition.
    Defined,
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
    is_tcp: bool,
    /// The first frame that defined it, or 0, and the latest frame that used it.
    born: u64,
    used_in: u64,
}

/// How a frame refers to a flow.
#[derive(Clone, Copy)]
pub struct Reference {
    pub tag: usize,
    /// The frame since which the tag has had this meaning.
    pub born: u64,
    /// The frame must first have the flow's definition.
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
    /// The flows that the frame which is being packed defines, with each definition's length.
    defined: Vec<(FlowId, usize)>,
    /// The bytes spent on repeating definitions since the last report.
    repeated_bytes: usize,
}

impl FlowNumbers {
    pub fn new(limit: u32) -> Self {
        let (bindings, owners, free, defined) = Default::default();
        Self {
            bindings,
            owners,
            free,
            limit: limit as usize,
            cursor: 0,
            defined,
            repeated_bytes: 0,
        }
    }

    pub fn repeated_bytes(&self) -> usize {
        self.repeated_bytes
    }

    /// Makes `flow` the name of a new flow, and returns the length that its tag is likely to have.
    pub fn open(&mut self, flow: FlowId, travels_whole: bool, is_tcp: bool) -> usize {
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
        } else if is_tcp {
            // It gets a number only if the peer takes compressed headers, and until then counts as whole.
            self.bindings[at].is_tcp = true;
            return number::len(tag::WHOLE);
        } else if let Some(number) = self.unused_number() {
            self.bind(flow, number);
        } else {
            return number::len(tag::FIRST_FLOW + self.limit - 1);
        }
        number::len(self.bindings[at].tag as usize)
    }

    /// The tag by which frame `sequence` refers to a flow, if it needs no definition and has
    /// no TCP headers to compress.
    #[inline]
    pub fn known_tag(&mut self, flow: FlowId, sequence: u64) -> Option<usize> {
        let binding = &mut self.bindings[flow.0 as usize];
        let is_known = matches!(binding.numbering, Numbering::Whole | Numbering::Confirmed);
        (is_known && !binding.is_tcp).then(|| {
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
        (binding.used_in, binding.is_recent) = (sequence, true);
        let needs_definition = binding.numbering == Numbering::Unconfirmed;
        if needs_definition && sequence - binding.born > number::MAX as u64 {
            // A definition could not say how old it is, so the flow is born again.
            binding.born = 0;
        }
        let born = if binding.born == 0 { sequence } else { binding.born };
        Some(Reference { tag: binding.tag as usize, born, needs_definition })
    }

    pub fn is_tcp(&self, flow: FlowId) -> bool {
        self.bindings[flow.0 as usize].is_tcp
    }

    /// Whether the flow has had its present tag ever since frame `sequence`.
    pub fn is_unchanged_since(&self, flow: FlowId, sequence: u64) -> bool {
        let binding = &self.bindings[flow.0 as usize];
        binding.numbering == Numbering::Whole || (1..=sequence).contains(&binding.born)
    }

    /// Notes that the frame which is being packed has a flow's definition, of `len` bytes.
    pub fn on_defined(&mut self, flow: FlowId, len: usize) {
        self.bindings[flow.0 as usize].numbering = Numbering::Defined;
        self.defined.push((flow, len));
    }

    /// The frame is to be packed again.
    #[inline]
    pub fn undo(&mut self) {
        for (flow, _) in self.defined.drain(..) {
            self.bindings[flow.0 as usize].numbering = Numbering::Unconfirmed;
        }
    }

    /// The frame leaves as `sequence`. Each of its definitions is given to `note`.
    #[inline]
    pub fn commit(&mut self, sequence: u64, mut note: impl FnMut(Item)) {
        for &(flow, len) in &self.defined {
            let binding = &mut self.bindings[flow.0 as usize];
            match binding.born {
                0 => binding.born = sequence,
                _ => self.repeated_bytes += len,
            }
            note(Item::Definition { number: binding.tag - tag::FIRST_FLOW as u32 });
        }
        self.undo();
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
            beyond.for_each(|binding| binding.unbind());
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
                binding.unbind();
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
        let binding = &mut self.bindings[flow.0 as usize];
        *binding = Binding { numbering, tag, is_tcp: binding.is_tcp, ..Binding::default() };
    }
}

impl Binding {
    fn unbind(&mut self) {
        *self = Self { is_tcp: self.is_tcp, ..Self::default() };
    }

    fn number(&self) -> Option<u32> {
        self.tag.checked_sub(tag::FIRST_FLOW as u32)
    }
}
