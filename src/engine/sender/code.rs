//! Filling a frame after coding: the packer is given more than the path has room for, as much as
//! the lane's last frames suggest will fit, and gives back whatever does not.

use super::pack::{Packed, Packer};
use super::{LaneState, Sender, Source};
use crate::aggregate::{Compress, Cut, Queue};
use crate::codec::{Coded, CodingBackoff, Encoder, Job};
use crate::engine::shared::Shared;
use crate::link::Link;
use crate::time::Time;
use crate::wire::{MAX_MESSAGE, Proposal, Record, Records};

/// How a lane's frames are coded.
#[derive(Default)]
pub struct Coding {
    /// Its compression channel, if the class compresses and the peer accepts that.
    pub channel: Option<u8>,
    /// The class has `compress: best`, and the peer accepts that.
    pub uses_model: bool,
    pub backoff: CodingBackoff,
    ratio: Option<Ratio>,
}

/// What coding leaves of the lane's record bytes, in 4,096ths. It is smoothed as RFC 6298 smooths a
/// round trip.
#[derive(Clone, Copy)]
struct Ratio {
    mean: usize,
    deviation: usize,
}

const WHOLE: usize = 4096;

impl Coding {
    /// The record bytes that are very likely to fit `room` once they are coded.
    #[inline]
    pub fn capacity(&self, room: usize) -> usize {
        let Some(Ratio { mean, deviation }) = self.ratio else { return room };
        let most = (mean + 2 * deviation + mean / 32).max(1);
        (room * WHOLE / most).clamp(room, MAX_MESSAGE)
    }

    /// Small frames are left out, since they shrink less than full ones.
    #[inline]
    fn observe(&mut self, record_bytes: usize, coded_len: usize, room: usize) {
        if record_bytes < room / 2 || self.ratio.is_none() && coded_len >= record_bytes {
            return;
        }
        let sample = (coded_len * WHOLE / record_bytes).min(WHOLE);
        let first = Ratio { mean: sample, deviation: sample / 8 };
        self.ratio = Some(self.ratio.map_or(first, |Ratio { mean, deviation }| Ratio {
            mean: (3 * mean + sample) / 4,
            deviation: (3 * deviation + mean.abs_diff(sample)) / 4,
        }));
    }
}

/// The plaintext of a frame, at the start of its room.
pub struct Plaintext {
    pub packed: Packed,
    pub coded: Coded,
    /// The class has `compress: best`, but the model was not accepted or had used up its budget.
    pub fell_back: bool,
}

/// A frame that is packed and coded, more than once if it does not fit.
struct Draft<'a, 'p> {
    now: Time,
    packer: &'a mut Packer<'p>,
    queue: &'a Queue,
    cut: Cut,
    coding: &'a mut Coding,
    encoder: &'a mut dyn Encoder,
}

impl Draft<'_, '_> {
    /// Packs as much as the lane's last frames suggest will fit. Failing that, it packs what the
    /// encoder suggests, and then only what fits uncoded.
    fn fit_into(self, room: &mut [u8], shared: &mut Shared) -> (Packed, Coded) {
        let Self { now, packer, queue, cut, coding, encoder } = self;
        let Packer { sequence, oldest_repairable, .. } = *packer;
        let Shared { codec, packed: buffer, .. } = shared;
        buffer.resize(MAX_MESSAGE, 0);
        let mut limit = if cut.fill { room.len() } else { coding.capacity(room.len()) };
        let mut is_first_try = true;
        let (packed, coded) = loop {
            let packed = packer.pack(queue, &cut, &mut buffer[..limit]);
            let (records, backoff) = (&buffer[..packed.len], &mut coding.backoff);
            let job = Job { now, sequence, oldest_repairable, records, room, backoff };
            match encoder.encode(codec, job) {
                Ok(coded) => break (packed, coded),
                Err(too_long) if is_first_try => limit = too_long.fitting.max(room.len()),
                Err(_) => limit = room.len(),
            }
            is_first_try = false;
        };
        if coded.taken == packed.len {
            return (Packed { filled: packed.filled || !is_first_try, ..packed }, coded);
        }
        // The encoder stopped early, so the packer must forget the packets that it left out.
        let cut = Cut { most: count_packets(&buffer[..coded.taken]), ..cut };
        let packed = packer.pack(queue, &cut, &mut buffer[..limit]);
        debug_assert_eq!(packed.len, coded.taken);
        (Packed { filled: true, ..packed }, coded)
    }
}

impl Sender {
    /// The oldest frame that parity may yet rebuild, which is the next one if no group is open.
    fn oldest_repairable(&self, link: &Link) -> u64 {
        let oldest = self.states.iter().filter_map(|state| state.protector.oldest_frame()).min();
        oldest.unwrap_or(link.next_sequence())
    }

    /// Packs and codes what `cut` takes from one of a class's queues into `room`.
    pub(super) fn pack_and_code(
        &mut self,
        now: Time,
        shared: &mut Shared,
        link: &mut Link,
        (class, source): (usize, Source),
        cut: Cut,
        room: &mut [u8],
    ) -> Plaintext {
        let (sequence, oldest_repairable) = (link.next_sequence(), self.oldest_repairable(link));
        let LaneState { coding, reliable, .. } = &mut self.states[class];
        let queue = source.queue(&self.lanes[class], reliable.as_deref());
        let tcp = self.accepts.tcp_headers.then_some(&mut self.tcp);
        let (flows, numbers) = (&self.flows, &mut self.flow_numbers);
        let mut packer = Packer { flows, numbers, tcp, sequence, oldest_repairable };
        let uses_model = coding.uses_model && self.encoders.model.is_within_budget(now);
        let encoder: Option<&mut dyn Encoder> = match (uses_model, coding.channel) {
            (true, _) => Some(&mut self.encoders.model),
            (false, Some(channel)) => Some(self.encoders.channel(channel)),
            (false, None) => None,
        };
        let (packed, coded) = match encoder {
            None => {
                let packed = packer.pack(queue, &cut, room);
                (packed, Coded::unchanged(packed.len))
            }
            Some(encoder) => {
                let frame = Draft { now, packer: &mut packer, queue, cut, coding, encoder };
                frame.fit_into(room, shared)
            }
        };
        packer.commit(|item| link.note(item));
        coded.item.clone().into_iter().for_each(|item| link.note(item));
        coding.backoff.on_frame_sent();
        coding.observe(packed.record_bytes, coded.len, room.len());
        let fell_back = !uses_model && shared.classes[class].compress == Compress::Best;
        Plaintext { packed, coded, fell_back }
    }

    /// The proposal that the next frame of a class is to make, if one is due.
    pub(super) fn proposal(&mut self, now: Time, link: &Link, class: usize) -> Option<Proposal> {
        if !self.states[class].coding.uses_model {
            return None;
        }
        let (sequence, oldest) = (link.next_sequence(), self.oldest_repairable(link));
        self.encoders.model.propose(now, sequence, oldest, link.is_ask_due(now))
    }
}

/// In records that end with a whole packet, or with the last piece of one.
fn count_packets(records: &[u8]) -> usize {
    Records(records).filter(|record| !matches!(record, Record::Define(_))).count()
}
