//! The messages that have been sent and have not yet arrived.

use std::collections::VecDeque;
use std::net::SocketAddr;

use crate::time::Time;

/// A deque in order of arrival, then of sending. Most messages arrive in the order of sending, so
/// they go on the back, and their buffers are reused: a steady run allocates nothing here.
#[derive(Default)]
pub struct InFlight {
    messages: VecDeque<Pending>,
    spare_buffers: Vec<Vec<u8>>,
}

pub struct Pending {
    arrival: Time,
    pub source: SocketAddr,
    pub destination: SocketAddr,
    pub bytes: Vec<u8>,
}

impl InFlight {
    pub fn push(
        &mut self,
        arrival: Time,
        source: SocketAddr,
        destination: SocketAddr,
        data: &[u8],
    ) {
        let mut bytes = self.spare_buffers.pop().unwrap_or_default();
        data.clone_into(&mut bytes);
        let message = Pending { arrival, source, destination, bytes };
        if self.messages.back().is_none_or(|last| last.arrival <= arrival) {
            self.messages.push_back(message);
        } else {
            let position = self.messages.partition_point(|other| other.arrival <= arrival);
            self.messages.insert(position, message);
        }
    }

    /// [`Time::NEVER`] if nothing is in flight.
    pub fn next_arrival(&self) -> Time {
        self.messages.front().map_or(Time::NEVER, |message| message.arrival)
    }

    pub fn pop(&mut self) -> Option<Pending> {
        self.messages.pop_front()
    }

    /// Keeps the buffer of a message that has arrived for a later one.
    pub fn recycle(&mut self, message: Pending) {
        self.spare_buffers.push(message.bytes);
    }
}
