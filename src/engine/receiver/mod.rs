//! One peer's incoming direction.
//!
//! | Stage | What it does | Where |
//! |---|---|---|
//! | open | Decrypts the frame, and refuses a replay | [`crate::link::Link::open`] |
//! | decode | Decompresses | [`Reader::read`] |
//! | unpack | Reads the records, and joins pieces | [`Reader::unpack`] |
//! | admit | Checks that the peer may send each packet | `admit.rs` |
//! | restore | Rebuilds the datagram or packet, and delivers it | `restore.rs` |
//! | repair | Keeps protected frames. Those that it rebuilds enter at *decode* | [`Reader::repair`] |

mod admit;
mod restore;

pub use admit::Conversations;

use super::sender::FlowTable;
use super::shared::Shared;
use super::stats::{DropReason, PeerStats, Rejection};
use super::{Delivery, PeerId, PeerSettings};
use crate::codec::{Decoders, IncomingFlows, IncomingTcp, Pieces, Proposed};
use crate::link::{Offered, Origin, PeerChange, ReceiveWindow};
use crate::packet::Reassembler;
use crate::repair::Store;
use crate::time::Time;
use crate::wire::{Piece, Preamble, Record, Records};
use admit::CachedDecision;

/// What a receiver borrows for the length of one frame.
pub struct Context<'a, F> {
    pub now: Time,
    pub shared: &'a mut Shared,
    pub peer: PeerId,
    pub settings: &'a PeerSettings,
    pub stats: &'a PeerStats,
    /// The flows towards the peer, to which it may reply.
    pub sent_flows: &'a mut FlowTable,
    pub offered: Offered,
    pub window: &'a mut ReceiveWindow,
    pub deliver: &'a mut F,
}

/// What a message from a peer counts as.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Traffic {
    /// Packets, pieces of them, or parity.
    Data,
    Control,
}

/// What a frame held, besides the packets that were delivered.
pub struct Contents {
    pub traffic: Traffic,
    pub preamble: Preamble,
    packets: u32,
}

/// What is known of one epoch of the peer, and goes when that ends.
#[derive(Default)]
struct EpochState {
    store: Store,
    decoders: Decoders,
    pieces: Pieces,
    flows: IncomingFlows<FlowState>,
}

/// What is kept for a flow besides its definition.
#[derive(Default)]
struct FlowState {
    decision: CachedDecision,
    tcp: Option<Box<IncomingTcp>>,
}

pub struct Receiver {
    epoch: EpochState,
    former_hub: Option<Box<EpochState>>,
    pub conversations: Conversations,
    fragments: Reassembler,
}

/// A receiver at work on the frames of one epoch.
struct Reader<'a, 'c, F> {
    context: &'a mut Context<'c, F>,
    epoch: &'a mut EpochState,
    conversations: &'a mut Conversations,
    fragments: &'a mut Reassembler,
}

impl Receiver {
    pub fn new(shared: &mut Shared) -> Self {
        Self {
            epoch: EpochState::default(),
            former_hub: None,
            conversations: Conversations::new(shared),
            fragments: Reassembler::default(),
        }
    }

    /// Reads the plaintext of frame `sequence`, and any frames that it allows to be rebuilt.
    pub fn receive<F: FnMut(Delivery)>(
        &mut self,
        context: &mut Context<F>,
        origin: Origin,
        sequence: u64,
        is_protected: bool,
        plaintext: &[u8],
    ) -> Result<Contents, Rejection> {
        let epoch = match (origin, &mut self.former_hub) {
            (Origin::FormerHub, Some(former)) => former,
            _ => &mut self.epoch,
        };
        let (conversations, fragments) = (&mut self.conversations, &mut self.fragments);
        let mut reader = Reader { context, epoch, conversations, fragments };
        let was_overtaken = !reader.context.window.is_newest(sequence);
        let contents = reader.read(sequence, plaintext)?;
        reader.repair(sequence, is_protected, was_overtaken, plaintext);
        Ok(contents)
    }

    /// Takes on a proposal, and says whether the report on it may be sent.
    pub fn accept_proposal(
        &mut self,
        now: Time,
        offered: Offered,
        shared: &mut Shared,
        proposed: Proposed,
    ) -> bool {
        self.epoch.decoders.accept_proposal(now, offered, &mut shared.codec, proposed)
    }

    pub fn on_established(&mut self, peer: PeerChange) {
        match peer {
            PeerChange::Same => {}
            PeerChange::Restarted | PeerChange::Duplicate => {
                let decoders = self.epoch.decoders.for_next_epoch();
                self.epoch = EpochState { decoders, ..EpochState::default() };
            }
            PeerChange::PreferredHub => {
                self.former_hub = Some(std::mem::take(&mut self.epoch).into())
            }
        }
    }

    pub fn forget_former_hub(&mut self) {
        self.former_hub = None;
    }

