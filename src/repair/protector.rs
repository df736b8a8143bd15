//! One lane's repair groups: which frames share a group, and when its parity leaves.
//!
//! Losses come in bursts. So a group's parity frames leave apart from its members and from each
//! other, and a lane whose groups fill quickly deals its frames to several groups in turn.

use std::collections::VecDeque;
use std::time::Duration;

use super::group::{Group, ParityEncoder};
use crate::aggregate::Repair;
use crate::link::WINDOW;
use crate::time::Time;

/// The most groups that are filled in turn.
const MOST_INTERLEAVED: usize = 4;
/// The longest pause before each parity frame of a group.
const LONGEST_GAP: Duration = Duration::from_millis(250);
/// A rebuilt frame must still be within the peer's replay window.
const OLDEST_MEMBER: u64 = WINDOW / 4 * 3;

/// The peer's capacity for frames that wait for parity, and this link's counters.
#[derive(Clone, Copy)]
pub struct PeerStore {
    /// The frames of it that one lane may use.
    pub share: usize,
    /// For a peer that evicts its oldest frame first, the number of frames after which one is evicted.
    pub turnover: Option<usize>,
    /// The protected frames and parity that all lanes have sent.
    pub frames_sent: u64,
    pub next_sequence: u64,
}

/// A group whose parity is leaving.
struct Closed {
    group: Group,
    due: Time,
    /// Its parity frames leave without a pause.
    is_flushed: bool,
}

/// One parity record, written.
pub struct ParityRecord {
    pub len: usize,
    pub ends_group: bool,
}

#[derive(Default)]
pub struct Protector {
    /// The groups that are being filled. The first is the oldest.
    open: Vec<Group>,
    open_frames: usize,
    opened_at: Time,
    /// How many times the number of open groups has doubled.
    doublings: u32,
    /// Oldest first.
    closed: VecDeque<Closed>,
    closed_frames: usize,
    /// Finished groups, whose buffers are used again.
    spare: Vec<Group>,
    /// The class's settings, with how long after its first frame a group gets its first parity.
    settings: Option<(Repair, Duration)>,
}

impl Protector {
    /// Without `settings`, the frames so far get no parity.
    pub fn configure(&mut self, settings: Option<(Repair, Duration)>) {
        match settings {
            Some(_) => self.settings = settings,
            None => *self = Self::default(),
        }
    }

    pub fn repair(&self) -> Option<Repair> {
        self.settings.map(|(repair, _)| repair)
    }

    /// Forgets every group.
    pub fn clear(&mut self) {
        *self = Self { settings: self.settings, ..Self::default() };
    }

    /// Adds the plaintext of the next frame to a group.
    pub fn protect(&mut self, now: Time, plaintext: &[u8], store: PeerStore) {
        let Some((repair, max_wait)) = self.settings else { return };
        if self.open_frames == 0 {
            self.opened_at = now;
        }
        let depth = 1 << self.doublings;
        let turn = self.open_frames % depth;
        if turn == self.open.len() {
            self.open.push(self.spare.pop().unwrap_or_default());
        }
        self.open[turn].add(store.next_sequence, store.frames_sent, plaintext);
        self.open_frames += 1;
        if self.open_frames >= depth * usize::from(repair.data) {
            // Twice the groups must fill in half of `max_wait`, and take half of the lane's share.
            let may_double = now.since(self.opened_at) < max_wait / 4
                && 4 * self.open_frames <= store.share
                && 2 * depth <= MOST_INTERLEAVED
                && repair.data > 1;
            self.close((now + self.gap()).min(self.opened_at + max_wait));
            self.doublings += u32::from(may_double);
        }
    }

    /// Makes all parity due, since no more frames will follow.
    pub fn flush(&mut self, now: Time) {
        self.close(now);
        for closed in &mut self.closed {
            (closed.due, closed.is_flushed) = (closed.due.min(now), true);
        }
    }

    /// The oldest frame whose parity has yet to leave.
    #[inline]
    pub fn oldest_frame(&self) -> Option<u64> {
        self.oldest_group().map(Group::first_sequence)
    }

    #[inline]
    fn oldest_group(&self) -> Option<&Group> {
        self.closed.front().map(|closed| &closed.group).or(self.open.first())
    }

    /// When the next parity frame has to leave.
    #[inline]
    pub fn due(&self, now: Time, store: PeerStore) -> Option<Time> {
        let (_, max_wait) = self.settings?;
        let oldest = self.oldest_group()?;
        let open = (self.open_frames > 0).then(|| self.opened_at + max_wait);
        let by_time = self.closed.iter().map(|closed| closed.due).chain(open).min()?;
        Some(if self.is_at_risk(oldest, store) { by_time.min(now) } else { by_time })
    }

    /// Writes a parity record that is due. Gives `None` for one that can no longer be sent.
    pub fn write_parity(
        &mut self,
        now: Time,
        encoder: &mut ParityEncoder,
        store: PeerStore,
        room: &mut [u8],
    ) -> Option<ParityRecord> {
        let (repair, max_wait) = self.settings?;
        if self.open_frames > 0 && (self.closed.is_empty() || now >= self.opened_at + max_wait) {
            self.close(now);
            self.doublings = self.doublings.saturating_sub(1);
        }
        // If none is due by its time, the oldest is at risk.
        let at = self.closed.iter().position(|closed| closed.due <= now).unwrap_or(0);
        let next_due = now + self.gap();
        let closed = self.closed.get_mut(at)?;
        let len = closed.group.write_parity(encoder, repair, store.next_sequence, room);
        closed.due = if closed.is_flushed { now } else { next_due };
        let ends_group = len.is_none() || closed.group.is_finished();
        if ends_group && let Some(Closed { mut group, .. }) = self.closed.remove(at) {
            self.closed_frames -= group.len();
            group.clear();
            self.spare.push(group);
        }
        Some(ParityRecord { len: len?, ends_group })
    }

    /// Whether the peer could lose the means to repair `oldest` if its parity waited longer.
    fn is_at_risk(&self, oldest: &Group, store: PeerStore) -> bool {
        let Some((repair, _)) = self.settings else { return false };
        let (first_sequence, frames_before) = (oldest.first_sequence(), oldest.frames_before());
        let last_chance = |turnover: usize| {
            (turnover / 8 * 7).saturating_sub(repair.parity.into()).max(repair.data.into()) as u64
        };
        store.next_sequence - first_sequence >= OLDEST_MEMBER
            || self.closed_frames > 0
                && self.closed_frames + self.open_frames >= store.share / 4 * 3
            || store.turnover.is_some_and(|it| store.frames_sent - frames_before >= last_chance(it))
    }

    fn gap(&self) -> Duration {
        let gap = |(repair, max_wait): (Repair, Duration)| max_wait / repair.parity.into();
        self.settings.map_or(Duration::ZERO, gap).min(LONGEST_GAP)
    }

    fn close(&mut self, due: Time) {
        self.closed.extend(self.open.drain(..).map(|group| Closed {
            group,
            due,
            is_flushed: false,
        }));
        self.closed_frames += std::mem::take(&mut self.open_frames);
    }
}
