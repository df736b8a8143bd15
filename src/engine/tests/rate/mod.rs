//! `rate: auto` on links whose speed the nodes are not told.

mod bench;
mod overflow;

use super::*;
use bench::{Bench, Link, Measured};

/// Runs `case` on every link. It gives the cells of a row, and whether they meet the targets.
fn table(name: &str, header: &str, case: impl Fn(Link) -> (String, bool)) {
    let mut table = format!("     bit/s  round trip   queue  {header}\n");
    for link in Link::all() {
        let ((cells, is_met), Link { rate, round_trip, queue }) = (case(link), link);
        let verdict = if is_met { "" } else { "  MISSED" };
        table += &format!("{rate:>10}  {round_trip:>10?}  {queue:>6?}  {cells}{verdict}\n");
    }
    assert!(!table.contains("MISSED"), "\n{table}");
    insta::assert_snapshot!(name, table);
}

const OVERLOAD_HEADER: &str = " fill  alarms lost  p95 delay    limit  estimate";

fn overload_row(bench: &Bench, measured: &Measured) -> (String, bool) {
    let Measured { fill, alarms_lost, alarm_p95, alarm_limit, estimate } = measured;
    let cells = format!(
        "{:3.0} %  {:9.1} %  {:7.2} s  {:5.2} s  {:6.0} %",
        100.0 * fill,
        100.0 * alarms_lost,
        alarm_p95.as_secs_f64(),
        alarm_limit.as_secs_f64(),
        100.0 * estimate,
    );
    (cells, measured.meets_targets() && !bench.had_outage())
}

fn plain(link: Link) -> Bench {
    Bench::new(link, |_, _| {})
}

#[test]
fn under_overload_the_link_stays_full_and_alarms_get_through() {
    table("overload", OVERLOAD_HEADER, |link| {
        let mut bench = plain(link);
        let measured = bench.overload();
        overload_row(&bench, &measured)
    });
}

#[test]
fn the_same_holds_with_a_hub_of_the_first_release() {
    table("overload_by_round_trip", OVERLOAD_HEADER, |link| {
        let mut bench = Bench::new(link, |node, settings| settings.offer_extensions = node != HUB);
        let measured = bench.overload();
        overload_row(&bench, &measured)
    });
}

#[test]
fn the_same_holds_when_overload_comes_suddenly_and_both_ways() {
    table("overload_both_ways", OVERLOAD_HEADER, |link| {
        let mut bench = plain(link);
        bench.load(link.rate / 10, link.at_least(secs(10), 10));
        bench.load_both_ways([2 * link.rate; 2], link.at_least(secs(40), 40));
        let measured = bench.measure([2 * link.rate; 2], link.at_least(secs(20), 150));
        overload_row(&bench, &measured)
    });
}

#[test]
fn a_backlog_held_through_an_outage_arrives() {
    table("backlog", "never up: arrived, time   was up: arrived, time", |link| {
        let [never_up, was_up] = [false, true].map(|was_up| {
            let mut bench = Bench::new(link, |_, settings| settings.classes[1].buffer = 16 << 20);
            if was_up {
                bench.load(link.rate / 3, link.at_least(secs(10), 20));
            }
            bench.net.wire().cut = [true; 2];
            bench.load_until_stalled(link.rate / 3);
            let length = link.at_least(secs(5), 60);
            bench.send_bulk(bench.bulk_packets_in(length));
            bench.net.run(secs(1));
            let (held, start) = (bench.net.nodes[GATEWAY].engine.queued(), bench.net.now);
            bench.net.clear_logs();
            bench.net.wire().cut = [false; 2];
            bench.net.run(2 * length + secs(120));
            let time = bench.net.got.last().unwrap().at.since(start);
            (bench.net.got.len() as f64 / held as f64, time.as_secs_f64())
        });
        let cells = |(share, time): (f64, f64)| format!("{:14.1} %  {time:3.0} s", 100.0 * share);
        (format!("{} {}", cells(never_up), cells(was_up)), never_up.0.min(was_up.0) >= 0.98)
    });
}

