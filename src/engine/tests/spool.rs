//! `spool`, with a real store on the virtual clock.

use super::reliable::reliable;
use super::*;

fn spooled(limit: u64) -> Class {
    Class { spool: Some(limit), ..reliable(mt(50)) }
}

fn with_disk(class: Class) -> Net {
    let mut net = Net::pair(class);
    net.add_disk(GATEWAY);
    net
}

/// A gateway that has spooled a minute of an outage, and the count of its packets.
fn in_outage(class: Class) -> (Net, usize) {
    let mut net = with_disk(class);
    net.wire().cut = [true; 2];
    let sent = net.stream(100, ms(10), secs(60));
    net.run(secs(1));
    (net, sent)
}

fn mend(net: &mut Net) {
    net.wire().cut = [false; 2];
    net.run(secs(120));
}

fn serials(net: &Net) -> Vec<u64> {
    net.got.iter().map(|got| u64::from_le_bytes(*got.bytes.first_chunk().unwrap())).collect()
}

#[test]
fn a_healthy_link_writes_nothing_even_if_it_is_lossy_or_has_yet_to_shake_hands() {
    let mut net = Net::cold(&[spooled(1 << 20)]);
    net.add_disk(GATEWAY);
    let before = net.state_stats(GATEWAY).written_bytes.get();
    net.wire().latency = ms(300);
    let mut sent = net.stream(100, ms(10), secs(5));
    net.wire().loss = 0.05;
    sent += net.stream(100, ms(10), secs(60)) + net.stream(100, secs(900), secs(7200));
    assert_eq!((net.got.len(), net.state_stats(GATEWAY).written_bytes.get()), (sent, before));
}

#[test]
fn an_outage_goes_to_disk_and_comes_back_in_order() {
    let (mut net, sent) = in_outage(spooled(1 << 20));
    let stats = net.state_stats(GATEWAY);
    assert_eq!((stats.spooled(), net.nodes[GATEWAY].engine.unfinished()), (sent as u64, 0));
    assert!(stats.written_bytes.get() as usize <= sent * (100 + 12) * 115 / 100);
    let age = stats.spools()[0].stats.oldest_age(net.now).unwrap();
    assert!((60.0..=61.0).contains(&age), "{age}");
    mend(&mut net);
    assert!(net.got.len() == sent && serials(&net).is_sorted());
    assert_eq!((stats.spooled(), stats.spools()[0].stats.used_bytes.get()), (0, 0));
}

#[test]
fn a_clean_restart_at_any_moment_loses_and_repeats_nothing() {
    let mut net = with_disk(spooled(4 << 20));
    net.wire().bottleneck[0] = Some(Bottleneck { rate: 200_000, queue: 20_000 });
    for round in 0..24 {
        // With only the reports cut, the gateway cannot know what has arrived.
        net.wire().cut = [[true, true], [false, true], [false, false]][round % 3];
        net.stream(100, ms(10), ms(300 * round as u64 + 100));
        net.stop_and_start(GATEWAY);
    }
    mend(&mut net);
    assert_eq!(net.undelivered(), 0);
}

#[test]
fn a_crash_while_draining_loses_nothing_and_repeats_little() {
    let (mut net, sent) = in_outage(spooled(1 << 20));
    net.allow_repeats();
    net.reload(GATEWAY, |settings| settings.peers[0].rate = Rate::Fixed(256_000));
    net.wire().cut = [false; 2];
    while net.got.len() < sent / 2 {
        net.run(ms(100));
    }
    net.restart(GATEWAY);
    mend(&mut net);
    assert_eq!(net.undelivered(), 0);
    assert!(net.got.len() < sent + 1000, "{}", net.got.len());
}

#[test]
fn a_full_spool_keeps_its_newest_packets_and_max_age_its_youngest() {
    let brief = Class { max_age: Some(secs(40)), ..spooled(1 << 20) };
    for (class, reason, kept) in [
        (spooled(128 << 10), DropReason::SpoolFull, 950..1050),
        (brief, DropReason::Expired, 3500..4100),
    ] {
        let (mut net, sent) = in_outage(class);
        net.wire().cut = [false; 2];
        net.stop_and_start(GATEWAY);
        net.run(secs(30));
        assert!(kept.contains(&net.got.len()), "{} of {sent}", net.got.len());
        assert_eq!(net.all_dropped(GATEWAY, reason) as usize, sent - net.got.len());
        assert!(
            serials(&net).into_iter().rev().eq((0..=sent as u64 + 1).rev().take(net.got.len()))
        );
    }
}

