//! The link through late starts, outages, restarts, moves and roll-overs, and what that costs.

use super::*;

const DAY: Duration = secs(86_400);

#[test]
fn packets_wait_for_a_hub_that_starts_late() {
    let mut net = Net::cold(&[mt(5)]);
    net.wire().cut = [true; 2];
    let sent = net.stream(30, ms(100), secs(20));
    net.run(secs(300));
    assert_eq!(net.stats(GATEWAY).stalled.get(), 1);
    assert!(net.sent.len() < 35, "{} tries", net.sent.len());
    net.wire().cut = [false; 2];
    net.run(secs(61));
    assert_eq!((net.got.len(), net.stats(GATEWAY).stalled.get()), (sent, 0));
}

#[test]
fn a_handshake_ends_even_if_the_round_trip_is_longer_than_the_pause_between_tries() {
    let mut net = Net::cold(&[mt(5)]);
    net.wire().latency = ms(1700);
    let sent = net.stream(30, ms(10), secs(30));
    net.run(secs(5));
    assert_eq!((net.got.len(), net.stats(GATEWAY).handshakes.get()), (sent, 1));
    assert_eq!(net.stats(GATEWAY).round_trip.get(), 3_400_000_000);
}

#[test]
fn an_outage_loses_only_the_frames_before_it_is_noticed_and_counts_them() {
    for cut in [[true, true], [true, false]] {
        let mut net = Net::pair(Class { buffer: 2 << 20, ..mt(5) });
        let mut sent = net.stream(30, ms(1), secs(2));
        net.wire().cut = cut;
        sent += net.stream(30, ms(1), secs(3));
        assert_eq!(net.stats(GATEWAY).up.get(), 0);
        let lost = net.packets_in_lost_frames();
        sent += net.stream(30, ms(1), secs(27));
        net.wire().cut = [false; 2];
        sent += net.stream(30, ms(1), secs(2));
        net.run(ms(20));
        assert_eq!(net.got.len(), sent - lost);
        assert_eq!(net.dropped(GATEWAY, DropReason::Lost), lost as u64);
    }
}

#[test]
fn held_packets_give_way_by_age_and_by_buffer_and_drain_by_priority() {
    let policy = Policy::max_wait_of(ms(5));
    let fresh = Class { max_age: Some(secs(2)), priority: 1, ..for_port(2, policy) };
    let mut net = Net::cold(&[fresh, Class { buffer: 320, ..mt(5) }]);
    net.wire().cut = [true; 2];
    // The outage ends just as the fourth initiation is due.
    for _ in 0..70 {
        net.send(1, 30);
        net.send(2, 30);
        net.run(ms(100));
    }
    net.wire().cut = [false; 2];
    net.run(secs(1));
    let ports: Vec<_> = net.got.iter().map(|got| got.flow.unwrap().src().port()).collect();
    assert_eq!(ports, [[2; 19].as_slice(), &[1; 10]].concat());
    assert_eq!(net.dropped(GATEWAY, DropReason::Expired), 51);
    assert_eq!(net.dropped(GATEWAY, DropReason::BufferFull), 60);
}

#[test]
fn the_hub_follows_a_gateway_to_its_new_address_but_not_a_replay_from_elsewhere() {
    let mut net = Net::pair(mt(5));
    net.nodes[GATEWAY].address = address("203.0.113.9:61000");
    net.send(1, 30);
    net.run(ms(20));
    let frame = net.frames().last().unwrap().message.clone();
    net.inject(address("203.0.113.66:1"), hub_address(), frame);
    net.reply(1, 30);
    net.run(ms(20));
    assert_eq!((net.got.len(), net.stats(HUB).handshakes.get()), (2, 1));
}

#[test]
fn traffic_flows_again_at_once_after_either_end_restarts() {
    for node in [HUB, GATEWAY] {
        let mut net = Net::pair(Class { compress: Compress::Fast, ..mt(5) });
        net.stream(60, ms(10), secs(3));
        net.run(secs(60));
        net.restart(node);
        net.clear_logs();
        // A new flow takes the number that an old one had.
        net.send(7, 30);
        net.run(ms(100));
        let sent = net.stream(60, ms(10), secs(1));
        net.reply(1, 30);
        net.run(ms(20));
        assert_eq!(net.got.len(), sent + 2);
        assert_eq!(net.dropped(GATEWAY, DropReason::Unconfirmed) > 0, node == HUB);
    }
}

