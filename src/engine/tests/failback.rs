//! Returning to a preferred endpoint.

use super::*;

const BACKUP: usize = 2;

/// A gateway that has failed over to a second hub with the same key. The first is still cut off.
fn on_the_backup() -> Net {
    let mut net = Net::cold(&[mt(5)]);
    net.clone_node(HUB);
    let endpoints = [HUB, BACKUP].map(|hub| net.nodes[hub].address).to_vec();
    net.reload(GATEWAY, |settings| settings.peers[0].endpoints = endpoints);
    net.wire().cut = [true; 2];
    net.stream(100, ms(100), secs(3));
    net.run(secs(1));
    assert!(net.got.len() == 30 && net.got.iter().all(|got| got.node == BACKUP));
    net.clear_logs();
    net
}

/// How often the packets so far have passed from one hub to the other.
fn moves(net: &Net) -> usize {
    let hubs: Vec<_> = net.got.iter().map(|got| got.node).filter(|&n| n != GATEWAY).collect();
    hubs.windows(2).filter(|pair| pair[0] != pair[1]).count()
}

/// Sends a packet every 100 ms. Each is answered by the hub that got it, one second later.
fn converse(net: &mut Net, duration: Duration) -> usize {
    let (end, mut answered, mut sent) = (net.now + duration, net.got.len(), 0);
    while net.now < end + secs(5) {
        if net.now < end {
            net.send(1, 100);
            sent += 1;
        }
        net.run(ms(100));
        while let Some(got) = net.got.get(answered).filter(|got| got.at + secs(1) <= net.now) {
            let hub = got.node;
            if hub != GATEWAY {
                let payload = net.payload(20);
                let datagram = Datagram { flow: flow(1, 1).reversed(), dscp: 0, payload: &payload };
                net.offer(hub, GATEWAY, Inlet::Socket, datagram);
            }
            answered += 1;
        }
    }
    sent
}

#[test]
fn a_gateway_returns_to_its_first_hub_and_loses_neither_a_packet_nor_a_reply() {
    for latency in [ms(5), ms(400)] {
        let mut net = on_the_backup();
        net.nodes[BACKUP].wire.latency = latency;
        net.wire().cut = [false; 2];
        let sent = converse(&mut net, secs(40));
        assert_eq!(net.got.len(), 2 * sent, "{latency:?}");
        assert_eq!(net.got.iter().rfind(|got| got.node != GATEWAY).unwrap().node, HUB);
        let dropped = net.nodes[GATEWAY].engine.dropped().map(|(_, count)| count);
        assert_eq!((dropped.sum::<u64>(), net.stats(GATEWAY).outages.get()), (0, 0));
    }
}

#[test]
fn tries_at_a_hub_that_stays_away_cost_little_and_disturb_nothing() {
    let mut net = on_the_backup();
    let sent = net.stream(100, ms(100), secs(7200));
    net.run(secs(1));
    let tries = net.sent.iter().filter(|sent| sent.transmit.path.remote == hub_address()).count();
    assert!((10..25).contains(&tries), "{tries}");
    assert_eq!(net.got.len(), sent);
}

#[test]
fn an_idle_gateway_makes_no_try() {
    let mut net = on_the_backup();
    net.wire().cut = [false; 2];
    net.run(secs(86_400));
    assert!(net.sent.is_empty());
}

#[test]
fn rare_readings_return_when_their_keys_are_renewed() {
    let mut net = on_the_backup();
    net.wire().cut = [false; 2];
    let sent = net.stream(20, secs(900), secs(26 * 3600));
    assert_eq!((net.got.len(), net.got.last().unwrap().node, moves(&net)), (sent, HUB, 1));
}

#[test]
fn a_hub_that_keeps_failing_is_tried_ever_more_rarely() {
    let mut net = on_the_backup();
    // It works until the gateway has returned, and then fails for ten seconds.
    for _ in 0..360 {
        net.wire().cut = [net.got.last().is_some_and(|got| got.node == HUB); 2];
        net.stream(100, ms(100), secs(10));
    }
    assert!((4..=22).contains(&moves(&net)), "{}", moves(&net));
}

#[test]
fn a_distant_backup_is_not_judged_by_the_first_hubs_round_trip() {
    let mut net = Net::cold(&[mt(5)]);
    net.clone_node(HUB);
    net.nodes[BACKUP].wire.latency = secs(3);
    let endpoints = [HUB, BACKUP].map(|hub| net.nodes[hub].address).to_vec();
    net.reload(GATEWAY, |settings| settings.peers[0].endpoints = endpoints);
    net.stream(100, ms(10), secs(5));
    net.wire().cut = [true; 2];
    net.stream(100, ms(100), secs(120));
    assert_eq!((net.got.last().unwrap().node, net.stats(GATEWAY).outages.get()), (BACKUP, 1));
}
