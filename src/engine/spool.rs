//! What an engine and the owner of its spools say to each other. The engine touches no disk.
//!
//! ```text
//! engine ── Write, PutBack ──► spool ── Written ──► engine
//! engine ── Read ────────────► spool ── Loan ─────► engine ── Release ──► spool
//! ```
//!
//! A *loan* is some of a spool's oldest packets. They stay on disk until the engine releases the
//! loan, which it does once the peer has confirmed them all.

use std::collections::VecDeque;

use bytes::{Buf, BufMut};

use super::stats::LaneId;
use super::{Engine, PeerId};
use crate::aggregate::{Candidates, Class};
use crate::link::PublicKey;
use crate::packet::{FlowKey, MAX_PACKET, Packet, Protocol};
use crate::time::Time;
use crate::wire::{Shape, lead_len, put_flow, read_flow};

/// The most bytes on their way to the disk. Past this a lane drops packets as if it had no spool.
const MOST_UNWRITTEN: usize = 8 << 20;

pub enum SpoolRequest {
    /// The engine's peers and classes, at the start and after each reload.
    Attach(Attachment),
    Lane(LaneId, LaneRequest),
}

pub enum LaneRequest {
    /// Adds packets behind those in the lane's spool.
    Write(StoredPackets),
    /// Adds packets ahead of them.
    PutBack(StoredPackets),
    /// Asks for a loan of about this many bytes.
    Read(usize),
    /// Ends the loans up to this one.
    Release(LoanId),
}

impl LaneRequest {
    /// Those that it has for the disk.
    pub fn bytes(&self) -> usize {
        match self {
            Self::Write(packets) | Self::PutBack(packets) => packets.bytes(),
            Self::Read(_) | Self::Release(_) => 0,
        }
    }
}

pub enum SpoolReply {
    /// So many bytes of a `Write` or `PutBack` are no longer on their way.
    Written(usize),
    /// A spool was found to have these bytes for a lane.
    Found { peer: PeerId, lane: LaneId, bytes: u64 },
    /// The answer to `Read`.
    Loan { peer: PeerId, lane: LaneId, loan: Loan },
}

pub struct Loan {
    pub id: LoanId,
    /// If there are none, the loan needs no release.
    pub packets: StoredPackets,
    /// About the bytes that the spool has yet to lend. It is 0 only if there are none.
    pub left: u64,
}

/// Later loans have higher ids.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct LoanId(pub u64);

pub struct Attachment {
    pub classes: Vec<Class>,
    pub peers: Vec<AttachedPeer>,
}

pub struct AttachedPeer {
    pub id: PeerId,
    pub name: String,
    pub key: PublicKey,
    /// One for each class.
    pub lanes: Vec<LaneId>,
}

/// Packets in the form of [`StoredPacket`], oldest first, each with its arrival.
#[derive(Default)]
pub struct StoredPackets {
    /// The arrival and the length of each.
    packets: VecDeque<(Time, usize)>,
    bytes: Vec<u8>,
    /// Where in `bytes` the first begins.
    start: usize,
}

impl StoredPackets {
    pub fn len(&self) -> usize {
        self.packets.len()
    }

    pub fn is_empty(&self) -> bool {
        self.packets.is_empty()
    }

    pub fn bytes(&self) -> usize {
        self.bytes.len() - self.start
    }

    pub fn push(&mut self, arrival: Time, write: impl FnOnce(&mut Vec<u8>)) {
        let start = self.bytes.len();
        write(&mut self.bytes);
        self.packets.push_back((arrival, self.bytes.len() - start));
    }

    pub fn iter(&self) -> impl Iterator<Item = (Time, &[u8])> {
        let mut rest = &self.bytes[self.start..];
        self.packets.iter().map(move |&(arrival, len)| {
            let packet;
            (packet, rest) = rest.split_at(len);
            (arrival, packet)
        })
    }

    pub fn remove_first(&mut self, count: usize) {
        self.start += self.packets.drain(..count).map(|(_, len)| len).sum::<usize>();
    }
}

/// A packet that needs nothing of the run that stored it. `docs/state-format.md` has its bytes.
#[derive(Clone, Copy)]
pub struct StoredPacket<'a> {
    /// The number under which it has been sent, if it has.
    pub number: Option<u64>,
    pub key: FlowKey,
    /// `None` if it travels whole.
    pub shape: Option<Shape>,
    pub dscp: u8,
    /// As in a lane.
    pub body: &'a [u8],
}

