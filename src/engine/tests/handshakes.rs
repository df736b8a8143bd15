//! Calling a hub over a link that is very slow, very late, or deaf to one port.

use std::collections::BTreeSet;

use super::*;

/// The bytes that a link of 1.2 kbit/s carries in a second.
const SLOWEST: usize = 150;

fn slowest_link(net: &mut Net) {
    net.wire().latency = ms(300);
    net.wire().bottleneck = [Some(Bottleneck { rate: 8 * SLOWEST as u64, queue: 10_000 }); 2];
}

/// The gateway's ports from which a message has left.
fn source_ports(net: &Net) -> usize {
    let sent = net.sent.iter().filter(|sent| sent.from == GATEWAY);
    sent.map(|sent| sent.transmit.source.0).collect::<BTreeSet<_>>().len()
}

#[test]
fn a_response_is_accepted_however_late_a_queue_makes_it() {
    for round_trip in [28, 32, 61, 110].map(secs) {
        let mut net = Net::cold(&[mt(5)]);
        net.wire().latency = round_trip / 2;
        let sent = net.stream(20, secs(1), 4 * round_trip);
        assert!(net.got[0].at <= Time::ZERO + round_trip + round_trip / 2 + secs(3));
        net.run(2 * round_trip);
        assert_eq!((net.got.len(), net.stats(GATEWAY).outages.get()), (sent, 0), "{round_trip:?}");
    }
}

#[test]
fn handshakes_leave_most_of_the_slowest_link_free_while_the_hub_is_silent() {
    for rate in [Rate::Auto, Rate::Off, Rate::Fixed(8 * SLOWEST as u64)] {
        let mut net = Net::cold(&[mt(5)]);
        net.reload(GATEWAY, |settings| settings.peers[0].rate = rate);
        slowest_link(&mut net);
        net.wire().cut[1] = true;
        let sent = net.stream(10, secs(1), secs(600));
        assert!(net.bytes_from(GATEWAY) < 600 * SLOWEST / 4, "{}", net.bytes_from(GATEWAY));
        assert!(net.sent.iter().flat_map(|sent| sent.queued).all(|queued| queued < secs(3)));

        // The tries are not charged as a debt that the backlog would first have to wait for.
        let mended = net.now;
        net.wire().cut[1] = false;
        net.run(secs(200));
        assert!(net.got[0].at < mended + secs(40), "{rate:?}: {:?}", net.got[0].at);
        assert_eq!(net.got.len(), sent, "{rate:?}");
    }
}

#[test]
fn a_frame_that_takes_many_seconds_to_cross_is_no_outage() {
    let mut net = Net::cold(&[with_policy(Policy::Bypass)]);
    slowest_link(&mut net);
    net.stream(10, secs(10), secs(60));
    for _ in 0..10 {
        (0..5).for_each(|_| net.send(1, 1200));
        net.run(secs(700));
    }
    assert_eq!((net.got.len(), net.stats(GATEWAY).outages.get()), (56, 0));
}

#[test]
fn a_gateway_moves_from_a_port_that_is_swallowed() {
    let mut net = Net::pair(mt(5));
    net.nodes[GATEWAY].may_change_port = true;
    for round in 0..3 {
        net.stream(1000, ms(100), secs(20));
        net.wire().swallowed_port = Some(net.source_port(GATEWAY));
        net.stream(1000, ms(100), secs(10));
        net.clear_logs();
        let sent = net.stream(1000, ms(100), secs(5));
        net.reply(1, 30);
        net.run(secs(1));
        assert_eq!((net.got.len(), source_ports(&net)), (sent + 1, 1), "round {round}");
    }
}

#[test]
fn a_long_outage_uses_few_ports_and_the_old_one_is_still_tried() {
    let mut net = Net::pair(mt(5));
    net.nodes[GATEWAY].may_change_port = true;
    net.wire().cut = [true; 2];
    net.stream(1000, secs(1), secs(200));
    net.clear_logs();
    net.stream(1000, secs(1), secs(300));
    assert!((5..=10).contains(&source_ports(&net)), "{}", source_ports(&net));
    assert!(net.sent.iter().any(|sent| sent.transmit.source == SourcePort::FIRST));
}