#[test]
fn a_backlog_and_live_packets_share_a_slow_link_and_an_alarm_passes_both() {
    let alarm = Class { priority: 1, ..for_port(9, Policy::Bypass) };
    let mut net = Net::pair_with(&[alarm, spooled(4 << 20)], |_, _| {});
    net.add_disk(GATEWAY);
    let link = Some(Bottleneck { rate: 48_000, queue: 500_000 });
    *net.wire() = Wire { cut: [true; 2], bottleneck: [link; 2], ..Wire::GOOD };
    let backlog = net.stream(100, ms(10), secs(100)) as u64 + 1;
    net.wire().cut = [false; 2];
    net.stream(100, ms(50), secs(40));
    net.clear_logs();
    let (start, first_live) = (net.now, backlog + 801);
    net.send(9, 20);
    let live = net.stream(100, ms(50), secs(60));
    let count =
        |wanted: &dyn Fn(u64) -> bool| serials(&net).into_iter().filter(|&it| wanted(it)).count();
    assert!(count(&|serial| serial > first_live) > live * 97 / 100);
    assert!(count(&|serial| serial <= backlog) > 1700, "{}", count(&|serial| serial <= backlog));
    let alarm = net.got.iter().find(|got| got.bytes.len() == 20).unwrap();
    assert!(alarm.at.since(start) < ms(800), "{:?}", alarm.at.since(start));
    assert!(net.sent.iter().all(|sent| sent.queued.is_none_or(|queued| queued < secs(1))));

    // Live traffic that would fill the link by itself leaves the backlog half of it.
    net.clear_logs();
    net.stream(100, ms(10), secs(30));
    let old = serials(&net).into_iter().filter(|&serial| serial <= backlog).count();
    assert!(old > net.got.len() * 45 / 100, "{old} of {}", net.got.len());
    net.run(secs(600));
    assert_eq!(net.undelivered(), 0);
}

#[test]
fn a_backlog_gets_its_half_in_a_padded_lane_and_in_an_ordinary_one_that_has_inherited_it() {
    let slot = Slot { pad: true, ..slots(ms(20), 1000) };
    let padded = Class { policy: Policy::Slot(slot), ..spooled(1 << 20) };
    for (class, live_gap) in [(padded, secs(60)), (mt(50), ms(1))] {
        let (mut net, sent) = in_outage(spooled(1 << 20));
        net.reload(GATEWAY, |it| {
            (it.classes, it.peers[0].rate) = (vec![class], Rate::Fixed(500_000))
        });
        net.wire().cut = [false; 2];
        net.stream(100, live_gap, secs(60));
        assert_eq!(serials(&net).iter().filter(|&&serial| serial <= sent as u64 + 1).count(), sent);
    }
}

#[test]
fn a_class_that_inherits_a_spool_does_not_apply_its_own_max_age_to_that() {
    let (mut net, sent) = in_outage(spooled(1 << 20));
    let brief = Class { name: "brief".into(), max_age: Some(secs(20)), ..spooled(1 << 20) };
    net.reload(GATEWAY, |settings| settings.classes = vec![brief]);
    mend(&mut net);
    assert_eq!(net.got.len(), sent);
}

#[test]
fn a_backlog_takes_every_slot_from_the_start() {
    let slot = slots(secs(1), 1200);
    let (mut net, _) = in_outage(Class { policy: Policy::Slot(slot), ..spooled(1 << 20) });
    net.wire().cut = [false; 2];
    net.clear_logs();
    net.stop_and_start(GATEWAY);
    net.run(secs(20));
    assert!(net.frames().count() >= 18, "{}", net.account());
}

#[test]
fn a_reload_that_brings_a_spool_puts_into_it_what_the_new_buffer_cannot_hold() {
    let mut net = with_disk(mt(50));
    net.wire().cut = [true; 2];
    net.stream(100, ms(100), secs(60));
    let (waiting, class) = (net.nodes[GATEWAY].engine.queued(), spooled(1 << 20));
    net.reload(GATEWAY, |it| {
        it.classes = vec![Class { name: "new".into(), buffer: 2000, ..class }]
    });
    mend(&mut net);
    assert!(waiting > 100 && net.got.len() as u64 == waiting);
}

#[test]
fn a_gateway_with_a_new_key_repeats_nothing_to_a_hub_that_only_reloads() {
    let mut net = with_disk(spooled(1 << 20));
    net.wire().cut[1] = true;
    let sent = net.stream(100, ms(100), secs(30));
    net.nodes[GATEWAY].settings.key = key(5).0.clone();
    net.stop_and_start(GATEWAY);
    net.reload(HUB, |settings| settings.peers[0].public_key = key(5).1);
    mend(&mut net);
    assert!(net.got.len() == sent && net.stats(HUB).repeats_ignored.get() > 0);
}