    /// Drops the IP fragments that have waited too long, and says when to look again.
    pub fn drop_expired(&mut self, now: Time, shared: &Shared, stats: &PeerStats) -> Time {
        if now >= self.fragments.deadline() {
            restore::trim_fragments(&mut self.fragments, now, shared, stats);
        }
        self.fragments.deadline()
    }
}

impl<F: FnMut(Delivery)> Reader<'_, '_, F> {
    /// Keeps a frame that has been read if repair may need it, and reads what can now be rebuilt.
    fn repair(&mut self, sequence: u64, is_protected: bool, was_overtaken: bool, plaintext: &[u8]) {
        let limit = self.context.shared.limits.repair_frames.into();
        if is_protected {
            self.epoch.store.keep(sequence, plaintext, None, limit);
            // A member that comes after its parity may be the one that completes the group.
            if was_overtaken {
                self.rebuild_group_of(sequence);
            }
        } else if let Some(Record::Parity(parity)) = Records(plaintext).next() {
            let missing =
                |window: &ReceiveWindow| parity.members(sequence).find(|&n| window.is_fresh(n));
            if let Some(member) = missing(self.context.window) {
                self.epoch.store.keep(sequence, plaintext, parity.members(sequence).next(), limit);
                self.rebuild_group_of(member);
            }
            if missing(self.context.window).is_none() {
                self.epoch.store.on_whole(&parity, sequence);
            } else if parity.index + 1 == parity.count {
                self.epoch.store.on_last_parity(&parity, sequence);
            }
        }
    }

    fn rebuild_group_of(&mut self, member: u64) {
        let rebuilt = self.epoch.store.repair(member, |n| self.context.window.is_fresh(n));
        for (sequence, plaintext) in rebuilt {
            match self.read(sequence, &plaintext) {
                Ok(_) => self.context.stats.frames_repaired.add(1),
                Err(reason) => self.context.shared.node.rejected(reason).add(1),
            }
        }
    }

    /// Decodes and unpacks a frame. One that cannot be decoded is left out of the window, so that
    /// no report confirms it.
    fn read(&mut self, sequence: u64, plaintext: &[u8]) -> Result<Contents, Rejection> {
        if !self.context.window.is_fresh(sequence) {
            return Err(Rejection::Replayed);
        }
        let Context { now, shared, offered, .. } = self.context;
        let mut decoded = std::mem::take(&mut shared.decoded);
        let ((preamble, coded), scratch) = (Preamble::split(plaintext), &mut shared.codec);
        let records =
            self.epoch.decoders.decode(*now, *offered, scratch, sequence, coded, &mut decoded);
        let contents = records.map(|records| self.unpack(sequence, preamble, records));
        self.context.shared.decoded = decoded;
        let contents = contents.ok_or(Rejection::Undecodable)?;
        self.context.window.accept(sequence, contents.packets);
        self.context.stats.packets_received.add(contents.packets.into());
        Ok(contents)
    }

    fn unpack(&mut self, sequence: u64, mut preamble: Preamble, records: &[u8]) -> Contents {
        let (mut packets, mut pieces, mut has_parity) = (0, 0, false);
        for record in Records(records) {
            match record {
                Record::Flow { number, body } => {
                    packets += 1;
                    self.restore_flow(sequence, number, body);
                }
                Record::Tcp { number, body } => {
                    packets += 1;
                    self.restore_tcp(sequence, number, body);
                }
                Record::Whole(packet) => {
                    packets += 1;
                    self.restore_whole(packet);
                }
                Record::Piece(piece) if pieces < Piece::MOST_IN_FRAME => {
                    pieces += 1;
                    packets += u32::from(self.join(sequence, &piece));
                }
                Record::Define(definition) => {
                    self.epoch.flows.define(definition, sequence, self.context.shared.limits.flows);
                }
                Record::Report(latest) => preamble.report = Some(latest),
                Record::Parity(_) => has_parity = true,
                Record::Proposal(_) | Record::Unknown => {}
                Record::Piece(_) | Record::Malformed => {
                    self.context.shared.node.rejected(Rejection::Undecodable).add(1)
                }
            }
        }
        let is_data = packets > 0 || pieces > 0 || has_parity;
        let traffic = if is_data { Traffic::Data } else { Traffic::Control };
        Contents { traffic, preamble, packets }
    }

    /// Adds a piece to its record, and restores that if it is now whole. Says whether it was.
    fn join(&mut self, sequence: u64, piece: &Piece) -> bool {
        let limit = self.context.shared.limits.reassembly;
        let Some(joined) = self.epoch.pieces.add(sequence, piece, limit) else { return false };
        match Records(&joined.bytes).next() {
            Some(Record::Flow { number, body }) => self.restore_flow(joined.first, number, body),
            Some(Record::Whole(packet)) => self.restore_whole(packet),
            _ => self.context.shared.drop_packets(DropReason::BadRecord, 1),
        }
        self.epoch.pieces.recycle(joined);
        true
    }
}
