//! From a record to what leaves the node: a datagram or a packet, whichever way it came in.

use super::admit::{AccessCheck, Conversations, Decision, Egress};
use super::{Context, Reader};
use crate::engine::shared::Shared;
use crate::engine::stats::{DropReason, PeerStats};
use crate::engine::{Content, Datagram, Delivery, PeerId};
use crate::packet::build::{self, IpFields};
use crate::packet::{
    FlowKey, Joined, MAX_PAYLOAD, Packet, Protocol, Reassembler, checksum, fragment, icmp,
    udp_payload,
};
use crate::time::Time;
use crate::wire::{Form, Shape};

pub type Restored = Result<(), DropReason>;

/// Where an admitted packet goes.
struct Exit<'a, F> {
    peer: PeerId,
    egress: &'a Egress,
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
            may_broadcast: self.egress.may_broadcast,
        });
    }

    /// A record joined from pieces can be longer than any datagram.
    #[inline]
    fn datagram(&mut self, datagram: Datagram, packets: u32) -> Restored {
        if datagram.payload.len() > MAX_PAYLOAD {
            return Err(DropReason::BadRecord);
        }
        self.emit(Content::Datagram(datagram), packets);
        Ok(())
    }

    #[inline(always)]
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
            return self.datagram(Datagram { flow: *flow, dscp: tos >> 2, payload }, 1);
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
    #[inline(never)]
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
        self.datagram(Datagram { flow, dscp, payload }, packets)
    }
}

impl<F> Context<'_, F> {
    #[cold]
    fn admit(&mut self, conversations: &mut Conversations, flow: &FlowKey) -> Decision {
        self.access_check(conversations).flow(flow)
    }

    fn access_check<'a>(&'a mut self, conversations: &'a mut Conversations) -> AccessCheck<'a> {
        let takes_all = self.shared.lone_peer_takes_all;
        AccessCheck {
            settings: self.settings,
            takes_all,
            servers: &self.shared.servers,
            sent_flows: self.sent_flows,
            conversations,
        }
    }
}

impl<F: FnMut(Delivery)> Reader<'_, '_, F> {
    /// Restores a record of flow `number` that came in frame `sequence`.
    #[inline(always)]
    pub(super) fn restore_flow(&mut self, sequence: u64, number: u32, body: &[u8]) -> Restored {
        let context = &mut *self.context;
        let flow = self.epoch.flows.get(number, sequence).ok_or(DropReason::UnknownFlow)?;
        if flow.key.protocol() != Protocol::UDP {
            return Err(DropReason::BadRecord);
        }
        let generation = context.sent_flows.generation;
        let decide = || context.admit(self.conversations, &flow.key);
        let egress = flow.state.decision.get(generation, decide)?;
        let mut exit = Exit { peer: context.peer, egress, deliver: context.deliver };
        exit.record(context.shared, &flow.key, flow.shape, body)
    }

    /// The same for a TCP flow.
    pub(super) fn restore_tcp(&mut self, sequence: u64, number: u32, body: &[u8]) -> Restored {
        let context = &mut *self.context;
        let flow = self.epoch.flows.get(number, sequence).ok_or(DropReason::UnknownFlow)?;
        let Shape { form, tos, ttl, dont_fragment, label, .. } = flow.shape;
        if flow.key.protocol() != Protocol::TCP {
            return Err(DropReason::BadRecord);
        }
        // Later packets are written against this one even if it is not admitted.
        let segment = flow.state.tcp.get_or_insert_default().read(sequence, form, body);
        let segment = segment.ok_or(DropReason::BadRecord)?;
        let generation = context.sent_flows.generation;
        let decide = || context.admit(self.conversations, &flow.key);
        let egress = flow.state.decision.get(generation, decide)?;
        if egress.as_datagram {
            return Err(DropReason::Undeliverable);
        }
        let (packet, fields) =
            (&mut context.shared.packet, IpFields { tos, ttl, id: 0, dont_fragment, label });
        segment.rebuild(packet, &flow.key, fields).ok_or(DropReason::BadRecord)?;
        Exit { peer: context.peer, egress, deliver: context.deliver }
            .emit(Content::Packet(packet), 1);
        Ok(())
    }

    /// Reads a TCP packet that has come before, since later ones are written against it.
    pub(super) fn skip_tcp(&mut self, sequence: u64, number: u32, body: &[u8]) {
        let flow = self.epoch.flows.get(number, sequence);
        if let Some(flow) = flow.filter(|flow| flow.key.protocol() == Protocol::TCP) {
            flow.state.tcp.get_or_insert_default().read(sequence, flow.shape.form, body);
        }
    }

    pub(super) fn restore_whole(&mut self, bytes: &[u8]) -> Restored {
        let context = &mut *self.context;
        let packet = Packet::parse(bytes).map_err(|_| DropReason::BadRecord)?;
        // A fragment has to wait for the others if ports decide where it may go, or how.
        if packet.fragment.is_some()
            && (context.shared.has_udp_port
                || !context.access_check(self.conversations).passes_without_ports(&packet.flow))
        {
            self.hold_fragment(&packet);
            return Ok(());
        }
        let mut access = context.access_check(self.conversations);
        let (egress, new_source) = (access.packet(&packet)?, access.new_source(&packet));
        let mut exit = Exit { peer: context.peer, egress: &egress, deliver: context.deliver };
        if egress.as_datagram {
            return exit.transport(packet.flow, packet.dscp(), packet.transport(), 1);
        }
        let bytes = new_source.map_or(packet.bytes, |source| {
            icmp::with_source(&packet, source, &mut context.shared.packet);
            &context.shared.packet
        });
        exit.emit(Content::Packet(bytes), 1);
        Ok(())
    }

    fn hold_fragment(&mut self, packet: &Packet) {
        match self.fragments.add(self.context.now, packet) {
            Ok(Some(joined)) => self.restore_joined(&joined),
            Ok(None) => {}
            Err(_) => self.context.shared.drop_packets(DropReason::Incomplete, 1),
        }
        trim_fragments(self.fragments, self.context.now, self.context.shared, self.context.stats);
    }

    fn restore_joined(&mut self, joined: &Joined) {
        let (context, count) = (&mut *self.context, joined.packets().len() as u32);
        let restored =
            context.access_check(self.conversations).flow(&joined.flow).and_then(|egress| {
                let mut exit =
                    Exit { peer: context.peer, egress: &egress, deliver: context.deliver };
                if egress.as_datagram {
                    return exit.transport(joined.flow, joined.dscp, &joined.transport(), count);
                }
                joined.packets().for_each(|packet| exit.emit(Content::Packet(packet), 1));
                Ok(())
            });
        if let Err(reason) = restored {
            context.shared.drop_packets(reason, count.into());
        }
    }
}

/// Drops the IP fragments that are too old or too many.
pub fn trim_fragments(fragments: &mut Reassembler, now: Time, shared: &Shared, stats: &PeerStats) {
    let dropped = fragments.trim(now, shared.limits.reassembly);
    shared.drop_packets(DropReason::Incomplete, dropped as u64);
    stats.fragments_held.set(fragments.held() as u64);
}
