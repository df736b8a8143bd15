//! Link layers, and the wrappers of mirror ports.

use std::time::Duration;

use crate::traffic::capture::Skip;
use crate::traffic::capture::forms::{self, RAW_IP, ethernet, packets_of, read, source, udp};
use crate::traffic::capture::link::Layers;

const SNAP: [u8; 8] = [0xaa, 0xaa, 3, 0, 0, 0, 8, 0];
const RADIOTAP: [u8; 8] = [0, 0, 8, 0, 0, 0, 0, 0];
const WIFI: u32 = 105;
const NFLOG: u32 = 239;

fn packet() -> Vec<u8> {
    udp("192.0.2.1:1", "192.0.2.2:2", b"data")
}

/// The header of a data frame to the access point, with `qos` if that is not empty.
fn wifi(flags: u8, qos: &[u8]) -> Vec<u8> {
    let kind = if qos.is_empty() { 0x08 } else { 0x88 };
    [&[kind, 1 | flags, 0, 0][..], &[2; 18], &[0, 0], qos].concat()
}

fn gre(header: &[u8], inner: &[u8]) -> Vec<u8> {
    let mut outer = Vec::new();
    let ip = etherparse::PacketBuilder::ipv4([198, 51, 100, 1], [198, 51, 100, 2], 64);
    ip.write(&mut outer, etherparse::IpNumber::GRE, &[header, inner].concat()).unwrap();
    outer
}

#[test]
fn every_link_layer_gives_the_same_packet_without_padding() {
    let packet = packet();
    let ethernet = |rest: &[u8]| [&[0; 12], rest].concat();
    for (link_type, header) in [
        (0, vec![2, 0, 0, 0]),
        (108, vec![0, 0, 0, 2]),
        (1, ethernet(&[8, 0])),
        (1, ethernet(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0])),
        (1, ethernet(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 34, 0, 0x21])),
        (1, ethernet(&[0x88, 0x47, 0, 1, 0, 64, 0, 2, 1, 64])),
        (1, [ethernet(&[0, 40]), SNAP.to_vec()].concat()),
        (9, vec![0xff, 3, 0, 0x21]),
        (9, vec![0x21]),
        (101, vec![]),
        (104, vec![0x0f, 0, 8, 0]),
        (105, [&wifi(0, &[])[..], &SNAP].concat()),
        (113, ethernet(&[0, 0, 8, 0])),
        (117, [&[61][..], &[0; 63]].concat()),
        (127, [&RADIOTAP[..], &wifi(0, &[0, 0]), &SNAP].concat()),
        (192, [&[0, 0, 8, 0, 105, 0, 0, 0][..], &wifi(0, &[]), &SNAP].concat()),
        (239, vec![2, 0, 0, 0, 4 + 32, 0, 9, 0]),
        (239, vec![2, 0, 0, 0, 0, 4 + 32, 0, 9]),
        (276, [&[8, 0][..], &[0; 18]].concat()),
    ] {
        let frame = [&header[..], &packet, &[0; 2]].concat();
        let found =
            |length| Layers::default().packet(link_type, &frame[..length]).map(|it| it.0.bytes);
        assert_eq!(found(frame.len()), Ok(&packet[..]), "{header:?}");
        for length in 0..header.len() + packet.len() {
            let start = length.checked_sub(header.len()).map(|kept| &packet[..kept]);
            assert!(found(length).is_err() || found(length).ok() == start, "{header:?} {length}");
        }
    }
    assert_eq!(Layers::default().packet(1, &ethernet(&[8, 6, 0, 1])).err(), Some(Skip::NotIp));
}

#[test]
fn every_mirror_gives_the_packet_that_it_copied() {
    let frame = ethernet(2, 4, &packet());
    let over_udp = |port: u16, header: &[u8]| {
        udp("198.51.100.1:999", &format!("198.51.100.2:{port}"), &[header, &frame].concat())
    };
    for outer in [
        over_udp(4789, &[8, 0, 0, 0, 0, 0, 7, 0]),
        over_udp(8472, &[8, 0, 0, 0, 0, 0, 7, 0]),
        over_udp(6081, &[1, 0, 0x65, 0x58, 0, 0, 7, 0, 1, 2, 3, 0]),
        over_udp(37008, &[1, 0, 0, 1, 0, 10, 1, 200, 1]),
        gre(&[0, 0, 8, 0], &packet()),
        gre(&[0x20, 0, 0x65, 0x58, 0, 0, 0, 7], &frame),
        gre(&[0, 0, 0x88, 0xbe], &frame),
        gre(&[&[0x10, 0, 0x88, 0xbe][..], &[0; 4 + 8]].concat(), &frame),
        gre(&[&[0x10, 0, 0x22, 0xeb][..], &[0; 4 + 12]].concat(), &frame),
    ] {
        assert_eq!(packets_of(RAW_IP, std::slice::from_ref(&outer)), [packet()], "{outer:?}");
    }
}

#[test]
fn other_traffic_on_a_mirrors_port_is_left_as_it_is() {
    let other =
        [4789, 6081, 37008].map(|it| udp("10.0.0.1:9", &format!("10.0.0.2:{it}"), &[0xff; 60]));
    assert_eq!(packets_of(RAW_IP, &other), other);
}

#[test]
fn wifi_gives_each_packet_of_an_aggregate_and_none_that_is_retried_or_encrypted() {
    const RETRY: u8 = 0x08;
    const PROTECTED: u8 = 0x40;
    let packets = [b"one 1", b"two 2", b"tre 3"].map(|it| udp("192.0.2.1:1", "192.0.2.2:2", it));
    let subframe = |packet: &[u8]| [&[2; 12][..], &[0, 8 + 33], &SNAP, packet, &[0]].concat();
    let frames = [
        [wifi(0, &[0x80, 0]), subframe(&packets[0]), subframe(&packets[1])].concat(),
        [&wifi(0, &[])[..], &SNAP, &packets[2]].concat(),
        [&wifi(RETRY, &[])[..], &SNAP, &packets[2]].concat(),
        [wifi(PROTECTED, &[]), vec![0x5a; 60]].concat(),
    ];
    assert_eq!(packets_of(WIFI, &frames), packets);
    let file = forms::pcap(WIFI, &forms::every(Duration::from_millis(5), frames));
    assert_eq!(read(&source(&file)).unwrap().skipped, [Skip::Duplicate, Skip::Encrypted]);
}

#[test]
fn nflog_packets_keep_their_own_times_and_not_that_of_their_batch() {
    let logged = |millis: u64| {
        let stamp = [forms::ORIGIN.as_secs(), 1000 * millis].map(u64::to_be_bytes).concat();
        let packet = udp("192.0.2.1:1", "192.0.2.2:2", &(millis as u32).to_be_bytes());
        let frame = [&[2, 0, 0, 0, 20, 0, 3, 0][..], &stamp, &[4 + 32, 0, 9, 0], &packet].concat();
        (Duration::from_secs(1), frame)
    };
    let packets = read(&source(&forms::pcap(NFLOG, &[0, 250, 500].map(logged)))).unwrap().packets;
    assert_eq!(Vec::from_iter(packets.iter().map(|(time, _)| time.as_millis())), [0, 250, 500]);
}
