//! TCP headers: kept off the link, and restored byte for byte.

use etherparse::{PacketBuilder, TcpOptionElement};
use rand::RngExt;

use super::packets::transparent;
use super::*;
use crate::packet::{Packet, build};

/// The `n`th packet of a connection that polls with `payload`, as Linux would send it.
pub fn tcp(flow: FlowKey, n: u32, payload: &[u8]) -> Vec<u8> {
    let ip = match (flow.src(), flow.dst()) {
        (SocketAddr::V4(src), SocketAddr::V4(dst)) => {
            PacketBuilder::ipv4(src.ip().octets(), dst.ip().octets(), 64)
        }
        (SocketAddr::V6(src), SocketAddr::V6(dst)) => {
            PacketBuilder::ipv6(src.ip().octets(), dst.ip().octets(), 64)
        }
        _ => panic!("{flow:?} mixes IP versions"),
    };
    // Every counter starts just before it wraps.
    let counter = |step: u32| n.wrapping_mul(step).wrapping_sub(100 * step);
    let stamps = TcpOptionElement::Timestamp(counter(100), counter(99));
    let options = [TcpOptionElement::Noop, TcpOptionElement::Noop, stamps];
    let header = ip.tcp(flow.src().port(), flow.dst().port(), counter(payload.len() as u32), 502);
    let mut packet = Vec::new();
    header.ack(counter(29)).psh().options(&options).unwrap().write(&mut packet, payload).unwrap();
    if flow.src().is_ipv4() {
        packet[4..6].copy_from_slice(&(counter(1) as u16).to_be_bytes());
        build::seal_ipv4(&mut packet[..20]);
    }
    packet
}

fn pair(class: Class) -> Net {
    Net::new(1, 1, |node, settings| {
        transparent(node, settings);
        settings.classes = vec![class.clone()];
    })
}

fn flows() -> [FlowKey; 2] {
    [flow(GATEWAY, 1), FlowKey::udp(address("[fd00:1:1::2]:1"), address("[fd00:3::2]:502"))]
}

/// Sends `count` packets of 12 bytes, and gives the bytes that each added to the later frames.
fn poll(net: &mut Net, flow: FlowKey, gap: Duration, count: u32) -> f64 {
    for n in 0..count {
        net.packet(GATEWAY, HUB, &tcp(flow, n, &[7; 12]));
        net.run(gap);
    }
    net.run(secs(120));
    let later = || net.frames().skip(net.frames().count() / 2);
    let bytes: usize = later().map(|sent| sent.cost - sent.overhead()).sum();
    bytes as f64 / f64::from(later().map(|sent| sent.transmit.packets).sum::<u32>()) - 12.0
}

#[test]
fn headers_of_52_or_72_bytes_shrink_to_a_few() {
    for flow in flows() {
        for (class, most) in [(with_policy(Policy::Bypass), 15.0), (mt(2000), 9.5)] {
            let mut net = pair(class);
            let added = poll(&mut net, flow, ms(100), 2000);
            assert!(net.got.len() == 2000 && added <= most, "{flow:?}: {added}");
        }
    }
}

#[test]
fn a_released_peer_gets_whole_packets() {
    let mut net = pair(mt(2000));
    net.reload(HUB, |settings| settings.offer_extensions = false);
    assert_eq!(poll(&mut net, flow(GATEWAY, 1), ms(100), 200), 2.0 + 52.0);
    assert_eq!(net.got.len(), 200);
}

#[test]
fn under_loss_reordering_and_a_long_round_trip_only_lost_frames_are_missing() {
    for compress in CODECS {
        let mut net = pair(Class { compress, ..mt(50) });
        *net.wire() = Wire { loss: 0.2, latency: ms(600), jitter: ms(200), ..Wire::GOOD };
        poll(&mut net, flow(GATEWAY, 1), ms(20), 10_000);
        assert_eq!(net.got.len(), 10_000 - net.packets_in_lost_frames(), "{compress:?}");
    }
}

#[test]
fn whatever_bit_of_the_headers_is_changed_a_packet_is_restored_as_sent_or_counted() {
    for compress in [Compress::Off, Compress::Best] {
        let mut net = pair(Class { compress, ..mt(20) });
        let mut intact = 0;
        for flow in flows() {
            let transport = if flow.src().is_ipv4() { 20 } else { 40 };
            for bit in 0..8 * (transport + 32) {
                for has_right_checksum in [false, true] {
                    let mut packet = tcp(flow, net.rng.random_range(0..200), b"odd");
                    packet[bit / 8] ^= 1 << (bit % 8);
                    if flow.src().is_ipv4() {
                        build::seal_ipv4(&mut packet[..20]);
                    }
                    if let Some(parsed) = Packet::parse(&packet).ok().filter(|_| has_right_checksum)
                        && parsed.transport().len() == 35
                    {
                        let sum = crate::packet::checksum::tcp(&parsed.flow, parsed.transport());
                        packet[transport + 16..][..2].copy_from_slice(&sum);
                    }
                    let len = Packet::parse(&packet).map_or(packet.len(), |it| it.bytes.len());
                    net.packet(GATEWAY, HUB, &packet[..len]);
                    intact += usize::from(bit / 8 >= transport);
                }
                net.run(ms(10));
            }
        }
        net.run(secs(1));
        assert!(net.got.len() > intact, "{} of {intact}", net.got.len());
        assert_eq!(net.dropped(HUB, DropReason::BadRecord), 0);
    }
}

#[test]
fn a_packet_larger_than_a_frame_passes_between_smaller_ones() {
    for compress in CODECS {
        let mut net = pair(Class { compress, ..mt(20) });
        for (n, size) in (0..200).zip([10, 1448, 0, 9000, 1100].into_iter().cycle()) {
            let payload: Vec<u8> = (0..size).map(|_| net.rng.random()).collect();
            net.packet(GATEWAY, HUB, &tcp(flow(GATEWAY, 1), n, &payload));
            net.run(ms(5));
        }
        net.run(secs(1));
        assert_eq!(net.got.len(), 200, "{compress:?}");
    }
}
