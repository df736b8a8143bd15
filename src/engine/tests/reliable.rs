//! `reliable: true`.

use super::*;

pub fn reliable(class: Class) -> Class {
    Class { reliable: true, ..class }
}

fn bytes_both_ways(net: &Net) -> f64 {
    (net.bytes_from(GATEWAY) + net.bytes_from(HUB)) as f64
}

#[test]
fn every_packet_arrives_once_through_loss_duplication_and_reordering() {
    for compress in CODECS {
        let mut net = Net::pair(reliable(Class { compress, ..mt(20) }));
        *net.wire() = Wire { loss: 0.2, duplication: 0.2, jitter: ms(400), ..Wire::GOOD };
        let sent = net.stream(90, ms(7), secs(20));
        net.run(secs(60));
        assert_eq!(net.got.len(), sent);
        assert!(net.stats(HUB).repeats_ignored.get() > 0);
        assert_eq!(net.nodes[GATEWAY].engine.dropped().map(|(_, count)| count).sum::<u64>(), 0);
        assert_eq!(
            net.nodes[GATEWAY].engine.deadline().filter(|&at| at < net.now + secs(600)),
            None
        );
    }
}

/// The lossless link runs a class that is not reliable, so receipts and numbers count as a cost.
#[test]
fn at_5_percent_loss_it_costs_at_most_a_tenth_more_than_a_lossless_link() {
    const SEEDS: u64 = 20;
    for (gap, frames) in [(secs(2) / 12, 100), (ms(5), 100), (Duration::from_micros(50), 1000)] {
        let run = |class: Class, loss, seed| {
            let mut net = Net::pair(class);
            net.rng = rand::SeedableRng::seed_from_u64(seed);
            net.wire().loss = loss;
            let sent = net.stream(100, gap, gap * 12 * frames);
            net.run(secs(30));
            assert_eq!(net.got.len(), sent);
            bytes_both_ways(&net)
        };
        let class = Class { buffer: 1 << 20, ..mt(5000) };
        let lossy: f64 = (0..SEEDS).map(|seed| run(reliable(class.clone()), 0.05, seed)).sum();
        let ratio = lossy / SEEDS as f64 / run(class, 0.0, 0);
        println!("a packet every {gap:?}: {ratio:.3}");
        assert!((1.0..=1.1).contains(&ratio), "{ratio} with a packet every {gap:?}");
    }
}

#[test]
fn a_lone_reading_asks_for_its_report_and_is_sent_again_if_lost() {
    let mut net = Net::pair(reliable(mt(50)));
    for _ in 0..3 {
        net.send(1, 32);
        net.run(secs(60));
    }
    assert_eq!((net.got.len(), net.sent.len()), (3, 6), "{}", net.account());

    net.wire().cut[0] = true;
    net.send(1, 32);
    net.run(ms(100));
    net.wire().cut[0] = false;
    net.run(secs(2));
    assert_eq!((net.got.len(), net.stats(GATEWAY).packets_resent.get()), (4, 1));
}

#[test]
fn a_ping_asks_about_the_last_frame_of_steady_traffic() {
    let mut net = Net::pair(reliable(mt(10)));
    let sent = net.stream(32, ms(100), ms(1500));
    assert!(net.sent.iter().filter(|sent| sent.from == HUB).count() <= 2);
    net.wire().cut[0] = true;
    net.send(1, 32);
    net.run(ms(50));
    net.wire().cut[0] = false;
    net.run(ms(1200));
    assert_eq!(net.got.len(), sent + 1);
}

#[test]
fn the_pieces_of_a_large_datagram_add_up_over_several_tries() {
    let mut net = Net::pair(reliable(mt(10)));
    net.wire().loss = 0.15;
    for _ in 0..10 {
        net.send(1, 60_000);
        net.run(secs(20));
    }
    assert_eq!(net.got.len(), 10);
    assert!(net.bytes_from(GATEWAY) < 5 * 10 * 60_000);
}

#[test]
fn what_was_sent_before_an_outage_was_noticed_arrives_after_it() {
    for cut in [[true, true], [false, true]] {
        let mut net = Net::pair(reliable(mt(20)));
        net.wire().cut = cut;
        let sent = net.stream(60, ms(50), secs(40));
        net.wire().cut = [false; 2];
        net.run(secs(90));
        assert_eq!(net.got.len(), sent);
    }
}

#[test]
fn a_hub_that_stops_confirms_what_it_has_and_one_that_crashes_loses_nothing() {
    let mut net = Net::pair(reliable(mt(20)));
    let mut sent = net.stream(60, ms(30), ms(1500));
    net.stop_and_start(HUB);
    sent += net.stream(60, ms(30), secs(5));
    net.run(secs(1));
    assert_eq!(net.got.len(), sent);

    net.allow_repeats();
    net.restart(HUB);
    net.stream(60, ms(30), secs(5));
    net.run(secs(10));
    assert_eq!(net.undelivered(), 0);
}

