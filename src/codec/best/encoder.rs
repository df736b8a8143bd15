//! The sending end: coding frames, and deciding when a new generation is worth its report.

use std::time::Duration;

use super::budget::Budget;
use super::samples::Samples;
use crate::codec::model::{Model, Size};
use crate::codec::{Coded, Encoder, Job, Method, Scratch, TooLong};
use crate::time::Time;
use crate::wire::{ModelOffer, Modelled, Proposal, Report};

/// A generation is proposed once so many coded bytes have been sent with the last one. The number
/// doubles with each generation, since a young model has most to learn.
const FIRST_INTERVAL: usize = 40;
const LONGEST_INTERVAL: usize = 1280;
/// A frame is worth the model's time if it shrinks by more than a byte and one part in this many.
const LEAST_SAVING: usize = 128;
/// Frames that were not worth it count only towards so many generations.
const TRIAL_GENERATIONS: u32 = 3;
/// A trained generation stays in use at least this long, so that late frames still find theirs.
const LEAST_AGE: Duration = Duration::from_millis(100);

/// A generation, and what has happened since it came into use.
#[derive(Default)]
struct Generation {
    /// 0 and `None` for the untrained model.
    number: u8,
    model: Option<Model>,
    /// How many came before it.
    ancestors: u32,
    since: Time,
}

#[derive(Default)]
pub struct ModelEncoder {
    /// The size of the model and the bytes a second that both ends allow, if they allow any.
    terms: Option<(Size, u32)>,
    budget: Budget,
    generation: Generation,
    samples: Samples,
    /// The coded bytes since the last proposal.
    unproposed_bytes: usize,
    /// The frame whose proposal awaits a report, and the samples that it proposed.
    proposed_in: Option<u64>,
    proposed: Samples,
}

impl ModelEncoder {
    /// Keeps to what both ends allow from now on.
    pub fn set_terms(&mut self, ours: ModelOffer, theirs: ModelOffer) {
        let rate = ours.rate.min(theirs.rate);
        let terms =
            Size::new(ours.size.min(theirs.size)).filter(|_| rate > 0).map(|size| (size, rate));
        if terms.map(|(size, _)| size) != self.terms.map(|(size, _)| size) {
            self.on_forgotten();
        }
        self.terms = terms;
    }

    pub fn is_accepted(&self) -> bool {
        self.terms.is_some()
    }

    pub fn is_within_budget(&self, now: Time) -> bool {
        self.terms.is_some_and(|(_, rate)| self.budget.allows_sending(now, rate))
    }

    /// The proposal for frame `sequence`, if one is worth a report, or the frame `asks_anyway`.
    pub fn propose(&mut self, now: Time, sequence: u64, asks_anyway: bool) -> Option<Proposal> {
        let (size, _) = self.terms.filter(|_| self.proposed_in.is_none())?;
        let Generation { number, ancestors, since, .. } = self.generation;
        let interval = (FIRST_INTERVAL << ancestors.min(16)).min(LONGEST_INTERVAL);
        let is_worth = ancestors == 0 || self.unproposed_bytes >= interval;
        let oldest = sequence - u64::from(u8::MAX);
        let is_full = self.samples.first().is_some_and(|first| first <= oldest);
        if !(is_worth || is_full && self.unproposed_bytes > 0 || asks_anyway)
            || ancestors > 0 && now < since + LEAST_AGE
        {
            return None;
        }
        self.samples.remove_before(oldest);
        let first = self.samples.first()?;
        self.proposed.copy_from(&self.samples, first, sequence, Samples::limit(size))?;
        (self.proposed_in, self.unproposed_bytes) = (Some(sequence), 0);
        Some(Proposal { base: number, size: size.log(), age: (sequence - first) as u8 })
    }

    /// Trains, if the `report` is on the frame that proposed. A report on a later frame ends the
    /// wait too, and the samples are proposed again.
    pub fn on_report(&mut self, now: Time, scratch: &mut Scratch, asked: u64, report: &Report) {
        let answered = self.proposed_in.take_if(|frame| *frame <= asked);
        let Some((size, rate)) = self.terms.filter(|_| answered == Some(asked)) else { return };
        let Generation { number, model, ancestors, .. } = std::mem::take(&mut self.generation);
        let mut model = model.unwrap_or_else(|| Model::new(size));
        let bytes = self.proposed.train(&mut model, asked, report, &mut scratch.models().record);
        self.budget.charge(now, bytes, rate);
        self.samples.remove_before(asked + 1);
        self.generation = Generation {
            number: Modelled::generation_after(number),
            model: Some(model),
            ancestors: ancestors.saturating_add(1),
            since: now,
        };
    }

    /// The peer has forgotten the model.
    pub fn on_forgotten(&mut self) {
        *self =
            Self { terms: self.terms, budget: std::mem::take(&mut self.budget), ..Self::default() };
    }
}

impl Encoder for ModelEncoder {
    fn encode(&mut self, scratch: &mut Scratch, job: Job) -> Result<Coded, TooLong> {
        let Job { now, sequence, records, room, backoff } = job;
        let Some((size, rate)) = self.terms.filter(|_| !backoff.skips()) else {
            return Coded::plain(records, room);
        };
        let work = scratch.models();
        work.copy.copy_from(self.generation.model.as_ref().unwrap_or(&work.untrained));
        let buffers = (&mut work.coded, &mut work.record);
        let taken = work.copy.encode(sequence, records, room.len() - Modelled::OVERHEAD, buffers);
        self.budget.charge(now, taken.unwrap_or(records.len()), rate);

        let shrunk = taken.filter(|&taken| work.coded.len() < taken);
        let (frame, taken) = match shrunk {
            Some(taken) => {
                (Modelled { generation: Some(self.generation.number), bytes: &work.coded }, taken)
            }
            // Small frames shrink only once the model has seen some, so they are samples all the same.
            None => (Modelled { generation: None, bytes: records }, records.len()),
        };
        let has_paid = frame.len() + 1 + taken / LEAST_SAVING < taken;
        if has_paid {
            backoff.on_success();
        } else if self.generation.ancestors > 0 || frame.len() > room.len() {
            backoff.on_failure();
        }
        if frame.len() > room.len() {
            return Coded::plain(records, room);
        }
        if has_paid || self.generation.ancestors < TRIAL_GENERATIONS {
            self.unproposed_bytes += frame.bytes.len();
        }
        self.samples.add(sequence, &records[..taken], Samples::limit(size));
        frame.put(&mut &mut *room);
        Ok(Coded {
            len: frame.len(),
            taken,
            method: Method::Model,
            item: None,
            wants_report: false,
        })
    }
}
