//! Packets that a capture shows more than once, and packets that only look so.

use std::time::Duration;

use crate::traffic::capture::forms::{
    self, COOKED, ETHERNET, IN, OUT, cooked, ethernet, packets_of, read, source, udp_after_hops,
};

const DEVICE: &str = "10.0.1.2:4000";
const SERVER: &str = "203.0.113.9:5683";
/// The device as the server sees it through NAT.
const MAPPED: &str = "100.64.0.7:61000";
const LAN: u8 = 2;
const BRIDGE: u8 = 3;
const WAN: u8 = 4;

#[test]
fn a_forwarded_packet_counts_once_however_many_interfaces_it_passes() {
    for (device, server) in [(DEVICE, SERVER), ("[fd00:1::2]:4000", "[2001:db8::9]:5683")] {
        let [before, after] = [0, 1].map(|hops| udp_after_hops(device, server, hops, 0, b"a"));
        let frames =
            [cooked(LAN, IN, &before), cooked(BRIDGE, IN, &before), cooked(WAN, OUT, &after)];
        assert_eq!(packets_of(COOKED, &frames), [before]);
    }
}

#[test]
fn through_nat_both_directions_keep_the_devices_own_address() {
    for id in [0, 777] {
        let request = udp_after_hops(DEVICE, SERVER, 0, id, b"request");
        let reply = udp_after_hops(SERVER, DEVICE, 9, id, b"reply");
        let frames = [
            cooked(LAN, IN, &request),
            cooked(WAN, OUT, &udp_after_hops(MAPPED, SERVER, 1, id, b"request")),
            cooked(WAN, IN, &udp_after_hops(SERVER, MAPPED, 8, id, b"reply")),
            cooked(LAN, OUT, &reply),
        ];
        assert_eq!(packets_of(COOKED, &frames), [request, reply]);
    }
}

#[test]
fn a_datagram_that_a_router_joined_and_cut_again_counts_once() {
    let datagram = |from, hops| udp_after_hops(from, SERVER, hops, 777, &[7; 3000]);
    let fragments = |interface, heading, whole: &[u8], mtu: usize| {
        let pieces = whole[20..].chunks(mtu - 20).zip(0..).map(|(piece, index)| {
            let offset = index * (mtu - 20);
            let more = u16::from(offset + piece.len() < whole.len() - 20) << 13;
            let mut packet = [&whole[..20], piece].concat();
            packet[2..4].copy_from_slice(&(20 + piece.len() as u16).to_be_bytes());
            packet[6..8].copy_from_slice(&(more | (offset as u16 / 8)).to_be_bytes());
            cooked(interface, heading, &packet)
        });
        pieces.collect::<Vec<_>>()
    };
    let whole = datagram(DEVICE, 0);
    let (before, after) =
        (fragments(LAN, IN, &whole, 1500), fragments(WAN, OUT, &datagram(MAPPED, 1), 1300));
    let frames = [before.clone(), vec![cooked(BRIDGE, IN, &whole)], after.clone()].concat();
    let mut next = frames.clone();
    // The IPv4 identification, after the cooked header.
    next.iter_mut().for_each(|frame| frame[20 + 5] += 1);
    let packets = packets_of(COOKED, &[frames, next].concat());
    assert!(packets[0] == whole && packets.len() == 2 && packets[1].len() == whole.len());
    assert_eq!(packets_of(COOKED, &[before.clone(), after].concat()), packets_of(COOKED, &before));
}

#[test]
fn a_device_that_repeats_itself_is_counted_each_time() {
    let [before, after] = [0, 1].map(|hops| udp_after_hops(DEVICE, SERVER, hops, 0, b"alarm"));
    let on_lan = vec![ethernet(2, 4, &before); 3];
    assert_eq!(packets_of(ETHERNET, &on_lan).len(), 3);
    let on_any = vec![[cooked(LAN, IN, &before), cooked(WAN, OUT, &after)]; 3].concat();
    assert_eq!(packets_of(COOKED, &on_any).len(), 3);
}

#[test]
fn two_devices_that_say_the_same_are_both_counted() {
    let packets = [(DEVICE, 0), ("10.0.7.2:4000", 1)];
    let packets = packets.map(|(from, hops)| udp_after_hops(from, SERVER, hops, 0, b"ok"));
    let frames = [cooked(LAN, IN, &packets[0]), cooked(BRIDGE, IN, &packets[1])];
    assert_eq!(packets_of(COOKED, &frames), packets);
}

#[test]
fn without_interfaces_a_bridge_is_known_by_its_equal_stamps() {
    const OLD_COOKED: u32 = 113;
    let seen = |micros, packet_type, (from, to)| {
        let header = [&[0, packet_type][..], &[0; 12], &[8, 0]].concat();
        (Duration::from_micros(micros), [header, udp_after_hops(from, to, 0, 0, b"a")].concat())
    };
    let count =
        |frames: &[_]| read(&source(&forms::pcap(OLD_COOKED, frames))).unwrap().packets.len();
    let (up, down) = ((DEVICE, SERVER), (SERVER, DEVICE));
    let frames = [seen(0, IN, up), seen(0, IN, up), seen(90, OUT, down), seen(95, OUT, down)];
    assert_eq!([count(&frames), count(&frames[1..])], [2, 3]);
}

#[test]
fn a_switch_that_mirrors_both_ports_of_a_packet_gives_it_once() {
    let frame = |id| ethernet(2, 4, &udp_after_hops(DEVICE, SERVER, 0, id, b"a"));
    assert_eq!(packets_of(ETHERNET, &[7, 7, 8, 8].map(frame)).len(), 2);
}

#[test]
fn a_copy_that_waited_long_in_the_uplinks_queue_is_known_by_its_flow() {
    let seen = |number: u8, hops, millis| {
        let packet = udp_after_hops(DEVICE, SERVER, hops, 0, &[number]);
        let frame = if hops == 0 { cooked(LAN, IN, &packet) } else { cooked(WAN, OUT, &packet) };
        (Duration::from_millis(millis), frame)
    };
    let frames = [seen(1, 0, 0), seen(1, 1, 1), seen(2, 0, 10), seen(3, 0, 4000), seen(2, 1, 5000)];
    assert_eq!(read(&source(&forms::pcap(COOKED, &frames))).unwrap().packets.len(), 3);
}