#[test]
fn buffer_and_max_age_bound_what_is_kept_and_each_drop_is_counted() {
    let small = Class { buffer: 10_000, ..mt(20) };
    let brief = Class { max_age: Some(secs(5)), ..mt(20) };
    for (class, reason) in [(small, DropReason::BufferFull), (brief, DropReason::Expired)] {
        let mut net = Net::pair(reliable(class));
        net.wire().cut = [true; 2];
        let sent = net.stream(98, ms(50), secs(30));
        net.wire().cut = [false; 2];
        net.run(secs(90));
        assert!((1..=100).contains(&net.got.len()), "{}", net.got.len());
        assert_eq!(net.dropped(GATEWAY, reason) as usize, sent - net.got.len());
        assert_eq!(net.got.last().unwrap().bytes[..2], (sent as u16 + 1).to_le_bytes());
    }
}

#[test]
fn overload_drops_waiting_packets_but_still_resends_lost_ones() {
    let class = reliable(Class { buffer: 40_000, ..mt(20) });
    let mut net = Net::pair_with(&[class], |_, it| it.peers[0].rate = Rate::Fixed(64_000));
    net.wire().loss = 0.1;
    let sent = net.stream(100, ms(4), secs(30));
    net.run(secs(30));
    assert_eq!(net.got.len() + net.dropped(GATEWAY, DropReason::BufferFull) as usize, sent);
}

#[test]
fn resends_are_paced_and_go_behind_a_higher_priority() {
    let alarm = Class { priority: 1, ..for_port(9, Policy::Bypass) };
    let classes = [alarm, reliable(mt(20))];
    let mut net = Net::pair_with(&classes, |_, it| it.peers[0].rate = Rate::Fixed(48_000));
    net.drop_if(|from, _, bytes| from == GATEWAY && bytes.len() > 500);
    (0..500).for_each(|_| net.send(1, 100));
    net.run(secs(3));
    net.filter = None;
    net.clear_logs();
    let start = net.now;
    net.send(9, 20);
    net.run(secs(5));
    let alarm = net.got.iter().find(|got| got.bytes.len() == 20).unwrap();
    assert!(alarm.at.since(start) < ms(260));
    assert!(net.bytes_from(GATEWAY) <= 5 * 6000 + 1300);
    net.run(secs(10));
    assert_eq!(net.undelivered(), 0);
}

#[test]
fn resends_keep_to_slots_and_padded_frames_keep_their_size() {
    let slot = Slot { pad: true, ..slots(ms(50), 300) };
    let mut net = Net::pair(reliable(with_policy(Policy::Slot(slot))));
    net.wire().loss = 0.1;
    let sent = net.stream(70, ms(40), secs(20));
    net.run(secs(20));
    assert_eq!(net.got.len(), sent);
    let frames = net.sent.iter().filter(|sent| sent.from == GATEWAY && sent.cost > 200);
    let shapes = frames.map(|sent| (sent.at.as_nanos() % 50_000_000, sent.cost - sent.overhead()));
    assert_eq!(shapes.collect::<std::collections::BTreeSet<_>>().len(), 1);
}

#[test]
fn a_peer_of_the_first_release_gets_every_packet_too() {
    let mut net = Net::pair_with(&[reliable(mt(20))], |node, it| it.offer_extensions = node != HUB);
    net.allow_repeats();
    net.wire().loss = 0.1;
    let sent = net.stream(100, ms(2), secs(10)) + net.stream(3000, ms(100), secs(5));
    net.run(secs(30));
    assert_eq!((net.undelivered(), net.dropped(GATEWAY, DropReason::Lost)), (0, 0));
    assert!(net.got.len() < sent * 105 / 100, "{} of {sent}", net.got.len());
}

#[test]
fn a_reload_that_renames_the_class_or_ends_its_reliability_keeps_what_has_been_sent() {
    for new in [Class { name: "other".into(), ..reliable(mt(20)) }, mt(20)] {
        let mut net = Net::pair(reliable(mt(20)));
        net.wire().cut[0] = true;
        let sent = net.stream(60, ms(50), ms(500));
        net.reload(GATEWAY, |settings| settings.classes = vec![new]);
        net.wire().cut[0] = false;
        net.run(secs(10));
        assert_eq!(net.got.len(), sent);
    }
}

#[test]
fn only_the_packets_of_other_classes_count_as_lost() {
    let mut net = Net::pair_with(&[for_port(9, Policy::Bypass), reliable(mt(20))], |_, _| {});
    net.wire().loss = 0.1;
    for _ in 0..500 {
        net.send(9, 20);
        net.stream(60, ms(10), ms(20));
    }
    net.wire().loss = 0.0;
    net.run(secs(5));
    net.send(1, 60);
    net.run(secs(5));
    assert!(net.undelivered() > 20);
    assert_eq!(net.dropped(GATEWAY, DropReason::Lost), net.undelivered());
}
