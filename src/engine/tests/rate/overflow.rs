//! Getting over a queue that has overflowed, and swallowed the frames that asked for reports.

use super::*;

/// The longest time for which the bottleneck had nothing to send, between two messages.
fn longest_idle(bench: &Bench) -> Duration {
    let from_gateway = bench.net.sent.iter().filter(|sent| sent.from == GATEWAY);
    let crossed: Vec<_> =
        from_gateway.filter_map(|sent| Some((sent.at, sent.at + sent.queued?))).collect();
    crossed.windows(2).map(|pair| pair[1].0.since(pair[0].1)).max().unwrap_or_default()
}

/// What a lost ping or two may cost.
fn idle_limit(link: Link) -> Duration {
    secs(2) + 6 * link.round_trip + link.time_for(4 * usize::from(Mtu::START))
}

#[test]
fn a_link_that_starts_under_overload_finds_its_rate_and_never_stands_idle_for_long() {
    for (rate, load) in [2400, 9600, 64_000].into_iter().flat_map(|rate| [(rate, 2), (rate, 5)]) {
        let link = Link::new(rate, secs(1), secs(10));
        for seed in 0..20 {
            let mut bench = plain(link);
            bench.net.rng = rand::SeedableRng::seed_from_u64(seed);
            bench.net.wire().loss = if seed == 0 { 0.0 } else { 0.1 };
            bench.load(load * rate, link.at_least(secs(100), 60));
            let (idle, estimate) = (longest_idle(&bench), bench.estimate());
            assert!(
                idle < idle_limit(link) && (0.7..1.4).contains(&estimate),
                "{link:?} at {load} times, seed {seed}: idle for {idle:?}, estimate {estimate}"
            );
        }
    }
}

#[test]
fn a_link_that_falls_to_a_sixteenth_is_not_left_idle_nor_taken_for_dead_if_it_was_paced() {
    let paths = [(50, 600), (200, 600), (200, 1250), (600, 200), (600, 2000)];
    for (rate, load) in [256_000, 1_000_000].into_iter().flat_map(|it| [(it, it / 2), (it, 2 * it)])
    {
        for (round_trip, queue) in paths {
            let mut bench = plain(Link::new(rate, ms(round_trip), ms(queue)));
            bench.load(load, secs(30));
            bench.set_rate(rate / 16);
            bench.net.clear_logs();
            bench.load(load, secs(120));
            let (link, idle, estimate) = (bench.link, longest_idle(&bench), bench.estimate());
            assert!(
                idle < idle_limit(link) && (0.85..1.15).contains(&estimate),
                "{link:?} at {load}: idle for {idle:?}, estimate {estimate}"
            );
            assert!(load < rate || bench.net.stats(GATEWAY).outages.get() == 0, "{link:?}");
        }
    }
}

#[test]
fn a_reload_from_a_fixed_rate_to_auto_does_not_dump_what_waits() {
    let link = Link::new(32_000, ms(200), ms(2500));
    let mut bench = Bench::new(link, |_, settings| settings.peers[0].rate = Rate::Fixed(30_000));
    bench.send_bulk(1000);
    bench.net.run(secs(10));
    bench.net.reload(GATEWAY, |settings| settings.peers[0].rate = Rate::Auto);
    bench.net.run(secs(60));
    assert_eq!(bench.bulk_arrived(), 1000);
}

#[test]
fn a_link_that_comes_back_fast_is_not_paced_as_it_was_at_its_worst() {
    let mut bench = plain(Link::new(1200, secs(2), secs(60)));
    bench.load(2400, secs(300));
    bench.net.run(secs(3600));
    assert!(bench.estimate() > 0.5);
    *bench.net.wire() = Wire::GOOD;
    bench.net.restart(HUB);
    bench.send_bulk(1);
    bench.net.run(secs(10));
    bench.net.clear_logs();
    bench.send_bulk(100);
    bench.net.run(ms(100));
    assert_eq!(bench.bulk_arrived(), 100);
}
