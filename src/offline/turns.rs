//! Making the two ends of a TCP connection wait for each other.
//!
//! In a capture, a request, its reply and the acknowledgement of that may all come within a
//! millisecond. Played at those times, the request and the acknowledgement would share a frame.
//! On a real link they cannot, since the reply must cross in between. So a segment is held back
//! until the data that the other end sent before it has left in a frame.

use std::collections::{HashMap, VecDeque};
use std::time::Duration;

use foldhash::fast::FixedState;

use crate::packet::{FlowKey, Packet, Protocol};
use crate::time::Time;
use crate::traffic::{Direction, EachWay};

/// A connection falls behind the capture by at most this many round trips, which is enough to open
/// it, set up TLS, ask and close. One that never pauses then goes on at the captured pace.
const MOST_ROUND_TRIPS: u32 = 6;
/// Beyond these, segments are let go early.
const MOST_SEGMENTS: usize = 1 << 15;
const MOST_BYTES: usize = 4 << 20;

/// Call [`Turns::hold`] for each packet of the capture. Give a node at once each packet that is not
/// held, and each that [`Turns::release`] returns.
#[derive(Default)]
pub struct Turns {
    longest_hold: Duration,
    /// Those that have data waiting or in a node, by their flow to the hub.
    connections: HashMap<FlowKey, EachWay<End>, FixedState>,
    /// How many packets each node has been given, and which of them were data that has not left.
    entered: EachWay<u64>,
    in_node: EachWay<VecDeque<(u64, FlowKey)>>,
    /// One for each segment that was held, in the order of the capture. It may have gone since.
    deadlines: VecDeque<Deadline>,
    numbered: u64,
    held_bytes: usize,
    ready: VecDeque<(Direction, Segment)>,
}

/// The end of a connection that sends in one direction. *Data* is any segment but a bare ACK.
#[derive(Default)]
struct End {
    data_captured: u64,
    data_left: u64,
    held: VecDeque<Segment>,
}

struct Segment {
    number: u64,
    /// The other end's `data_left` that it waits for.
    awaits: u64,
    /// Its connection, if it is data.
    data_of: Option<FlowKey>,
    bytes: Vec<u8>,
}

#[derive(Clone, Copy)]
struct Deadline {
    time: Time,
    connection: FlowKey,
    direction: Direction,
    number: u64,
}

impl Turns {
    /// `wait` is the longest that a packet waits in either node.
    pub fn new(wait: Duration) -> Self {
        Self { longest_hold: wait * 2 * MOST_ROUND_TRIPS, ..Self::default() }
    }

    /// Keeps a packet if it cannot be sent yet, and returns whether it did.
    pub fn hold(&mut self, now: Time, direction: Direction, bytes: &[u8]) -> bool {
        let Some(packet) =
            Packet::parse(bytes).ok().filter(|it| it.flow.protocol() == Protocol::TCP)
        else {
            self.note_entered(direction, None);
            return false;
        };
        let connection =
            if direction == Direction::ToHub { packet.flow } else { packet.flow.reversed() };
        let data_of = (!packet.is_bare_ack()).then_some(connection);
        if data_of.is_none() && !self.connections.contains_key(&connection) {
            self.note_entered(direction, None);
            return false;
        }
        let ends = self.connections.entry(connection).or_default();
        let End { data_captured: awaits, data_left, .. } = ends[direction.reversed()];
        let own = &mut ends[direction];
        own.data_captured += u64::from(data_of.is_some());
        if own.held.is_empty() && data_left >= awaits {
            self.note_entered(direction, data_of);
            return false;
        }
        self.numbered += 1;
        let (number, time) = (self.numbered, now + self.longest_hold);
        own.held.push_back(Segment { number, awaits, data_of, bytes: packet.bytes.to_vec() });
        self.held_bytes += packet.bytes.len();
        self.deadlines.push_back(Deadline { time, connection, direction, number });
        true
    }

    /// `data_of` is the packet's connection, if it is data.
    fn note_entered(&mut self, direction: Direction, data_of: Option<FlowKey>) {
        self.entered[direction] += 1;
        if let Some(connection) = data_of {
            self.in_node[direction].push_back((self.entered[direction], connection));
        }
    }

    /// When a segment goes at the latest. `None` if none is held.
    pub fn deadline(&self) -> Option<Time> {
        self.deadlines.front().filter(|_| self.held_bytes > 0).map(|deadline| deadline.time)
    }

    /// The next segment whose turn it is, when that many packets have `left` each node.
    pub fn release(&mut self, now: Time, left: EachWay<u64>) -> Option<(Direction, Vec<u8>)> {
        for direction in Direction::BOTH {
            while let Some(&(position, connection)) = self.in_node[direction].front()
                && (position <= left[direction] || self.in_node[direction].len() > MOST_SEGMENTS)
            {
                self.in_node[direction].pop_front();
                self.connections.entry(connection).and_modify(|it| it[direction].data_left += 1);
                self.free(connection, direction.reversed(), 0);
            }
        }
        while let Some(&Deadline { time, connection, direction, number }) = self.deadlines.front()
            && (time <= now || self.deadlines.len() > MOST_SEGMENTS || self.held_bytes > MOST_BYTES)
        {
            self.deadlines.pop_front();
            self.free(connection, direction, number);
        }
        let (direction, segment) = self.ready.pop_front()?;
        self.note_entered(direction, segment.data_of);
        Some((direction, segment.bytes))
    }

    /// Makes an end's segments ready if their turn has come, or their number is at most `overdue`.
    fn free(&mut self, connection: FlowKey, direction: Direction, overdue: u64) {
        let Some(ends) = self.connections.get_mut(&connection) else { return };
        let data_left = ends[direction.reversed()].data_left;
        let held = &mut ends[direction].held;
        let is_free = |it: &&Segment| it.awaits <= data_left || it.number <= overdue;
        for segment in held.drain(..held.iter().take_while(is_free).count()) {
            self.held_bytes -= segment.bytes.len();
            self.ready.push_back((direction, segment));
        }
        if ends.iter().all(|end| end.held.is_empty() && end.data_left == end.data_captured) {
            self.connections.remove(&connection);
        }
    }
}
