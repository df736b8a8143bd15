//! A queue of packets that are kept until the peer confirms them, with what is known of each.

use std::collections::VecDeque;

use crate::aggregate::{Entry, Front, Queue, Split};
use crate::engine::spool::LoanId;
use crate::wire::MAX_MESSAGE;

#[derive(Clone, Copy, Default)]
pub struct History {
    /// It gets its number when it is first sent, and keeps that.
    pub number: Option<u64>,
    /// If it came from the spool.
    pub loan: Option<LoanId>,
    /// The frame in which it last ended.
    pub frame: u64,
    /// The frame that names its pieces, if it has been split.
    pub first_frame: Option<u64>,
}

pub struct Kept {
    queue: Queue,
    /// One for each packet.
    histories: VecDeque<History>,
}

impl Default for Kept {
    fn default() -> Self {
        Self { queue: Queue::EMPTY, histories: VecDeque::new() }
    }
}

impl Kept {
    pub fn queue(&self) -> &Queue {
        &self.queue
    }

    pub fn len(&self) -> usize {
        self.histories.len()
    }

    pub fn is_empty(&self) -> bool {
        self.histories.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.queue.record_bytes()
    }

    pub fn iter(&self) -> impl Iterator<Item = (Entry, &[u8], History)> {
        self.queue.iter().zip(&self.histories).map(|((&entry, body), &it)| (entry, body, it))
    }

    pub fn first(&self) -> Option<History> {
        self.histories.front().copied()
    }

    pub fn push(&mut self, entry: Entry, body: &[u8], history: History) {
        self.queue.push(entry, |out| out.extend_from_slice(body));
        self.histories.push_back(history);
    }

    pub fn pop(&mut self) -> Option<(Entry, History)> {
        self.queue.remove_one(false).zip(self.histories.pop_front())
    }

    /// Moves the first packet to the end of `other`.
    pub fn move_first(&mut self, other: &mut Self) {
        self.iter().take(1).for_each(|(entry, body, history)| other.push(entry, body, history));
        self.pop();
    }

    /// Readies the next frame, and says how many packets it may take. A frame gives one number,
    /// so its packets must have consecutive ones, or all have none yet.
    pub fn prepare_frame(&mut self, pieces_may_overlap: bool) -> usize {
        let Some(first) = self.histories.front() else { return 0 };
        // Under the old name, the new pieces fill the gaps among those that the peer has.
        let again = first.first_frame.map(|first_frame| Split { first_frame, sent: 0 });
        self.queue.set_split(self.queue.split().or(again.filter(|_| pieces_may_overlap)));
        let mut bytes = 0;
        let continues = |&(at, (entry, history)): &(usize, (&Entry, &History))| {
            let has_room = bytes < MAX_MESSAGE;
            bytes += entry.size();
            has_room && history.number == first.number.map(|it| it.wrapping_add(at as u64))
        };
        self.queue.entries().iter().zip(&self.histories).enumerate().take_while(continues).count()
    }

    /// As [`crate::aggregate::Lane::remove_sent`].
    pub fn remove_sent(&mut self, sent: Front, split: Option<Split>) {
        self.queue.remove(sent);
        self.queue.set_split(split);
        self.histories.drain(..sent.count);
    }

    /// The peer has lost any pieces that it had.
    pub fn forget_pieces(&mut self) {
        self.queue.set_split(None);
        self.histories.iter_mut().for_each(|history| history.first_frame = None);
    }
}
