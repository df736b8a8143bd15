//! One peer's incoming direction.
//!
//! | Stage | What it does | Where |
//! |---|---|---|
//! | open | Decrypts the frame, and refuses a replay | [`crate::link::Link::open`] |
//! | decode | Decompresses | [`Reader::read`] |
//! | unpack | Reads the records, joins pieces, and skips repeats | [`Reader::unpack`] |
//! | admit | Checks that the peer may send each packet | `admit.rs` |
//! | restore | Rebuilds the datagram or packet, and delivers it | `restore.rs` |
//! | repair | Keeps protected frames. Those that it rebuilds enter at *decode* | [`Reader::repair`] |

mod admit;
mod received;
mod restore;

pub use admit::Conversations;

use super::sender::FlowTable;
use super::shared::Shared;
use super::stats::{DropReason, PeerStats, Rejection};
use super::{Delivery, PeerId, PeerSettings};
use crate::codec::{Decoders, IncomingFlows, IncomingTcp, Pieces, Proposed};
use crate::link::{Established, Offered, Origin, PeerChange, ReceiveWindow};
use crate::packet::Reassembler;
use crate::repair::Store;
use crate::time::Time;
use crate::wire::{Piece, Preamble, Record, Records};
use admit::CachedDecision;
use received::ReceivedNumbers;
use restore::Restored;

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
pub struct Contents<'p> {
    pub traffic: Traffic,
    pub preamble: Preamble<'p>,
    /// Those without numbers, which reports count.
    packets: u32,
}

/// What is known of one epoch of the peer, and goes when that ends.
#[derive(Default)]
struct EpochState {
    /// The epoch itself, from which packets' numbers count.
    id: u64,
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
    pub numbers: ReceivedNumbers,
    fragments: Reassembler,
}

/// A receiver at work on the frames of one epoch.
struct Reader<'a, 'c, F> {
    context: &'a mut Context<'c, F>,
    epoch: &'a mut EpochState,
    conversations: &'a mut Conversations,
    numbers: &'a mut ReceivedNumbers,
    fragments: &'a mut Reassembler,
}

impl Receiver {
    pub fn new(shared: &mut Shared) -> Self {
        Self {
            epoch: EpochState::default(),
            former_hub: None,
            conversations: Conversations::new(shared),
            numbers: ReceivedNumbers::default(),
            fragments: Reassembler::default(),
        }
    }