#[test]
fn a_gateway_fails_over_along_its_endpoints_and_stays_where_it_is_answered() {
    let endpoints = ["192.0.2.7:1", "192.0.2.1:7420", "[2001:db8::1]:7420"].map(address);
    let mut net = Net::cold(&[mt(5)]);
    net.reload(GATEWAY, |settings| settings.peers[0].endpoints = endpoints.to_vec());
    assert_eq!(
        net.stream(30, ms(1), secs(3)),
        net.got.len() + net.nodes[GATEWAY].engine.queued() as usize + 6
    );
    net.nodes[HUB].address = endpoints[2];
    net.restart(HUB);
    net.stream(30, ms(1), secs(3));
    net.clear_logs();
    let sent = net.stream(30, ms(1), secs(3));
    assert!(net.got.len() >= sent - 12);
    assert!(net.frames().all(|sent| sent.transmit.path.remote == endpoints[2]));
}

#[test]
fn a_name_that_moves_is_followed_without_loss() {
    let mut net = Net::pair(mt(5));
    net.nodes[HUB].address = address("192.0.2.2:7420");
    let (to, engine) = (net.nodes[HUB].address, &mut net.network.nodes[GATEWAY].engine);
    engine.set_endpoints(net.network.now, engine.peer("hub").unwrap(), vec![to]);
    net.run(secs(100));
    assert!(net.sent.is_empty());
    net.send(1, 30);
    net.run(ms(50));
    assert_eq!(net.got.len(), 1);
}

#[test]
fn keys_roll_over_under_load_without_loss() {
    let mut net =
        Net::pair_with(&[mt(2)], |_, settings| settings.limits.rekey_after = Some(secs(6)));
    *net.wire() = Wire { jitter: ms(30), ..Wire::GOOD };
    for _ in 0..20_000 {
        net.send(1, 30);
        net.reply(1, 30);
        net.run(ms(5));
    }
    net.run(secs(1));
    assert_eq!(net.got.len(), 40_000);
    assert!(net.stats(HUB).handshakes.get() >= 16);
}

#[test]
fn frame_numbers_and_packet_counts_wrap_without_loss() {
    let mut net = Net::cold(&[with_policy(Policy::Bypass)]);
    net.nodes[GATEWAY].engine.peers[0].link.start_at((2 << 32) - 500, u32::MAX - 700);
    net.send(1, 100);
    net.run(ms(100));
    *net.wire() = Wire { loss: 0.05, duplication: 0.1, ..Wire::GOOD };
    let mut sent = 1 + net.stream(100, ms(5), secs(8));
    *net.wire() = Wire::GOOD;
    sent += net.stream(100, ms(5), secs(1));
    net.run(ms(20));
    let lost = net.packets_in_lost_frames();
    assert_eq!((net.got.len(), net.dropped(GATEWAY, DropReason::Lost)), (sent - lost, lost as u64));
}

#[test]
fn two_nodes_that_call_each_other_at_once_lose_nothing() {
    let mut net = Net::cold(&[mt(5)]);
    let gateway = net.nodes[GATEWAY].address;
    net.reload(HUB, |settings| settings.peers[0].endpoints = vec![gateway]);
    for _ in 0..100 {
        net.send(1, 30);
        net.reply(1, 30);
        net.run(ms(3));
    }
    net.run(secs(1));
    assert_eq!(net.got.len(), 200);
}

#[test]
fn a_reused_flow_number_never_sends_a_late_packet_to_the_wrong_place() {
    let mut net = Net::pair_with(&[with_policy(Policy::Bypass)], |node, settings| {
        settings.limits.flows = if node == HUB { 4 } else { 100 };
    });
    for jitter in [ms(0), ms(50)] {
        net.wire().jitter = jitter;
        for port in 0..2000 {
            net.send(port % 7, 30);
            net.run(ms(1));
        }
        net.run(secs(1));
        assert_eq!(net.dropped(HUB, DropReason::UnknownFlow) > 0, !jitter.is_zero());
    }
}

