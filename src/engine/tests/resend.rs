//! Frames that a restarted hub answers with Unknown.

use super::*;
use crate::wire::{Message, Unknown};

fn resent(net: &Net) -> u64 {
    net.stats(GATEWAY).packets_resent.get()
}

#[test]
fn their_packets_are_sent_again_in_every_class_and_in_order() {
    let repair = Some(Repair { data: 3, parity: 1, max_wait: None });
    let classes = [
        for_port(1, Policy::Bypass),
        Class { compress: Compress::Fast, ..for_port(2, Policy::max_wait_of(ms(20))) },
        Class { repair, ..for_port(3, Policy::Count { packets: 2 }) },
        Class { compress: Compress::Best, ..mt(20) },
    ];
    for is_hub_released in [false, true] {
        let mut net = Net::pair_with(&classes, |node, settings| {
            settings.offer_extensions = node != HUB || !is_hub_released;
        });
        let send = |net: &mut Net| {
            for _ in 0..100 {
                (1..=4).for_each(|port| net.send(port, 60));
                net.run(ms(10));
            }
            net.run(secs(5));
        };
        net.wire().latency = ms(100);
        send(&mut net);
        net.restart(HUB);
        net.clear_logs();
        send(&mut net);
        assert_eq!((net.got.len(), net.dropped(GATEWAY, DropReason::Lost)), (400, 0));
        assert!(resent(&net) > 60, "{}", resent(&net));
        for port in 1..=4 {
            let of_flow = net.got.iter().filter(|got| got.flow == Some(flow(GATEWAY, port)));
            assert!(
                of_flow.map(|got| u16::from_le_bytes([got.bytes[0], got.bytes[1]])).is_sorted()
            );
        }
    }
}

#[test]
fn a_rare_reading_and_a_split_packet_survive_a_restart() {
    for size in [32, 5000] {
        let mut net = Net::pair(mt(50));
        net.run(secs(900));
        net.restart(HUB);
        net.send(1, size);
        net.run(secs(1));
        assert_eq!((net.got.len(), resent(&net)), (1, 1));
    }
}

#[test]
fn a_forged_unknown_repeats_no_packet() {
    let mut net = Net::pair(with_policy(Policy::Bypass));
    net.stream(30, secs(1), secs(2));
    let frame = net.frames().last().unwrap().message.clone();
    let Some(Message::Frame(header)) = Message::parse(&frame) else { panic!("not a frame") };
    let unknown = Unknown::answering(header, &frame).write(&mut [0; _]).to_vec();
    net.inject(hub_address(), net.nodes[GATEWAY].address, unknown);
    net.stream(30, secs(1), secs(2));
    assert_eq!((net.got.len(), resent(&net), net.stats(GATEWAY).handshakes.get()), (4, 0, 2));
}