#[test]
fn an_outage_is_noticed_under_any_load() {
    table("outage", "noticed after, at a third of the rate and at twice", |link| {
        let times = [link.rate / 3, 2 * link.rate].map(|bits| {
            let mut bench = plain(link);
            bench.load(bits, link.at_least(secs(15), 30));
            bench.net.wire().cut = [true; 2];
            bench.load_until_stalled(bits)
        });
        let limit = secs(10) + 10 * link.round_trip + link.at_least(Duration::ZERO, 64);
        let [light, heavy] = times.map(|time| time.as_secs_f64());
        (format!("{light:34.0} s {heavy:11.0} s"), times.iter().all(|&time| time <= limit))
    });
}

/// How much longer than the link needs a backlog of 20 s takes, from the first frame after a
/// handshake that had to be repeated.
fn time_lost_in_starting(link: Link, outage: Duration, loss: f64) -> Duration {
    let mut bench = Bench::new(link, |_, settings| settings.classes[1].buffer = 16 << 20);
    bench.net.rng = rand::SeedableRng::seed_from_u64(outage.as_secs());
    bench.net.wire().cut = [true; 2];
    bench.send_bulk(bench.bulk_packets_in(secs(20)));
    bench.net.run(outage);
    (bench.net.wire().cut, bench.net.wire().loss) = ([false; 2], loss);
    bench.net.run(secs(600));
    let times: Vec<_> = bench.net.frames().map(|sent| sent.at).collect();
    times[times.len() - 1].since(times[0]).saturating_sub(secs(20))
}

#[test]
fn a_backlog_reaches_the_links_rate_within_a_few_round_trips() {
    for link in [Link::new(20_000, ms(600), secs(4)), Link::new(256_000, ms(600), secs(1))] {
        for outage in (1..60).map(secs) {
            let [clean, lossy] = [0.0, 0.15].map(|loss| time_lost_in_starting(link, outage, loss));
            assert!(
                clean < secs(4) && lossy < secs(15),
                "{link:?}, {outage:?}: {clean:?}, {lossy:?}"
            );
        }
    }
}

#[test]
fn the_rate_follows_a_link_that_drops_to_a_quarter_and_comes_back() {
    table("quarter_and_back", "quarter: fill, estimate   back: fill, estimate", |link| {
        let (mut bench, bits) = (plain(link), 2 * link.rate);
        bench.load(bits, link.at_least(secs(30), 40));
        let stages = [link.rate / 4, link.rate].map(|rate| {
            bench.set_rate(rate);
            bench.load(bits, bench.link.at_least(secs(25), 60));
            let measured = bench.measure([bits, 0], bench.link.at_least(secs(10), 120));
            let is_met = measured.meets_targets() && (0.85..1.15).contains(&measured.estimate);
            (
                format!("{:11.0} %  {:6.0} %", 100.0 * measured.fill, 100.0 * measured.estimate),
                is_met,
            )
        });
        let [(down, is_down_met), (up, is_up_met)] = stages;
        (format!("{down} {up}"), is_down_met && is_up_met && !bench.had_outage())
    });
}

#[test]
fn random_loss_on_a_link_with_room_throttles_nothing() {
    table("random_loss", "bulk arrived  p95 delay of alarms, and with rate: off", |link| {
        let [(auto, arrived), (off, _)] = [Rate::Auto, Rate::Off].map(|rate| {
            let mut bench = Bench::new(link, |_, settings| settings.peers[0].rate = rate);
            bench.net.wire().loss = 0.15;
            bench.load(link.rate / 2, link.at_least(secs(30), 20));
            let (before, dropped) =
                (bench.bulk_sent, bench.net.dropped(GATEWAY, DropReason::BufferFull));
            let measured = bench.measure([link.rate / 2, 0], link.at_least(secs(60), 600));
            let is_unharmed = !bench.had_outage()
                && bench.net.dropped(GATEWAY, DropReason::BufferFull) == dropped;
            (
                measured,
                is_unharmed
                    .then(|| bench.bulk_arrived() as f64 / (bench.bulk_sent - before) as f64),
            )
        });
        let (delay, unpaced) = (auto.alarm_p95.as_secs_f64(), off.alarm_p95.as_secs_f64());
        let arrived = arrived.unwrap_or(0.0);
        let cells = format!("{:10.0} %  {delay:17.3} s  {unpaced:15.3} s", 100.0 * arrived);
        (cells, arrived > 0.8 && delay <= unpaced + link.time_for(1500).as_secs_f64())
    });
}

