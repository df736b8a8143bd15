//! Sending again what a restarted hub did not take.
//!
//! Such a hub answers each frame with Unknown, so that copy of the frame was not delivered. A node that
//! calls its peer keeps a copy of its latest packets until a report settles them. Unknown is not
//! authenticated, so the packets return to their lanes only once a handshake has shown the restart.

use std::collections::VecDeque;

use super::Sender;
use crate::aggregate::{Entry, Front, Lane, Queue};
use crate::engine::shared::Shared;
use crate::engine::stats::DropReason;

/// The most that is kept. The bytes are what 256 kbit/s sends in three seconds.
const MOST_BYTES: usize = 96 << 10;
const MOST_PACKETS: usize = 2048;
const MOST_FRAMES: usize = 512;
/// Past this many frames, or packets in one, all room is taken at once, so that a busy link does not allocate later.
const FEW_FRAMES: usize = 8;

struct KeptFrame {
    sequence: u64,
    /// The packets that ended in it.
    packets: Front,
    /// The flow table's generation when the frame left. A later flow may have reused an id.
    flow_generation: u64,
    is_refused: bool,
}

/// The latest frames that no report has settled, oldest first.
#[derive(Default)]
pub struct Unsettled {
    frames: VecDeque<KeptFrame>,
    entries: VecDeque<Entry>,
    bodies: VecDeque<u8>,
}

impl Unsettled {
    /// Keeps the `packets` at the front of a queue, which have left in frame `sequence`.
    pub fn keep(&mut self, sequence: u64, queue: &Queue, packets: Front, flow_generation: u64) {
        while !self.frames.is_empty()
            && (self.frames.len() == MOST_FRAMES
                || self.entries.len() + packets.count > MOST_PACKETS
                || self.bodies.len() + packets.body_bytes > MOST_BYTES)
        {
            self.forget_oldest();
        }
        if self.frames.len() == FEW_FRAMES || packets.count > FEW_FRAMES {
            self.frames.reserve_exact(MOST_FRAMES - self.frames.len());
            self.entries.reserve_exact(MOST_PACKETS.saturating_sub(self.entries.len()));
            self.bodies.reserve_exact(MOST_BYTES.saturating_sub(self.bodies.len()));
        }
        self.entries.extend(&queue.entries()[..packets.count]);
        self.bodies.extend(&queue.bodies()[..packets.body_bytes]);
        self.frames.push_back(KeptFrame { sequence, packets, flow_generation, is_refused: false });
    }

    pub fn on_settled(&mut self, up_to: u64) {
        while self.frames.front().is_some_and(|frame| frame.sequence <= up_to) {
            self.forget_oldest();
        }
    }

    pub fn on_refused(&mut self, sequence: u64) {
        if let Ok(at) = self.frames.binary_search_by_key(&sequence, |frame| frame.sequence) {
            self.frames[at].is_refused = true;
        }
    }

    fn forget_oldest(&mut self) {
        if let Some(KeptFrame { packets, .. }) = self.frames.pop_front() {
            self.entries.drain(..packets.count);
            self.bodies.drain(..packets.body_bytes);
        }
    }
}

impl Sender {
    /// The peer has answered frame `sequence` with Unknown.
    pub fn on_refused(&mut self, sequence: u64) {
        self.unsettled.on_refused(sequence);
    }

    /// The waiting packets that have been counted as sent.
    #[cfg(test)]
    pub fn resending(&self) -> u64 {
        self.lanes.iter().map(|lane| lane.queue().resent() as u64).sum()
    }

    /// Puts the packets of refused frames back into their lanes, and says how many.
    pub(super) fn resend_refused(&mut self, shared: &mut Shared) -> u32 {
        let Unsettled { frames, mut entries, mut bodies } = std::mem::take(&mut self.unsettled);
        let (mut entries, mut bodies) =
            (entries.make_contiguous().iter(), &*bodies.make_contiguous());
        let mut refused = Vec::new();
        for KeptFrame { packets, flow_generation, is_refused, .. } in frames {
            for &entry in entries.by_ref().take(packets.count) {
                let body;
                (body, bodies) = bodies.split_at(entry.body_len());
                if is_refused && self.flows.is_open_since(entry.flow(), flow_generation) {
                    refused.push((entry, body));
                }
            }
        }
        self.requeue(shared, &refused);
        refused.len() as u32
    }

    /// Puts packets that have been counted as sent ahead of those that wait.
    pub(super) fn requeue(&mut self, shared: &mut Shared, packets: &[(Entry, &[u8])]) {
        let mut by_class = vec![Vec::new(); self.lanes.len()];
        for &(entry, body) in packets {
            by_class[self.flows.get(entry.flow()).class_of(&shared.classes, body)]
                .push((entry, body));
            self.flows.hold(entry.flow());
            shared.queued += 1;
        }
        for (class, packets) in by_class.iter().enumerate().filter(|(_, it)| !it.is_empty()) {
            self.lanes[class].requeue(packets);
            let if_overfull = |lane: &mut Lane| lane.is_overfull().then(|| lane.drop_oldest())?;
            self.drop_while(shared, class, DropReason::BufferFull, if_overfull);
        }
    }
}