impl<'a> StoredPacket<'a> {
    /// A number, the longest flow and the longest body.
    pub const MAX_LEN: usize = 64 + MAX_PACKET;
    const HAS_NUMBER: u8 = 0x01;
    const HAS_FLOW: u8 = 0x02;
    const IS_TCP: u8 = 0x04;

    pub fn put(&self, out: &mut Vec<u8>) {
        let flag = |set: bool, bit: u8| u8::from(set) * bit;
        out.put_u8(
            flag(self.number.is_some(), Self::HAS_NUMBER)
                | flag(self.shape.is_some(), Self::HAS_FLOW)
                | flag(self.key.protocol() == Protocol::TCP, Self::IS_TCP),
        );
        self.number.into_iter().for_each(|number| out.put_u64(number));
        self.shape.into_iter().for_each(|shape| put_flow(out, &self.key, shape));
        out.put_slice(self.body);
    }

    pub fn parse(mut body: &'a [u8]) -> Option<Self> {
        let flags = body.try_get_u8().ok()?;
        let has = |bit: u8| flags & bit != 0;
        let number = if has(Self::HAS_NUMBER) { Some(body.try_get_u64().ok()?) } else { None };
        if !has(Self::HAS_FLOW) {
            let packet = Packet::parse(body).ok()?;
            let (key, dscp) = (packet.flow, packet.dscp());
            return Some(Self { number, key, shape: None, dscp, body: packet.bytes });
        }
        let protocol = if has(Self::IS_TCP) { Protocol::TCP } else { Protocol::UDP };
        let (key, shape) = read_flow(&mut body, |_| protocol)?;
        let fits = (shape.lead_len()..=MAX_PACKET).contains(&body.len());
        fits.then_some(Self { number, key, shape: Some(shape), dscp: shape.tos >> 2, body })
    }

    /// The position of the first of `classes` that takes it.
    pub fn class(&self, classes: &[Class]) -> usize {
        Candidates::of(classes, &self.key, self.dscp).pick(classes, self.size())
    }

    /// What a class's `min_size` and `max_size` are held against.
    pub fn size(&self) -> usize {
        self.body.len() - lead_len(&self.key, self.shape)
    }
}

/// The requests that wait for whoever drives the engine.
#[derive(Default)]
pub struct SpoolRequests {
    /// Without an owner of spools, a class with `spool` is merely reliable.
    pub is_attached: bool,
    /// The node is stopping, so no more is read.
    pub is_stopping: bool,
    waiting: VecDeque<SpoolRequest>,
    unwritten: usize,
}

impl SpoolRequests {
    /// Whether the disk keeps up.
    pub fn has_room(&self) -> bool {
        self.unwritten < MOST_UNWRITTEN
    }

    pub fn push(&mut self, lane: LaneId, request: LaneRequest) {
        self.unwritten += request.bytes();
        self.waiting.push_back(SpoolRequest::Lane(lane, request));
    }
}

impl Engine {
    /// From now on the caller passes on each of [`Engine::take_spool_request`].
    pub(crate) fn attach_spools(&mut self) {
        self.shared.spools.is_attached = true;
        self.peers.iter_mut().for_each(|peer| peer.sender.configure_reliable(&self.shared));
        let peers = self.peers.iter().map(|peer| AttachedPeer {
            id: peer.id,
            name: peer.settings.name.clone(),
            key: peer.settings.public_key,
            lanes: peer.sender.lane_stats().iter().map(|lane| lane.id).collect(),
        });
        let attachment =
            Attachment { classes: self.shared.classes.clone(), peers: peers.collect() };
        self.shared.spools.waiting.push_back(SpoolRequest::Attach(attachment));
    }

    pub(crate) fn take_spool_request(&mut self) -> Option<SpoolRequest> {
        self.shared.spools.waiting.pop_front()
    }

    /// A reply for a lane that a reload has removed is ignored, and its spool takes the loan back.
    pub(crate) fn on_spool_reply(&mut self, now: Time, reply: SpoolReply) {
        match reply {
            SpoolReply::Written(bytes) => {
                let had_room = self.shared.spools.has_room();
                self.shared.spools.unwritten -= bytes;
                if !had_room {
                    (0..self.peers.len()).for_each(|at| self.wake(at));
                }
            }
            SpoolReply::Found { peer, lane, bytes } => {
                let Some(at) = self.position(peer) else { return };
                let peer = &mut self.peers[at];
                peer.sender.on_spool_found(now, &self.shared, &mut peer.link, lane, bytes);
                self.wake(at);
            }
            SpoolReply::Loan { peer, lane, loan } => {
                let Some(at) = self.position(peer) else { return };
                self.peers[at].sender.on_loan(&mut self.shared, lane, loan);
                self.wake(at);
            }
        }
    }
}
