//! The receiving end: finding the generation that a frame names, and building the next one.

use super::Workspace;
use super::budget::Budget;
use super::samples::Samples;
use crate::codec::model::{Model, Size};
use crate::time::Time;
use crate::wire::{ModelOffer, Modelled, Proposal, Report};

/// Which frames mean a generation when they name its number. Numbers are reused, so the frame's
/// sequence number decides too.
#[derive(Clone, Copy)]
struct GenerationId {
    number: u8,
    /// The frame that proposed it.
    proposed_in: u64,
    /// The first later frame that proposed to start again from the untrained model.
    abandoned_in: u64,
}

impl GenerationId {
    fn matches(self, number: u8, frame: u64) -> bool {
        self.number == number && self.proposed_in < frame && frame < self.abandoned_in
    }
}

struct Generation {
    id: GenerationId,
    model: Model,
}

/// A proposal that has been reported on. Whether the report arrived shows only when a frame names it.
#[derive(Clone, Copy)]
struct Pending {
    id: GenerationId,
    /// The size of a new model, or `None` to go on from the current generation.
    new_size: Option<Size>,
    report: Report,
}

/// A proposal, the frame that held it, and the report that is about to answer that frame.
#[derive(Clone, Copy)]
pub struct Proposed {
    pub sequence: u64,
    pub proposal: Proposal,
    pub report: Report,
}

#[derive(Default)]
pub struct ModelDecoder {
    budget: Budget,
    current: Option<Generation>,
    /// For frames that were overtaken by a change of generation.
    previous: Option<Generation>,
    samples: Samples,
    pending: Option<Pending>,
    proposed: Samples,
    /// The latest frame with a proposal.
    last_proposal: u64,
}

impl ModelDecoder {
    pub fn for_next_epoch(&self) -> Self {
        Self { budget: self.budget, ..Self::default() }
    }

    /// Writes the records of frame `sequence` to `out`. A frame that cannot be decoded, or that is
    /// past what the peer was `offered`, changes nothing but the budget.
    pub fn decode(
        &mut self,
        now: Time,
        offered: ModelOffer,
        work: &mut Workspace,
        sequence: u64,
        frame: Modelled,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let size =
            Size::new(offered.size).filter(|_| self.budget.allows_receiving(now, offered.rate))?;
        out.clear();
        match frame.generation {
            None => {
                out.extend_from_slice(frame.bytes);
                self.budget.charge(now, out.len(), offered.rate);
            }
            Some(number) => {
                let is_new = self.train_pending_if_named(now, offered, work, number, sequence);
                let mut known = self.current.iter().chain(&self.previous);
                work.copy.copy_from(match number {
                    0 => &work.untrained,
                    _ if is_new => &work.next,
                    _ => &known.find(|it| it.id.matches(number, sequence))?.model,
                });
                let decoded = work.copy.decode(sequence, frame.bytes, out);
                self.budget.charge(now, out.len(), offered.rate);
                decoded?;
                if is_new {
                    self.adopt(&work.next);
                }
            }
        }
        self.samples.add(sequence, out, 2 * Samples::limit(size));
        Some(())
    }

    /// Makes a proposal the pending generation. It fails if that could not be built, and the report
    /// must then stay unsent.
    pub fn accept_proposal(
        &mut self,
        now: Time,
        offered: ModelOffer,
        work: &mut Workspace,
        Proposed { sequence, proposal, report }: Proposed,
    ) -> Option<()> {
        let Proposal { base, size, age } = proposal;
        let (size, first) =
            (Size::new(size).filter(|_| size <= offered.size)?, sequence - u64::from(age));
        if sequence < self.last_proposal || !self.budget.allows_receiving(now, offered.rate) {
            return None;
        }
        self.budget.charge(now, 0, offered.rate);
        if self.train_pending_if_named(now, offered, work, base, sequence) {
            self.adopt(&work.next);
        }
        let is_base = |it: &Generation| it.id.matches(base, sequence) && it.model.size() == size;
        let has_base = base == 0 || self.current.as_ref().is_some_and(is_base);
        if !has_base || !self.samples.is_whole_from(first) {
            return None;
        }
        self.proposed.copy_from(&self.samples, first, sequence, Samples::limit(size))?;
        if base == 0 {
            for Generation { id, .. } in self.current.iter_mut().chain(&mut self.previous) {
                id.abandoned_in = id.abandoned_in.min(sequence);
            }
        }
        let number = Modelled::generation_after(base);
        let id = GenerationId { number, proposed_in: sequence, abandoned_in: u64::MAX };
        self.pending = Some(Pending { id, new_size: (base == 0).then_some(size), report });
        self.last_proposal = sequence;
        Some(())
    }

    /// If `frame` names the pending generation by `number`, trains that in the workspace.
    fn train_pending_if_named(
        &mut self,
        now: Time,
        offered: ModelOffer,
        work: &mut Workspace,
        number: u8,
        frame: u64,
    ) -> bool {
        let Some(pending) = self.pending.filter(|it| it.id.matches(number, frame)) else {
            return false;
        };
        match (pending.new_size, &self.current) {
            (Some(size), _) => work.next = Model::new(size),
            (None, Some(current)) => work.next.copy_from(&current.model),
            (None, None) => return false,
        }
        let asked = pending.id.proposed_in;
        let bytes = self.proposed.train(&mut work.next, asked, &pending.report, &mut work.record);
        self.budget.charge(now, bytes, offered.rate);
        true
    }

    /// Makes the pending generation, which has been built, the current one.
    fn adopt(&mut self, built: &Model) {
        let Some(Pending { id, .. }) = self.pending.take() else { return };
        let spare = self.previous.take().map(|it| it.model).filter(|it| it.size() == built.size());
        let mut model = spare.unwrap_or_else(|| Model::new(built.size()));
        model.copy_from(built);
        self.previous = self.current.replace(Generation { id, model });
        self.samples.remove_before(id.proposed_in + 1);
    }
}
