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
/// A receiver keeps two generations, so a frame may be as late as a generation lasts. That time
/// doubles too.
const FIRST_LIFETIME: Duration = Duration::from_millis(100);
const LONGEST_LIFETIME: Duration = Duration::from_secs(2);

/// A generation, and what has happened since it came into use.
#[derive(Default)]
struct Generation {
    /// 0 and `None` for the untrained model.
    number: u8,
    model: Option<Model>,
    /// How many came before it.
    ancestors: u32,
    since: Time,
    /// The last frame that was coded with an earlier one.
    follows_frame: u64,
}

impl Generation {
    /// Whether the peer may drop the generation before this one, as it does for the next.
    fn may_be_replaced(&self, now: Time, oldest_repairable: u64) -> bool {
        let lifetime = (FIRST_LIFETIME * (1 << self.ancestors.min(16))).min(LONGEST_LIFETIME);
        self.ancestors == 0
            || now >= self.since + lifetime && oldest_repairable > self.follows_frame
    }
}

#[derive(Default)]
pub struct ModelEncoder {
    /// The size of the model and the bytes a second that both ends allow, if they allow any.
    terms: Option<(Size, u32)>,
    budget: Budget,
    generation: Generation,
    samples: Samples,
    last_frame: u64,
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
    pub fn propose(
        &mut self,
        now: Time,
        sequence: u64,
        oldest_repairable: u64,
        asks_anyway: bool,
    ) -> Option<Proposal> {
        let (size, rate) = self.terms.filter(|_| self.proposed_in.is_none())?;
        let Generation { number, ancestors, .. } = self.generation;
        let interval = (FIRST_INTERVAL << ancestors.min(16)).min(LONGEST_INTERVAL);
        let is_worth_a_report = ancestors == 0 || self.unproposed_bytes >= interval;
        let oldest = sequence - u64::from(u8::MAX);
        let is_sample_expiring =
            self.unproposed_bytes > 0 && self.samples.first().is_some_and(|first| first <= oldest);
        let is_due = is_worth_a_report || is_sample_expiring || asks_anyway;
        if !is_due || !self.generation.may_be_replaced(now, oldest_repairable) {
            return None;
        }
        self.samples.remove_before(oldest);
        let first = self.samples.first()?;
        self.proposed.copy_from(&self.samples, first, sequence, Samples::limit(size))?;
        self.budget.charge(now, 0, rate);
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
            follows_frame: self.last_frame,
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
        let Job { now, sequence, records, room, backoff, .. } = job;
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
        let saved_enough = frame.len() + 1 + taken / LEAST_SAVING < taken;
        if saved_enough {
            backoff.on_success();
        } else if self.generation.ancestors > 0 || frame.len() > room.len() {
            backoff.on_failure();
        }
        if frame.len() > room.len() {
            return Coded::plain(records, room);
        }
        if saved_enough || self.generation.ancestors < TRIAL_GENERATIONS {
            self.unproposed_bytes += frame.bytes.len();
        }
        self.last_frame = sequence;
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