#[test]
fn overload_on_a_link_with_random_loss_still_fills_it() {
    table("overload_with_loss", OVERLOAD_HEADER, |link| {
        let mut bench = plain(link);
        bench.net.wire().loss = 0.15;
        let measured = bench.overload();
        let is_met = measured.fill >= 0.85 && measured.alarm_p95 <= measured.alarm_limit;
        (overload_row(&bench, &measured).0, is_met && !bench.had_outage())
    });
}

const CELLULAR: Link = Link::new(256_000, ms(200), secs(4));

#[test]
fn jitter_on_a_link_with_room_holds_nothing_back_for_long() {
    for (jitter, load) in [(30, 2), (200, 2), (200, 20), (1000, 100)] {
        let mut bench = plain(CELLULAR);
        bench.net.wire().jitter = ms(jitter);
        let measured = bench.measure([CELLULAR.rate / load, 0], secs(600));
        assert_eq!(bench.net.dropped(GATEWAY, DropReason::BufferFull), 0);
        assert!(measured.alarm_p95 < ms(jitter + 150), "{jitter} ms: {measured:?}");
        assert!(!bench.had_outage());
    }
}

#[test]
fn overload_on_a_link_with_jitter_still_fills_it() {
    for jitter in [10, 30, 60] {
        let mut bench = plain(CELLULAR);
        bench.net.wire().jitter = ms(jitter);
        let measured = bench.overload();
        assert!(measured.meets_targets(), "{jitter} ms: {measured:?}");
    }
}

#[test]
fn a_longer_route_is_not_taken_for_a_queue() {
    for bits in [CELLULAR.rate / 2, 2 * CELLULAR.rate] {
        let mut bench = plain(CELLULAR);
        bench.load(bits, secs(30));
        bench.net.wire().latency = ms(600);
        bench.load(bits, secs(30));
        let measured = bench.measure([bits, 0], secs(30));
        let expected = (bits as f64 / CELLULAR.rate as f64).min(0.9);
        assert!(
            measured.fill >= expected && measured.alarm_p95 <= measured.alarm_limit,
            "{measured:?}"
        );
    }
}

#[test]
fn a_slow_link_under_overload_fills_again_soon_after_its_route_grows_longer() {
    for (rate, round_trip) in [(20_000, 2000), (64_000, 600), (256_000, 150), (256_000, 2000)] {
        let mut bench = plain(Link::new(rate, ms(50), secs(10)));
        bench.load(2 * rate, secs(60));
        bench.net.wire().latency = ms(round_trip) / 2;
        let measured = bench.overload();
        assert!(measured.meets_targets(), "{rate} bit/s, {round_trip} ms: {measured:?}");
    }
}

#[test]
fn a_queue_on_the_way_back_does_not_slow_the_way_out() {
    let mut bench = Bench::new(CELLULAR, |node, settings| {
        settings.peers[0].rate = if node == HUB { Rate::Off } else { Rate::Auto };
    });
    bench.load(CELLULAR.rate / 2, secs(5));
    let measured = bench.measure([CELLULAR.rate / 2, CELLULAR.rate / 10 * 11], secs(60));
    assert!(measured.fill >= 0.5 && measured.alarm_p95 < ms(100), "{measured:?}");
}

#[test]
fn reports_on_a_fast_downlink_do_not_flood_a_slow_uplink() {
    let mut bench = plain(Link::new(1200, ms(600), secs(30)));
    bench.net.wire().bottleneck[1] = None;
    bench.load(100, secs(30));
    bench.load_both_ways([0, 200_000], secs(300));
    let measured = bench.measure([0, 200_000], secs(600));
    assert!(measured.alarms_lost == 0.0 && measured.alarm_p95 < secs(5), "{measured:?}");
}

