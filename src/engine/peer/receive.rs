//! From an authentic frame to its records, by way of repair, decompression and rejoining.

use super::Peer;
use crate::engine::shared::Shared;
use crate::engine::stats::{DropReason, Rejection};
use crate::engine::{Delivery, Path};
use crate::time::Time;
use crate::wire::{Compressed, HEADER_LEN, Header, MAX_MESSAGE, Record, Records, Report, TAG_LEN};

/// What a frame held.
#[derive(Default)]
struct Contents {
    packets: u32,
    /// Whether there was anything but reports and padding.
    has_data: bool,
    /// For a parity frame, a member of its group that has not come.
    missing: Option<u64>,
}

impl Peer {
    /// Takes a frame, and says whether it was mere control traffic.
    pub fn receive(
        &mut self,
        now: Time,
        shared: &mut Shared,
        path: Path,
        header: Header,
        frame: &mut [u8],
        deliver: &mut impl FnMut(Delivery),
    ) -> Result<bool, Rejection> {
        let (sequence, news) = self.link.open(now, &mut shared.local, path, header, frame)?;
        if let Some(news) = news {
            self.established(now, shared, news);
        }
        let plaintext = &frame[HEADER_LEN..frame.len() - TAG_LEN];
        let overtaken = !self.link.is_newest(sequence);
        let contents = self.read(now, shared, sequence, plaintext, deliver)?;
        self.link.accept(sequence, contents.packets, header.asks);

        if header.protected || contents.missing.is_some() {
            self.inbound.store.keep(sequence, plaintext, shared.limits.repair_frames.into());
        }
        // A member that comes after its parity may be the one that completes the group.
        if let Some(member) =
            contents.missing.or((header.protected && overtaken).then_some(sequence))
        {
            for (sequence, plaintext) in
                self.inbound.store.repair(member, |n| self.link.is_fresh(n))
            {
                if let Ok(contents) = self.read(now, shared, sequence, &plaintext, deliver) {
                    self.link.accept(sequence, contents.packets, false);
                    self.stats.frames_repaired.add(1);
                }
            }
        }
        Ok(!contents.has_data)
    }

    /// A frame that cannot be decompressed is left unaccepted, so that no report vouches for it.
    fn read(
        &mut self,
        now: Time,
        shared: &mut Shared,
        sequence: u64,
        plaintext: &[u8],
        deliver: &mut impl FnMut(Delivery),
    ) -> Result<Contents, Rejection> {
        if !self.link.is_fresh(sequence) {
            return Err(Rejection::Replayed);
        }
        if !Compressed::starts(plaintext) {
            return Ok(self.read_records(now, shared, sequence, plaintext, deliver));
        }
        let mut records = std::mem::take(&mut shared.inflated);
        records.resize(MAX_MESSAGE, 0);
        let frame = Compressed::parse(plaintext).filter(|f| f.channel < self.link.dictionaries());
        let len = frame.and_then(|frame| {
            let (decoders, at) = (&mut self.inbound.decoders, usize::from(frame.channel));
            decoders.resize_with(decoders.len().max(at + 1), || None);
            decoders[at].get_or_insert_default().decode(
                &mut shared.codec,
                sequence,
                &frame,
                &mut records,
            )
        });
        let contents =
            len.map(|len| self.read_records(now, shared, sequence, &records[..len], deliver));
        shared.inflated = records;
        contents.ok_or(Rejection::Undecodable)
    }

    fn read_records(
        &mut self,
        now: Time,
        shared: &mut Shared,
        sequence: u64,
        records: &[u8],
        deliver: &mut impl FnMut(Delivery),
    ) -> Contents {
        let mut contents = Contents::default();
        for record in Records(records) {
            match record {
                Record::Flow { number, body } => {
                    contents.packets += 1;
                    self.restore_flow(shared, sequence, number, body, deliver);
                }
                Record::Whole(packet) => {
                    contents.packets += 1;
                    self.restore_whole(now, shared, packet, deliver);
                }
                Record::Piece(piece) => {
                    contents.has_data = true;
                    let limit = shared.limits.reassembly;
                    let Some(joined) = self.inbound.pieces.add(sequence, &piece, limit) else {
                        continue;
                    };
                    contents.packets += 1;
                    match Records(&joined.bytes).next() {
                        Some(Record::Flow { number, body }) => {
                            self.restore_flow(shared, joined.first, number, body, deliver);
                        }
                        Some(Record::Whole(packet)) => {
                            self.restore_whole(now, shared, packet, deliver)
                        }
                        _ => shared.drop_packets(DropReason::BadRecord, 1),
                    }
                    self.inbound.pieces.recycle(joined);
                }
                Record::Define(definition) => {
                    self.inbound.flows.define(definition, sequence, shared.limits.flows);
                }
                Record::Report(report) => self.settle(now, shared, report),
                Record::Parity(parity) => {
                    contents.has_data = true;
                    contents.missing = parity.members(sequence).find(|&n| self.link.is_fresh(n));
                }
                Record::Unknown => {}
                Record::Malformed => shared.node.rejected(Rejection::Undecodable).add(1),
            }
        }
        contents.has_data |= contents.packets > 0;
        self.stats.packets_received.add(contents.packets.into());
        contents
    }

    fn settle(&mut self, now: Time, shared: &mut Shared, report: Report) {
        let Some(receipt) = self.link.settle(now, &mut shared.local, report) else { return };
        self.flows.settle(&receipt);
        self.encoders.iter_mut().flatten().for_each(|encoder| encoder.settle(&receipt));
        self.stats.frames_lost.add(receipt.lost_frames.into());
        shared.drop_packets(DropReason::Lost, receipt.lost_packets.into());
    }
}
