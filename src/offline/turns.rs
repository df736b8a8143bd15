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

/// Call [`Turns::hold`] for each packet of the capture, and [`Turns::entered`] for each packet that
/// a node is given, whether it was held or not.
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
    ready: VecDeque<(Direction, Vec<u8>)>,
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
    pub fn hold(&mut self, now: Time, direction: Direction, packet: &Packet) -> bool {
        let Some(connection) = connection_of(packet, direction) else { return false };
        if packet.is_bare_ack() && !self.connections.contains_key(&connection) {
            return false;
        }
        let ends = self.connections.entry(connection).or_default();
        let End { data_captured: awaits, data_left, .. } = ends[direction.reversed()];
        let own = &mut ends[direction];
        own.data_captured += u64::from(!packet.is_bare_ack());
        if own.held.is_empty() && data_left >= awaits {
            return false;
        }
        self.numbered += 1;
        let (number, time) = (self.numbered, now + self.longest_hold);
        own.held.push_back(Segment { number, awaits, bytes: packet.bytes.to_vec() });
        self.held_bytes += packet.bytes.len();
        self.deadlines.push_back(Deadline { time, connection, direction, number });
        true
    }

    pub fn entered(&mut self, direction: Direction, packet: Option<&Packet>) {
        self.entered[direction] += 1;
        let data = packet.filter(|packet| !packet.is_bare_ack());
        if let Some(connection) = data.and_then(|packet| connection_of(packet, direction)) {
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
        self.ready.pop_front()
    }

    /// Makes an end's segments ready if their turn has come, or their number is at most `overdue`.
    fn free(&mut self, connection: FlowKey, direction: Direction, overdue: u64) {
        let Some(ends) = self.connections.get_mut(&connection) else { return };
        let data_left = ends[direction.reversed()].data_left;
        let held = &mut ends[direction].held;
        let is_free = |it: &&Segment| it.awaits <= data_left || it.number <= overdue;
        for Segment { bytes, .. } in held.drain(..held.iter().take_while(is_free).count()) {
            self.held_bytes -= bytes.len();
            self.ready.push_back((direction, bytes));
        }
        if ends.iter().all(|end| end.held.is_empty() && end.data_left == end.data_captured) {
            self.connections.remove(&connection);
        }
    }
}

fn connection_of(packet: &Packet, direction: Direction) -> Option<FlowKey> {
    let flow = Some(packet.flow).filter(|flow| flow.protocol() == Protocol::TCP)?;
    Some(if direction == Direction::ToHub { flow } else { flow.reversed() })
}