#[test]
fn a_burst_that_the_link_cannot_take_is_spooled_and_none_of_it_is_dropped() {
    let class = Class { buffer: 16 << 10, ..spooled(4 << 20) };
    let mut net = Net::pair_with(&[class], |_, it| it.peers[0].rate = Rate::Fixed(500_000));
    net.add_disk(GATEWAY);
    (0..10_000).for_each(|_| net.send(1, 100));
    net.send(1, 30_000);
    net.run(secs(60));
    assert_eq!(net.got.len(), 10_001);
}

#[test]
fn a_disk_that_hangs_is_given_8_mib_and_then_the_lane_drops_its_oldest() {
    let mut net = Net::pair(spooled(64 << 20));
    net.add_disk(GATEWAY).lag = secs(100);
    net.wire().cut = [true; 2];
    let sent = net.stream(10_000, ms(20), secs(30));
    assert!((830..870).contains(&net.state_stats(GATEWAY).spooled()));
    mend(&mut net);
    net.run(secs(100 * 300));
    assert_eq!(net.got.len() + net.dropped(GATEWAY, DropReason::BufferFull) as usize, sent);
}

#[test]
fn a_backlog_leaves_no_faster_than_its_backlog_rate() {
    let (mut net, sent) = in_outage(Class { backlog_rate: 5000, ..spooled(1 << 20) });
    net.wire().latency = Duration::ZERO;
    net.reload(GATEWAY, |settings| settings.peers[0].rate = Rate::Off);
    mend(&mut net);
    let time = net.got[sent - 1].at.since(net.got[0].at);
    assert!((ms(1190)..ms(1210)).contains(&time), "{time:?}");
}

#[test]
fn a_spool_follows_its_peer_and_its_class_through_reloads_and_restarts() {
    type Change = fn(&mut Settings);
    let changes: [Change; 5] = [
        |it| it.classes[0].name = "re/named".into(),
        |it| it.classes = vec![for_port(1, Policy::Bypass), mt(50)],
        |it| (it.classes[0].spool, it.classes[0].reliable) = (None, false),
        |it| it.peers[0].name = "../head office".into(),
        |it| it.peers[0].public_key = key(5).1,
    ];
    for (change, restarts) in changes.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        let (mut net, sent) = in_outage(spooled(1 << 20));
        net.reload(GATEWAY, change);
        // The name that it has now is all that is left to know it by.
        net.reload(GATEWAY, |it| it.peers[0].public_key = key(HUB).1);
        if restarts {
            net.stop_and_start(GATEWAY);
        }
        mend(&mut net);
        assert_eq!(net.got.len(), sent);
    }
}

#[test]
fn the_spool_of_a_removed_peer_waits_for_it_to_return() {
    let (mut net, sent) = in_outage(spooled(1 << 20));
    let hub = net.nodes[GATEWAY].settings.peers[0].clone();
    net.reload(GATEWAY, |it| it.peers = vec![PeerSettings::new("other", key(5).1)]);
    net.stop_and_start(GATEWAY);
    mend(&mut net);
    assert_eq!((net.got.len(), net.state_stats(GATEWAY).orphaned.get()), (0, sent as u64));
    net.reload(GATEWAY, |it| it.peers = vec![hub]);
    mend(&mut net);
    assert_eq!((net.got.len(), net.state_stats(GATEWAY).orphaned.get()), (sent, 0));
}

#[test]
fn a_spool_with_more_flows_than_the_limit_is_sent_a_few_at_a_time() {
    let mut net = Net::pair_with(&[spooled(1 << 20)], |_, settings| settings.limits.flows = 5);
    net.add_disk(GATEWAY);
    net.wire().cut = [true; 2];
    net.stream(30, secs(1), secs(30));
    for port in 0..200 {
        net.send(port, 30);
        net.run(ms(50));
    }
    mend(&mut net);
    assert_eq!(net.undelivered(), 0);
}

#[test]
fn captured_packets_come_back_from_the_spool_byte_for_byte() {
    let transparent = |_, it: &mut Settings| it.peers[0].deliver = Deliver::Transparent;
    let mut net = Net::new(1, 1, transparent);
    net.reload(GATEWAY, |settings| settings.classes = vec![spooled(1 << 20)]);
    net.add_disk(GATEWAY);
    net.wire().cut = [true; 2];
    let udp = packets::udp(flow(GATEWAY, 1), b"reading");
    let mut fragment = udp.clone();
    fragment[6] = 0x20;
    for packet in [udp, tcp::tcp(flow(GATEWAY, 2), 7, b"segment"), fragment] {
        net.packet(GATEWAY, HUB, &packet);
    }
    net.stop_and_start(GATEWAY);
    mend(&mut net);
    assert_eq!(net.got.len(), 3);
}
