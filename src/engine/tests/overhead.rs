//! Short headers, tags and reports, and how seldom a quiet link renews its keys.

use super::*;

const HOUR: Duration = secs(3600);

fn bypass(adjust: impl FnMut(usize, &mut Settings)) -> Net {
    Net::pair_with(&[with_policy(Policy::Bypass)], adjust)
}

fn with_short_tags(_: usize, settings: &mut Settings) {
    settings.peers[0].short_tags = true;
}

#[test]
fn a_frame_is_as_short_as_both_ends_allow() {
    type Adjust = fn(usize, &mut Settings);
    let cases: [(Adjust, usize); 5] = [
        (|node, settings| settings.offer_extensions = node == HUB, 8 + 16),
        (|_, _| {}, 4 + 16),
        (|node, settings| settings.peers[0].short_tags = node == HUB, 4 + 16),
        (|node, settings| settings.peers[0].short_tags = node == GATEWAY, 4 + 16),
        (with_short_tags, 4 + 8),
    ];
    for (adjust, framing) in cases {
        let mut net = bypass(adjust);
        net.stream(30, secs(1), secs(5));
        assert_eq!(net.got.len(), 5);
        assert!(net.frames().all(|sent| sent.cost == 28 + framing + 2 + 30), "{}", net.account());
    }
}

#[test]
fn headers_grow_long_before_lost_frames_could_make_them_ambiguous() {
    let mut net = bypass(|_, settings| settings.peers[0].rate = Rate::Off);
    net.wire().cut = [true; 2];
    net.stream(30, Duration::from_micros(100), ms(500));
    let is_short: Vec<_> = net.frames().map(Sent::has_short_header).collect();
    let last_short = is_short.iter().rposition(|&it| it).unwrap();
    assert!((2000..2048).contains(&last_short), "{last_short}");
    net.wire().cut = [false; 2];
    let sent = net.stream(30, ms(1), secs(1));
    net.run(secs(1));
    assert_eq!((net.got.len(), net.stats(GATEWAY).handshakes.get()), (sent, 1));
    assert!(net.frames().last().unwrap().has_short_header());
    assert_eq!(net.dropped(GATEWAY, DropReason::Lost), 5000);
}

#[test]
fn no_changed_bit_passes_a_short_tag() {
    let mut net = bypass(with_short_tags);
    let frame = net.withhold_frame();
    for bit in 0..8 * frame.len() {
        let mut changed = frame.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        assert!(!net.delivers(changed), "bit {bit}");
    }
    assert!(net.delivers(frame));
}

#[test]
fn keys_with_short_tags_are_replaced_before_a_million_forgeries_can_be_tried() {
    // A gateway renews its keys in good time. A hub can only erase them, and so be called again.
    for (victim, forgeries) in [(GATEWAY, 1 << 19), (HUB, 1 << 20)] {
        let mut net = bypass(with_short_tags);
        net.send(1, 0);
        net.reply(1, 0);
        net.run(secs(1));
        let mut forged = net.sent.iter().find(|sent| sent.from != victim).unwrap().message.clone();
        *forged.last_mut().unwrap() ^= 1;
        let (from, to) = (address("203.0.113.66:1"), net.nodes[victim].address);
        for (count, handshakes) in [(forgeries - 1, 1), (1, 2)] {
            (0..count).for_each(|_| net.inject(from, to, forged.clone()));
            net.run(secs(2));
            net.clear_logs();
            net.stream(30, secs(1), secs(10));
            assert_eq!(net.stats(GATEWAY).handshakes.get(), handshakes);
        }
        assert!(net.got.len() >= 9, "{}", net.account());
    }
}

#[test]
fn reports_ride_in_the_replies_of_a_conversation() {
    let mut net = bypass(|_, _| {});
    for _ in 0..1000 {
        net.send(1, 100);
        net.run(Wire::GOOD.latency + ms(2));
        net.reply(1, 100);
        net.run(ms(50));
    }
    let from_hub = || net.sent.iter().filter(|sent| sent.from == HUB);
    let with_report = from_hub().filter(|sent| sent.cost > OVERHEAD + 102).count();
    assert!(from_hub().count() < 1003 && with_report > 20, "{}", net.account());
    assert_eq!(net.stats(GATEWAY).round_trip.get(), 2 * Wire::GOOD.latency.as_nanos() as u64);
}

#[test]
fn no_report_rides_in_a_padded_frame() {
    let slot = Slot { pad: true, ..slots(ms(10), 200) };
    let mut net = Net::pair(with_policy(Policy::Slot(slot)));
    net.stream(30, ms(10), secs(10));
    let padded = net.sent.iter().filter(|sent| sent.cost > 200);
    let sizes: std::collections::BTreeSet<_> = padded.map(|sent| sent.cost).collect();
    assert_eq!(sizes.len(), 1, "{sizes:?}");
}

#[test]
fn keys_are_renewed_hourly_on_a_busy_link_and_daily_on_a_quiet_one() {
    for (gap, renewals) in [(secs(1), 49), (secs(900), 2)] {
        let mut net = bypass(|_, _| {});
        net.stream(32, gap, 50 * HOUR - secs(600));
        assert_eq!(net.stats(GATEWAY).handshakes.get(), 1 + renewals);
    }
}

#[test]
fn a_rare_reading_costs_at_most_145_bytes_each_quarter_hour_and_160_each_hour() {
    for (gap, most) in [(HOUR / 4, 145), (HOUR, 160)] {
        let mut net = Net::cold(&[Class::default()]);
        let sent = net.stream(32, gap, 72 * HOUR);
        let each = (net.bytes_from(GATEWAY) + net.bytes_from(HUB)) as f64 / sent as f64;
        println!("every {gap:?}: {each:.1} bytes");
        assert!(net.got.len() == sent && each <= f64::from(most), "every {gap:?}: {each}");

        net.wire().cut = [true; 2];
        net.stream(32, secs(3), secs(3));
        assert_eq!(net.stats(GATEWAY).up.get(), 0, "the first reading shows an outage");
    }
}