#[test]
fn a_flow_with_packets_waiting_does_not_give_way() {
    let mut net = Net::pair_with(&[mt(50)], |_, settings| settings.limits.flows = 3);
    (1..=4).for_each(|port| net.send(port, 30));
    net.run(secs(1));
    assert_eq!((net.got.len(), net.dropped(GATEWAY, DropReason::FlowLimit)), (3, 1));
}

#[test]
fn an_idle_day_costs_nothing() {
    let mut net = Net::pair(mt(5));
    net.run(DAY);
    assert!(net.sent.is_empty());
    assert!(net.nodes.iter().all(|node| node.engine.deadline().is_none()));
}

#[test]
fn a_keepalive_of_25_seconds_costs_11_megabytes_a_month_and_shows_the_hub_a_dead_gateway() {
    let mut net = Net::cold(&[mt(5)]);
    net.reload(GATEWAY, |settings| settings.peers[0].keepalive = Some(secs(25)));
    net.run(DAY);
    let month = 30 * (net.bytes_from(GATEWAY) + net.bytes_from(HUB));
    assert!((10_500_000..11_000_000).contains(&month), "{month}");
    assert_eq!(net.stats(HUB).up.get(), 1);
    net.wire().cut = [true; 2];
    net.run(secs(78));
    assert_eq!((net.stats(GATEWAY).up.get(), net.stats(HUB).up.get()), (0, 0));
}

/// Control bytes in both directions over data bytes. It drives the engines bare, for speed.
fn control_share_of_a_day(size: usize, gap: Duration) -> f64 {
    let mut net = Net::new(1, 1, |_, settings| {
        (settings.classes, settings.offer_aes) = (vec![with_policy(Policy::Bypass)], true);
        settings.peers[0].mtu = Mtu::Auto;
    });
    let mut engines =
        [HUB, GATEWAY].map(|n| Engine::new(net.nodes[n].settings.clone(), [n as u8; 32]));
    let addresses = [HUB, GATEWAY].map(|n| net.nodes[n].address);
    let (payload, mut buffer) = (net.payload(size), vec![0; Engine::MAX_MESSAGE]);
    let (datagram, mut now) =
        (Datagram { flow: flow(1, 1), dscp: 0, payload: &payload }, Time::ZERO);
    while now < Time::ZERO + DAY {
        engines[GATEWAY].send_datagram(now, PeerId(0), INLET, datagram);
        while let Some(from) = engines.iter().position(|e| e.deadline().is_some_and(|at| at <= now))
        {
            while let Some(sent) = engines[from].transmit(now, &mut buffer) {
                engines[1 - from].receive(
                    now,
                    addresses[from].into(),
                    &mut buffer[..sent.len],
                    |_| {},
                );
            }
        }
        now = now + gap;
    }
    let [hub, gateway] = engines.each_ref().map(|engine| &engine.peers[0].stats);
    assert_eq!(u128::from(hub.packets_received.get()), DAY.as_nanos() / gap.as_nanos());
    let data = gateway.uplink_bytes.get() - gateway.control_bytes.get();
    (gateway.control_bytes.get() + hub.uplink_bytes.get()) as f64 / data as f64
}

#[test]
fn control_stays_under_three_percent_of_a_slow_day() {
    let share = control_share_of_a_day(96, secs(1));
    println!("{share}");
    assert!(share < 0.03, "{share}");
}

#[test]
fn control_stays_under_three_percent_of_a_busy_day() {
    let share = control_share_of_a_day(1225, ms(10));
    println!("{share}");
    assert!(share < 0.03, "{share}");
}

#[test]
fn a_slow_link_notices_an_outage_after_4320_bytes() {
    let mut net = Net::pair(with_policy(Policy::Bypass));
    net.wire().cut = [true; 2];
    net.stream(96, secs(1), secs(30));
    assert_eq!(net.stats(GATEWAY).up.get(), 1);
    net.stream(96, secs(1), secs(2));
    assert_eq!(net.stats(GATEWAY).up.get(), 0);
}
