//! From a record to what leaves the node: a datagram or a packet, whichever way it came in.

use super::Peer;
use super::admit::{AccessCheck, Egress};
use crate::engine::shared::Shared;
use crate::engine::stats::DropReason;
use crate::engine::{Content, Datagram, Delivery, PeerId};
use crate::packet::build::{self, IpFields};
use crate::packet::{FlowKey, Joined, Packet, Protocol, checksum, fragment, udp_payload};
use crate::time::Time;
use crate::wire::{Form, Shape};

type Restored = Result<(), DropReason>;

/// Where an admitted packet goes.
struct Exit<'a, F> {
    peer: PeerId,
    egress: Egress,
    deliver: &'a mut F,
}

impl<F: FnMut(Delivery)> Exit<'_, F> {
    #[inline]
    fn emit(&mut self, content: Content, packets: u32) {
        (self.deliver)(Delivery {
            peer: self.peer,
            reply_to: self.egress.reply_to,
            content,
            packets,
        });
    }

    #[inline]
    fn record(
        &mut self,
        shared: &mut Shared,
        flow: &FlowKey,
        shape: Shape,
        body: &[u8],
    ) -> Restored {
        let (lead, payload) =
            body.split_at_checked(shape.lead_len()).ok_or(DropReason::BadRecord)?;
        let Shape { form, tos, ttl, dont_fragment, has_id, label } = shape;
        if self.egress.as_datagram {
            // A socket would give a damaged datagram a good checksum.
            if form == Form::BadChecksum {
                return Err(DropReason::Undeliverable);
            }
            self.emit(Content::Datagram(Datagram { flow: *flow, dscp: tos >> 2, payload }), 1);
            return Ok(());
        }
        if form == Form::Datagram {
            return self.datagram_as_packet(shared, flow, tos >> 2, payload);
        }
        let id = lead.first_chunk().filter(|_| has_id).map_or(0, |&id| u16::from_be_bytes(id));
        let sum = match form {
            Form::ZeroChecksum => Some([0, 0]),
            Form::BadChecksum => lead.last_chunk().copied(),
            _ => None,
        };
        let fields = IpFields { tos, ttl, id, dont_fragment, label };
        build::udp(&mut shared.packet, flow, fields, sum, payload)
            .map_err(|_| DropReason::BadRecord)?;
        self.emit(Content::Packet(&shared.packet), 1);
        Ok(())
    }

    /// Does what the sender's own IP stack would have done.
    fn datagram_as_packet(
        &mut self,
        shared: &mut Shared,
        flow: &FlowKey,
        dscp: u8,
        payload: &[u8],
    ) -> Restored {
        // A raw socket would give each fragment its own identification in place of a zero.
        shared.packet_id =
            shared.packet_id.wrapping_add(1 + u32::from(shared.packet_id as u16 == u16::MAX));
        let fields = IpFields { id: shared.packet_id as u16, ..IpFields::with_dscp(dscp) };
        build::udp(&mut shared.packet, flow, fields, None, payload)
            .map_err(|_| DropReason::Undeliverable)?;
        fragment::split(&shared.packet, shared.packet_id, &mut shared.fragment, |packet, last| {
            self.emit(Content::Packet(packet), last.into());
        });
        Ok(())
    }

    /// Delivers what followed the IP header of `packets` packets, if it is a sound UDP datagram.
    fn transport(&mut self, flow: FlowKey, dscp: u8, transport: &[u8], packets: u32) -> Restored {
        let sound = |payload: &&[u8]| {
            [[0, 0], checksum::udp(&flow, payload)].iter().any(|sum| transport[6..8] == *sum)
        };
        let payload =
            udp_payload(transport).filter(|_| flow.protocol() == Protocol::UDP).filter(sound);
        let payload = payload.ok_or(DropReason::Undeliverable)?;
        self.emit(Content::Datagram(Datagram { flow, dscp, payload }), packets);
        Ok(())
    }
}

impl Peer {
    fn check(&mut self) -> AccessCheck<'_> {
        AccessCheck { settings: &self.settings, sent: &mut self.flows, generation: self.generation }
    }

    #[inline]
    pub(super) fn restore_flow(
        &mut self,
        shared: &mut Shared,
        sequence: u64,
        number: u32,
        body: &[u8],
        deliver: &mut impl FnMut(Delivery),
    ) {
        let mut check = AccessCheck {
            settings: &self.settings,
            sent: &mut self.flows,
            generation: self.generation,
        };
        let flow = self.inbound.flows.get(number, sequence).ok_or(DropReason::UnknownFlow);
        let restored = flow.and_then(|flow| {
            let egress = check.review(&flow.key, &mut flow.state)?;
            Exit { peer: self.id, egress, deliver }.record(shared, &flow.key, flow.shape, body)
        });
        if let Err(reason) = restored {
            shared.drop_packets(reason, 1);
        }
    }

    pub(super) fn restore_whole(
        &mut self,
        now: Time,
        shared: &mut Shared,
        bytes: &[u8],
        deliver: &mut impl FnMut(Delivery),
    ) {
        let Ok(packet) = Packet::parse(bytes) else {
            return shared.drop_packets(DropReason::BadRecord, 1);
        };
        // A fragment has to wait for the others if ports decide where it may go, or how.
        if packet.fragment.is_some()
            && (shared.has_udp_port || !self.check().passes_without_ports(&packet.flow))
        {
            match self.fragments.add(now, &packet) {
                Ok(Some(joined)) => self.restore_joined(shared, &joined, deliver),
                Ok(None) => {}
                Err(_) => shared.drop_packets(DropReason::Incomplete, 1),
            }
            return self.trim_fragments(now, shared);
        }
        let restored = self.check().packet(&packet).and_then(|egress| {
            let mut exit = Exit { peer: self.id, egress, deliver };
            if egress.as_datagram {
                return exit.transport(packet.flow, packet.dscp(), packet.transport(), 1);
            }
            exit.emit(Content::Packet(packet.bytes), 1);
            Ok(())
        });
        if let Err(reason) = restored {
            shared.drop_packets(reason, 1);
        }
    }

    fn restore_joined(
        &mut self,
        shared: &Shared,
        joined: &Joined,
        deliver: &mut impl FnMut(Delivery),
    ) {
        let count = joined.packets().len() as u32;
        let restored = self.check().flow(&joined.flow).and_then(|egress| {
            let mut exit = Exit { peer: self.id, egress, deliver };
            if egress.as_datagram {
                return exit.transport(joined.flow, joined.dscp, &joined.transport(), count);
            }
            joined.packets().for_each(|packet| exit.emit(Content::Packet(packet), 1));
            Ok(())
        });
        if let Err(reason) = restored {
            shared.drop_packets(reason, count.into());
        }
    }

    pub(super) fn trim_fragments(&mut self, now: Time, shared: &Shared) {
        let dropped = self.fragments.trim(now, shared.limits.reassembly);
        shared.drop_packets(DropReason::Incomplete, dropped as u64);
        self.stats.fragments_held.set(self.fragments.held() as u64);
    }
}
