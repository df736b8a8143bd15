//! Deliveries that no sound engine would make.

use proptest::prelude::*;
use sheaf_lab::{Host, Need, PATIENCE, require};

use super::*;
use crate::engine::fuzz::Victim;
use crate::engine::stats::DropReason;
use crate::packet::samples::udp;
use crate::port::sandbox::{Sandbox, UDP_PORT};
use crate::port::{Tun, TunReader};

fn sandbox() -> Sandbox {
    Sandbox::new(Victim::new(0).engine.stats()).unwrap()
}

fn delivery(content: Content, reply_to: Option<Inlet>) -> Delivery {
    Delivery { peer: PeerId(0), reply_to, content, packets: 1, may_broadcast: false }
}

fn datagram(payload: &[u8]) -> Content<'_> {
    let flow = FlowKey::udp(([127, 0, 0, 1], 1).into(), ([127, 0, 0, 1], 2).into());
    Content::Datagram(Datagram { flow, dscp: 0, payload })
}

fn next_len(sandbox: &Sandbox) -> usize {
    sandbox.server.set_read_timeout(Some(PATIENCE)).unwrap();
    sandbox.server.recv(&mut vec![0; 1 << 16]).unwrap()
}

#[test]
fn payloads_that_are_too_long_are_counted_and_the_largest_still_passes() {
    for reply_to in [None, Some(Inlet::Udp { port: UDP_PORT, local: 0 })] {
        let mut sandbox = sandbox();
        for len in [65_535, 65_578, MAX_PAYLOAD + 1, 1 << 20, MAX_PAYLOAD] {
            sandbox.deliver(delivery(datagram(&vec![0; len]), reply_to));
        }
        sandbox.flush();
        assert_eq!((sandbox.dropped(DropReason::BadRecord), sandbox.delivered()), (4, 1));
        assert_eq!(next_len(&sandbox), MAX_PAYLOAD);
    }
}

#[test]
fn a_reply_from_an_unknown_local_address_leaves_from_any() {
    let mut sandbox = sandbox();
    sandbox.deliver(delivery(datagram(b"reply"), Some(Inlet::Udp { port: UDP_PORT, local: 9 })));
    sandbox.flush();
    assert_eq!(next_len(&sandbox), 5);
}

#[test]
fn a_tun_port_takes_no_datagram_and_no_oversized_packet() {
    require!(Need::Root);
    Host::isolated().enter(|| {
        let (mut sandbox, port) = (sandbox(), 0);
        let reader = Reader::Tun(TunReader::new(Tun::open("test0", 1, 1 << 20).unwrap().device(0)));
        sandbox.outlets.set_ports(
            vec![Port { number: port, stats: Arc::default(), reader }],
            None,
            Vec::new(),
        );
        for _ in 0..4 {
            sandbox.deliver(delivery(datagram(&[0; 60_000]), Some(Inlet::Udp { port, local: 0 })));
        }
        let packet = udp(false, 1, b"sound");
        let padded = [&packet[..], &[0; MAX_PACKET]].concat();
        for bytes in [&padded[..], &[], &packet] {
            sandbox.deliver(delivery(Content::Packet(bytes), None));
        }
        sandbox.flush();
        let dropped = [DropReason::SendFailed, DropReason::BadRecord].map(|it| sandbox.dropped(it));
        assert_eq!((dropped, sandbox.delivered()), ([5, 1], 1));
    });
}

fn lengths() -> impl Strategy<Value = usize> {
    prop_oneof![0..40usize, 1200..1600usize, 65_480..65_600usize, 0..140_000usize]
}

fn inlets() -> impl Strategy<Value = Option<Inlet>> {
    prop::option::of(prop_oneof![
        (0..2u16, 0..2u16).prop_map(|(port, local)| Inlet::Udp { port, local }),
        (0..2u16).prop_map(|port| Inlet::Ip { port }),
        Just(Inlet::Socket),
    ])
}

#[derive(Clone, Copy, Debug)]
enum Kind {
    Datagram,
    Packet { ipv6: bool },
    Garbage,
}

fn kinds() -> impl Strategy<Value = Kind> {
    let packets = any::<bool>().prop_map(|ipv6| Kind::Packet { ipv6 });
    prop_oneof![Just(Kind::Datagram), packets, Just(Kind::Garbage)]
}

proptest! {
    #[test]
    fn any_sequence_of_deliveries_is_counted_exactly_once(
        runs in prop::collection::vec((kinds(), inlets(), lengths(), 1..4, 0..3u32), 1..12),
    ) {
        let mut sandbox = sandbox();
        for (kind, reply_to, len, repeats, packets) in runs {
            let mut bytes = vec![0x45; len];
            if let Kind::Packet { ipv6 } = kind {
                // What no packet can hold follows it as padding.
                let (payload, padding) = bytes.split_at(len.min(MAX_PAYLOAD));
                bytes = [&udp(ipv6, 1, payload), padding].concat();
            }
            let content = match kind {
                Kind::Datagram => datagram(&bytes),
                _ => Content::Packet(&bytes),
            };
            for _ in 0..repeats {
                sandbox.deliver(Delivery { packets, ..delivery(content, reply_to) });
            }
        }
        sandbox.flush();
    }
}