#[test]
fn one_burst_teaches_the_rate_for_the_next() {
    for link in [Link::new(20_000, ms(600), secs(4)), Link::new(256_000, ms(600), ms(500))] {
        let mut bench = plain(link);
        bench.load(link.rate / 20, secs(60));
        for round in 0..3 {
            bench.net.clear_logs();
            bench.send_bulk(500);
            bench.load(link.rate / 20, secs(900));
            let dropped = bench.net.sent.iter().filter(|sent| sent.lost).count();
            assert_eq!(dropped > 0, round == 0, "{link:?}, round {round}: {dropped}");
        }
    }
}

#[test]
fn live_traffic_is_not_held_back_while_a_link_starts() {
    let mut bench = plain(Link::new(100_000_000, ms(600), secs(1)));
    bench.load(2_000_000, secs(20));
    bench.net.run(secs(1));
    assert_eq!(bench.bulk_arrived(), bench.bulk_sent);
    assert_eq!(bench.estimate(), 0.0);
}

#[test]
fn rate_off_never_paces() {
    let mut bench = Bench::new(CELLULAR, |_, settings| settings.peers[0].rate = Rate::Off);
    let measured = bench.overload();
    assert!(measured.alarm_p95 > secs(3) && bench.estimate() == 0.0, "{measured:?}");
    assert!(bench.net.stats(GATEWAY).queue_delay.get() > 3_000_000_000);
}

#[test]
fn live_traffic_that_compresses_does_not_release_a_backlog_at_once() {
    let link = Link::new(20_000, secs(2), ms(200));
    let mut bench = Bench::new(link, |_, settings| settings.classes[1].compress = Compress::Fast);
    bench.net.wire().cut = [true; 2];
    let send = |bench: &mut Bench, packets| {
        for _ in 0..packets {
            let payload = [bench.net.payload(8), vec![0; 192]].concat();
            bench.net.datagram(GATEWAY, HUB, flow(GATEWAY, 1), &payload);
        }
    };
    send(&mut bench, 1000);
    bench.net.run(secs(10));
    bench.net.wire().cut = [false; 2];
    for _ in 0..60 {
        send(&mut bench, 30);
        bench.net.run(secs(1));
    }
    bench.net.run(secs(60));
    assert_eq!(bench.net.got.len(), 1000 + 60 * 30);
}

#[test]
fn a_paced_link_that_falls_idle_sends_only_its_keepalives() {
    let link = Link::new(20_000, ms(100), secs(2));
    let mut bench = Bench::new(link, |node, settings| {
        settings.peers[0].keepalive = (node == GATEWAY).then_some(secs(600));
    });
    bench.load(2 * link.rate, secs(30));
    bench.net.run(secs(120));
    assert!(bench.estimate() > 0.0);
    bench.net.clear_logs();
    bench.net.stream(32, secs(900), secs(2700));
    let messages = bench.net.sent.iter().filter(|sent| sent.from == GATEWAY).count();
    assert_eq!(messages, 3 + 2700 / 600, "three readings, and the keepalives");
}

#[test]
fn a_backlog_arrives_over_a_link_that_comes_back_far_slower() {
    let mut bench = plain(Link::new(10_000_000, ms(40), ms(3)));
    bench.load(100_000, secs(10));
    bench.net.wire().cut = [true; 2];
    bench.load_until_stalled(100_000);
    bench.net.run(secs(20));
    let held = bench.net.nodes[GATEWAY].engine.queued() as usize + 200;
    bench.send_bulk(200);
    bench.set_rate(2400);
    bench.net.wire().cut = [false; 2];
    bench.net.clear_logs();
    bench.net.run(secs(600));
    assert_eq!((bench.net.got.len(), bench.net.stats(GATEWAY).outages.get()), (held, 1));
}
