//! The packets that a lane has read from its spool. They stay on disk until it releases them.

use super::segment::{Cursor, Segment};
use crate::engine::spool::LoanId;

pub struct OpenLoan {
    id: LoanId,
    /// That of its segment.
    pub salt: u32,
    pub start: Cursor,
    pub packets: u32,
    is_on_disk: bool,
    /// The lane has put its packets back, in a new segment.
    is_replaced: bool,
    is_released: bool,
}

#[derive(Default)]
pub struct Loans {
    /// Oldest first.
    open: Vec<OpenLoan>,
    last: LoanId,
}

impl Loans {
    /// Notes that so many `packets` have been read from `start` on.
    pub fn add(&mut self, segment: &Segment, start: Cursor, packets: u32) -> LoanId {
        self.last.0 += 1;
        self.open.push(OpenLoan {
            id: self.last,
            salt: segment.name.salt,
            start,
            packets,
            is_on_disk: !segment.is_in_memory(),
            is_replaced: false,
            is_released: false,
        });
        self.last
    }

    pub fn on_put_back(&mut self) {
        self.open.iter_mut().for_each(|loan| loan.is_replaced = true);
    }

    pub fn release(&mut self, last: LoanId) {
        self.open.iter_mut().for_each(|loan| loan.is_released |= loan.id <= last);
    }

    /// Ends the loans that have been released. But packets that were put back keep their old
    /// records until the new ones are `synced`, or a power cut would lose both.
    pub fn end_released(&mut self, synced: bool) {
        self.open.retain(|it| !it.is_released || it.is_replaced && it.is_on_disk && !synced);
    }

    /// The first of a segment's records that must stay.
    pub fn first_needed(&self, segment: &Segment) -> Cursor {
        let first = self.open.iter().find(|loan| loan.salt == segment.name.salt);
        first.map_or(segment.next, |loan| loan.start)
    }

    /// Those that the lane has not released, newest first.
    pub fn into_unreleased(self) -> impl Iterator<Item = OpenLoan> {
        self.open.into_iter().rev().filter(|loan| !loan.is_released)
    }
}