    /// Reads the plaintext of frame `sequence`, and any frames that it allows to be rebuilt.
    pub fn receive<'p, F: FnMut(Delivery)>(
        &mut self,
        context: &mut Context<F>,
        origin: Origin,
        sequence: u64,
        is_protected: bool,
        plaintext: &'p [u8],
    ) -> Result<Contents<'p>, Rejection> {
        let epoch = match (origin, &mut self.former_hub) {
            (Origin::FormerHub, Some(former)) => former,
            _ => &mut self.epoch,
        };
        let (conversations, fragments) = (&mut self.conversations, &mut self.fragments);
        let mut reader =
            Reader { context, epoch, conversations, numbers: &mut self.numbers, fragments };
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

    /// Appends a receipt, if a numbered packet has come lately.
    pub fn put_receipt(&self, out: &mut Vec<u8>) {
        self.numbers.put_receipt(self.epoch.id, out);
    }

    pub fn on_established(&mut self, established: Established) {
        match established.peer {
            PeerChange::Same => {}
            PeerChange::Restarted | PeerChange::Duplicate => {
                let decoders = self.epoch.decoders.for_next_epoch();
                self.epoch = EpochState { decoders, ..EpochState::default() };
            }
            PeerChange::PreferredHub => {
                self.former_hub = Some(std::mem::take(&mut self.epoch).into())
            }
        }
        self.epoch.id = established.theirs.epoch;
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
    fn read<'p>(&mut self, sequence: u64, plaintext: &'p [u8]) -> Result<Contents<'p>, Rejection> {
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

    fn unpack<'p>(
        &mut self,
        sequence: u64,
        mut preamble: Preamble<'p>,
        records: &[u8],
    ) -> Contents<'p> {
        let (mut packets, mut pieces, mut has_parity) = (0, 0, false);
        let mut next = preamble.numbering.map(|it| self.epoch.id.wrapping_add(it.first));
        let first = next;
        let mut take_number = || next.inspect(|number| next = Some(number.wrapping_add(1)));
        let mut records = Records(records);
        loop {
            if first.is_none() {
                packets += self.take_short_flows(sequence, &mut records);
            }
            let Some(record) = records.next() else { break };
            match record {
                Record::Flow { .. } | Record::Tcp { .. } | Record::Whole(_) => {
                    packets += self.take_packet(sequence, record, take_number());
                }
                Record::Piece(piece) if pieces < Piece::MOST_IN_FRAME => {
                    pieces += 1;
                    let number = piece.ends_record().then(&mut take_number).flatten();
                    packets += self.join(sequence, &piece, number);
                }
                Record::Define(definition) => {
                    self.epoch.flows.define(definition, sequence, self.context.shared.limits.flows);
                }
                Record::Report(latest) => preamble.report = Some(latest),
                Record::Parity(_) => has_parity = true,
                Record::Proposal(_)
                | Record::Numbering(_)
                | Record::Receipt(_)
                | Record::Unknown => {}
                Record::Piece(_) | Record::Malformed => {
                    self.context.shared.node.rejected(Rejection::Undecodable).add(1)
                }
            }
        }
        let is_data = packets > 0 || next != first || pieces > 0 || has_parity;
        let traffic = if is_data { Traffic::Data } else { Traffic::Control };
        Contents { traffic, preamble, packets }
    }

    /// Delivers or drops the packets of the next short flow records, and says how many.
    // Nearly every record is such, and on its own the loop stays in registers.
    #[inline(never)]
    fn take_short_flows(&mut self, sequence: u64, records: &mut Records) -> u32 {
        let (mut rest, mut packets) = (Records(records.0), 0);
        while let Some((number, body)) = rest.next_short_flow() {
            packets += 1;
            if let Err(reason) = self.restore_flow(sequence, number, body) {
                self.context.shared.drop_packets(reason, 1);
            }
        }
        records.0 = rest.0;
        packets
    }

    /// Delivers or drops the packet in a record. Returns 1 if reports count it, which they do
    /// unless it has a number.
    fn take_packet(&mut self, sequence: u64, record: Record, number: Option<u64>) -> u32 {
        if let Some(number) = number {
            self.take_numbered(sequence, record, number);
        } else if let Err(reason) = self.restore(sequence, record) {
            self.context.shared.drop_packets(reason, 1);
        }
        number.is_none().into()
    }

    fn take_numbered(&mut self, sequence: u64, record: Record, number: u64) {
        if self.numbers.is_repeat(number) {
            self.context.stats.repeats_ignored.add(1);
            if let Record::Tcp { number, body } = record {
                self.skip_tcp(sequence, number, body);
            }
            return;
        }
        match self.restore(sequence, record) {
            // Its frame came so late that the flow's number has a new meaning. It will come again.
            Err(DropReason::UnknownFlow) => return,
            Err(reason) => self.context.shared.drop_packets(reason, 1),
            Ok(()) => {}
        }
        self.numbers.insert(number..=number);
        self.context.stats.packets_received.add(1);
    }

    fn restore(&mut self, sequence: u64, record: Record) -> Restored {
        match record {
            Record::Flow { number, body } => self.restore_flow(sequence, number, body),
            Record::Tcp { number, body } => self.restore_tcp(sequence, number, body),
            Record::Whole(packet) => self.restore_whole(packet),
            _ => Err(DropReason::BadRecord),
        }
    }

    /// Adds a piece to its record. If that is now whole, does as [`Reader::take_packet`].
    fn join(&mut self, sequence: u64, piece: &Piece, number: Option<u64>) -> u32 {
        let limit = self.context.shared.limits.reassembly;
        let Some(joined) = self.epoch.pieces.add(sequence, piece, number, limit) else { return 0 };
        let may_be_split =
            |record: &Record| matches!(record, Record::Flow { .. } | Record::Whole(_));
        let record = Records(&joined.bytes).next().filter(may_be_split);
        let counted =
            self.take_packet(joined.first, record.unwrap_or(Record::Malformed), joined.number);
        self.epoch.pieces.recycle(joined);
        counted
    }
}
