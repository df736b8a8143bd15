//! From a port's packet to a record: which peer, and how much of the headers can stay behind.

use super::peer::Peer;
use super::sender::Outbound;
use super::shared::Shared;
use super::stats::DropReason;
use super::{Checksum, Datagram, Engine, Inlet, PeerId};
use crate::codec::TcpSegment;
use crate::packet::{IPV4_HEADER, IPV6_HEADER, MAX_PAYLOAD, Packet, checksum};
use crate::time::Time;
use crate::wire::{Form, Message, Shape};

impl Engine {
    /// Takes a UDP datagram for a peer.
    #[inline]
    pub fn send_datagram(&mut self, arrival: Time, peer: PeerId, inlet: Inlet, datagram: Datagram) {
        let Datagram { flow, dscp, payload } = datagram;
        let Some(at) = self.position(peer) else {
            return self.shared.drop_packets(DropReason::PeerRemoved, 1);
        };
        if payload.len() > MAX_PAYLOAD {
            return self.shared.drop_packets(DropReason::TooLarge, 1);
        }
        let shape = Some(Shape::datagram(dscp));
        let outbound = Outbound {
            arrival,
            inlet,
            key: &flow,
            shape,
            dscp,
            is_icmp_error: false,
            size: payload.len(),
            lead: &[],
            body: payload,
        };
        _ = self.peers[at].enqueue(&mut self.shared, outbound);
        self.wake(at);
    }

    /// Takes an IP packet for whichever peer has the route. Returns false, having counted nothing,
    /// only if the node has several workers and the packet is another's business.
    pub fn send_packet(
        &mut self,
        arrival: Time,
        inlet: Inlet,
        bytes: &[u8],
        sum: Checksum,
    ) -> bool {
        match &Packet::parse(bytes) {
            Ok(packet) => self.send_parsed(arrival, inlet, packet, sum),
            Err(_) => self.drop_stray(DropReason::Malformed),
        }
    }

    /// [`Engine::send_packet`], for a port that has had to look at the packet already.
    #[inline(always)]
    pub(crate) fn send_parsed(
        &mut self,
        arrival: Time,
        inlet: Inlet,
        packet: &Packet,
        sum: Checksum,
    ) -> bool {
        let Some(served) = self.routes.follow(&packet.flow) else {
            return self.drop_stray(DropReason::NoRoute);
        };
        if let Some(at) = served {
            self.enqueue_packet(arrival, inlet, at, packet, sum);
        }
        served.is_some()
    }

    /// What belongs to no peer is the first worker's to count. Says whether this is that worker.
    #[cold]
    fn drop_stray(&mut self, reason: DropReason) -> bool {
        self.shared.drop_packets(reason, (self.shard.index == 0).into());
        self.shard.index == 0
    }

    #[inline(always)]
    fn enqueue_packet(
        &mut self,
        arrival: Time,
        inlet: Inlet,
        at: usize,
        packet: &Packet,
        sum: Checksum,
    ) {
        let payload = packet.udp_payload();
        if payload.is_some_and(|payload| self.is_own_message(at, packet, payload)) {
            return self.shared.drop_packets(DropReason::Loop, 1);
        }
        self.wake(at);
        let (key, dscp, peer) = (&packet.flow, packet.dscp(), &mut self.peers[at]);
        let size = payload.unwrap_or(packet.bytes).len();
        let whole = Outbound {
            arrival,
            inlet,
            key,
            shape: None,
            dscp,
            is_icmp_error: false,
            size,
            lead: &[],
            body: packet.bytes,
        };
        if let Some(body) = payload
            && let Some((shape, lead)) = shape_of(packet, body, sum)
        {
            let lead = &lead[usize::from(!shape.has_id) * 2..][..shape.lead_len()];
            if peer
                .enqueue(&mut self.shared, Outbound { shape: Some(shape), lead, body, ..whole })
                .is_ok()
            {
                return;
            }
        }
        if payload.is_none() && enqueue_tcp(peer, &mut self.shared, packet, whole) {
            return;
        }
        let unfinished = payload.is_some() && sum == Checksum::Unfinished;
        let whole = Outbound { is_icmp_error: packet.icmp_error_about().is_some(), ..whole };
        self.enqueue_whole(at, whole, unfinished.then_some(packet.header_len));
    }

