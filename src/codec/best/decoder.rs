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
struct Name {
    number: u8,
    /// The frame that proposed it, and the first after that to start again from the untrained model.
    proposed_in: u64,
    abandoned_in: u64,
}

impl Name {
    fn is_meant_by(self, number: u8, frame: u64) -> bool {
        self.number == number && self.proposed_in < frame && frame < self.abandoned_in
    }
}

struct Generation {
    name: Name,
    model: Model,
}

/// A proposal that has been reported on. Whether the report arrived shows only when a frame names it.
#[derive(Clone, Copy)]
struct Pending {
    name: Name,
    /// The size of a new model, or `None` to go on from the current generation.
    new_size: Option<Size>,
    report: Report,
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
    /// Writes the records of frame `sequence` to `out`. A frame that cannot be decoded, or that is
    /// past what the peer was `offered`, changes nothing but the budget.
    pub fn decode(
        &mut self,
        (now, offered): (Time, ModelOffer),
        work: &mut Workspace,
        sequence: u64,
        frame: Modelled,
        out: &mut Vec<u8>,
    ) -> Option<()> {
        let size =
            Size::new(offered.size).filter(|_| self.budget.allows_receiving(now, offered.rate))?;
        out.clear();
        match frame.generation {
            None => out.extend_from_slice(frame.bytes),
            Some(number) => {
                let is_new = self.build_if_meant((now, offered), work, number, sequence);
                let mut known = self.current.iter().chain(&self.previous);
                work.copy.copy_from(match number {
                    0 => &work.untrained,
                    _ if is_new => &work.next,
                    _ => &known.find(|it| it.name.is_meant_by(number, sequence))?.model,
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

    /// Notes the proposal in frame `sequence`, which the `report` is about to answer. It fails if
    /// the generation could not be built, and the report must then stay unsent.
    pub fn on_proposal(
        &mut self,
        (now, offered): (Time, ModelOffer),
        work: &mut Workspace,
        (sequence, proposal): (u64, Proposal),
        report: Report,
    ) -> Option<()> {
        let Proposal { base, size, age } = proposal;
        let (size, first) =
            (Size::new(size).filter(|_| size <= offered.size)?, sequence - u64::from(age));
        if sequence < self.last_proposal || !self.budget.allows_receiving(now, offered.rate) {
            return None;
        }
        if self.build_if_meant((now, offered), work, base, sequence) {
            self.adopt(&work.next);
        }
        let has_base = base == 0 || self.current.as_ref()?.name.is_meant_by(base, sequence);
        if !has_base || !self.samples.is_whole_from(first) {
            return None;
        }
        self.proposed.copy_from(&self.samples, first, sequence, Samples::limit(size))?;
        if base == 0 {
            for Generation { name, .. } in self.current.iter_mut().chain(&mut self.previous) {
                name.abandoned_in = name.abandoned_in.min(sequence);
            }
        }
        let number = Modelled::generation_after(base);
        let name = Name { number, proposed_in: sequence, abandoned_in: u64::MAX };
        self.pending = Some(Pending { name, new_size: (base == 0).then_some(size), report });
        self.last_proposal = sequence;
        Some(())
    }

    /// If `frame` means the pending generation by `number`, trains that in the workspace.
    fn build_if_meant(
        &mut self,
        (now, offered): (Time, ModelOffer),
        work: &mut Workspace,
        number: u8,
        frame: u64,
    ) -> bool {
        let Some(pending) = self.pending.filter(|it| it.name.is_meant_by(number, frame)) else {
            return false;
        };
        match (pending.new_size, &self.current) {
            (Some(size), _) => work.next = Model::new(size),
            (None, Some(current)) => work.next.copy_from(&current.model),
            (None, None) => return false,
        }
        let asked = pending.name.proposed_in;
        let bytes = self.proposed.train(&mut work.next, asked, &pending.report, &mut work.record);
        self.budget.charge(now, bytes, offered.rate);
        true
    }

    /// Makes the pending generation, which has been built, the current one.
    fn adopt(&mut self, built: &Model) {
        let Some(Pending { name, .. }) = self.pending.take() else { return };
        let spare = self.previous.take().map(|it| it.model).filter(|it| it.size() == built.size());
        let mut model = spare.unwrap_or_else(|| Model::new(built.size()));
        model.copy_from(built);
        self.previous = self.current.replace(Generation { name, model });
        self.samples.remove_before(name.proposed_in + 1);
    }
}