    /// `unfinished` is where a UDP header starts whose checksum was left to offload.
    #[inline(never)]
    fn enqueue_whole(&mut self, at: usize, whole: Outbound, unfinished: Option<usize>) {
        let mut finished = std::mem::take(&mut self.shared.packet);
        let body = unfinished.map_or(whole.body, |udp| {
            whole.body.clone_into(&mut finished);
            checksum::finish_udp(&mut finished[udp..]);
            &finished
        });
        _ = self.peers[at].enqueue(&mut self.shared, Outbound { body, ..whole });
        self.shared.packet = finished;
    }

    /// Whether a route has led this node's own uplink back into a port.
    #[inline]
    fn is_own_message(&self, routed: usize, packet: &Packet, payload: &[u8]) -> bool {
        let sent_it = |&at: &usize| {
            let link = &self.peers[at].link;
            payload[1] == link.steering && link.leads_to(packet.flow.dst())
        };
        Message::may_be(payload)
            && self.called.iter().chain([&routed]).any(sent_it)
            && Message::parse(payload).is_some()
    }
}

/// Enqueues a TCP packet under a shape, if it has one. It waits `whole`, since only the packer knows
/// whether the peer takes compressed headers, and against which packet.
#[inline(never)]
fn enqueue_tcp(peer: &mut Peer, shared: &mut Shared, packet: &Packet, whole: Outbound) -> bool {
    let shape = TcpSegment::form_of(packet).and_then(|form| ip_shape(packet, form));
    let shape = shape.map(|shape| Shape { has_id: false, ..shape });
    shape.is_some() && peer.enqueue(shared, Outbound { shape, ..whole }).is_ok()
}

/// The shape of a UDP packet that can be rebuilt byte for byte from one, with the packet's IPv4
/// identification and its checksum.
#[inline(always)]
fn shape_of(packet: &Packet, payload: &[u8], sum: Checksum) -> Option<(Shape, [u8; 4])> {
    let stated = &packet.transport()[6..8];
    let form = match (sum, stated) {
        (Checksum::Unfinished, _) => Form::GoodChecksum,
        (_, [0, 0]) => Form::ZeroChecksum,
        _ if *stated == checksum::udp(&packet.flow, payload) => Form::GoodChecksum,
        _ => Form::BadChecksum,
    };
    Some((ip_shape(packet, form)?, [packet.bytes[4], packet.bytes[5], stated[0], stated[1]]))
}

/// The shape of a packet whose IP header can be rebuilt from one.
#[inline(always)]
fn ip_shape(packet: &Packet, form: Form) -> Option<Shape> {
    const DONT_FRAGMENT: u8 = 0x40;
    let header = &packet.bytes[..packet.header_len];
    let shape = Shape { form, tos: packet.tos, ..Shape::datagram(0) };
    if packet.is_ipv6() {
        let label = u32::from_be_bytes([0, header[1] & 0x0f, header[2], header[3]]);
        return (header.len() == IPV6_HEADER).then_some(Shape { ttl: header[7], label, ..shape });
    }
    let plain = header.len() == IPV4_HEADER
        && header[6] & !DONT_FRAGMENT == 0
        && checksum::of(header) == [0, 0]
        // The other spelling of zero, which verifies but would not be rebuilt.
        && header[10..12] != [0xff, 0xff];
    let dont_fragment = header[6] == DONT_FRAGMENT;
    let has_id = !dont_fragment || header[4..6] != [0, 0];
    plain.then_some(Shape { ttl: header[8], dont_fragment, has_id, ..shape })
}
