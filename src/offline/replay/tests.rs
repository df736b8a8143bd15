use std::path::Path;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{Replay, Report};
use crate::aggregate::{Class, Compress, Policy, Repair};
use crate::config::parse_policy;
use crate::engine::Rate;
use crate::offline::{Carry, Setup};
use crate::packet::build::{self, IpFields};
use crate::packet::{FlowKey, Packet};
use crate::sim::Bottleneck;
use crate::time::Time;
use crate::traffic::capture::samples::{self, Sample};
use crate::traffic::capture::{Captured, Options, Reader, Sighting, Source, Writer};
use crate::traffic::generate::{Load, Pattern};

const TWO_SECONDS: Duration = Duration::from_secs(2);

fn setup(carry: Carry) -> Setup {
    Setup::new(Class::new("default", Policy::max_wait_of(TWO_SECONDS)), carry)
}

fn with_policy(policy: &str) -> Setup {
    Setup::new(Class::new("default", parse_policy(policy).unwrap()), Carry::Datagrams)
}

fn with_codec(mut setup: Setup, compress: Compress) -> Setup {
    setup.classes[0].compress = compress;
    setup
}

fn compressed(setup: Setup) -> Setup {
    with_codec(setup, Compress::Fast)
}

fn replay_into(path: &Path, setup: &Setup, output: Option<Writer>) -> Report {
    let source = Source::open(&[path.into()]).unwrap();
    let mut reader = Reader::new(&source, Options::default()).unwrap();
    let mut replay = Replay::new(setup, None, output);
    while let Some(captured) = reader.read().unwrap() {
        replay.push(captured).unwrap();
    }
    replay.finish().unwrap()
}

fn replay(sample: &Sample, setup: &Setup) -> Report {
    replay_into(&sample.path, setup, None)
}

/// Replays 32 random bytes at each of `times`.
fn replay_times(times: impl IntoIterator<Item = Time>, setup: &Setup) -> Report {
    let flow = FlowKey::udp("10.0.1.2:4000".parse().unwrap(), "10.0.3.2:5683".parse().unwrap());
    let (mut random, mut bytes) = (ChaCha8Rng::seed_from_u64(1), Vec::new());
    let mut replay = Replay::new(setup, None, None);
    for time in times {
        let payload: [u8; 32] = random.random();
        build::udp(&mut bytes, &flow, IpFields::with_dscp(0), None, &payload).unwrap();
        let (packet, sighting) = (Ok(Packet::parse(&bytes).unwrap()), Sighting::default());
        replay.push(Captured { time, origin: Duration::ZERO, packet, sighting }).unwrap();
    }
    replay.finish().unwrap()
}

fn poisson(rate: f64, packets: usize) -> impl Iterator<Item = Time> {
    Load::new(Pattern::Poisson, rate).arrivals().unwrap().take(packets).map(|it| it.time)
}

fn whole_packets(path: &Path) -> Vec<Vec<u8>> {
    let (source, mut packets) = (Source::open(&[path.into()]).unwrap(), Vec::new());
    let mut reader = Reader::new(&source, Options::default()).unwrap();
    while let Some(captured) = reader.read().unwrap() {
        let whole = captured.packet.ok().filter(|_| !captured.sighting.is_cut);
        packets.extend(whole.map(|packet| packet.bytes.to_vec()));
    }
    packets
}

/// Checks each named capture's uplink bytes against a percentage of its native bytes.
fn assert_uplink_within(setup: &Setup, targets: &[(&str, u64)]) {
    for &(name, percent) in targets {
        let Some(sample) = samples::named(name) else { return };
        let Report { uplink_bytes, return_bytes, native_bytes, missing, damaged, .. } =
            replay(&sample, setup);
        assert_eq!((missing, damaged), (0, 0), "{name}");
        assert!(
            uplink_bytes * 100 <= native_bytes * percent,
            "{name}: {uplink_bytes} of {native_bytes}"
        );
        assert!(
            return_bytes * 100 <= native_bytes * 2,
            "{name}: {return_bytes} back of {native_bytes}"
        );
    }
}

#[test]
fn every_capture_delivers_the_datagrams_of_its_manifest() {
    for sample in samples::all() {
        for setup in [setup(Carry::Datagrams), compressed(setup(Carry::Datagrams))] {
            let report = replay(&sample, &setup);
            assert_eq!(
                (report.delivered, report.payload_bytes, report.native_bytes, report.damaged),
                (
                    sample.udp_datagrams,
                    sample.udp_payload_bytes,
                    sample.udp_ip_total_length_bytes,
                    0
                ),
                "{}",
                sample.name
            );
            assert_eq!(report.carried + report.skipped.values().sum::<u64>(), sample.total_packets);
            assert!(report.wait.max <= 2.0, "{}: {:?}", sample.name, report.wait);
        }
    }
}

fn assert_every_capture_is_written_back(compress: Compress) {
    for path in samples::all().into_iter().map(|it| it.path).chain(samples::telemetry()) {
        let file = tempfile::NamedTempFile::new().unwrap();
        let output = Writer::create(file.path()).unwrap();
        let report = replay_into(&path, &with_codec(setup(Carry::Packets), compress), Some(output));
        assert_eq!((report.missing, report.damaged), (0, 0), "{path:?}: {:?}", report.dropped);
        let [restored, original] = [file.path(), &path].map(whole_packets);
        assert!(restored == original, "{path:?}");
    }
}

#[test]
fn every_capture_is_written_back_byte_for_byte_and_in_order() {
    assert_every_capture_is_written_back(Compress::Off);
}

#[test]
fn the_same_holds_with_compress_fast() {
    assert_every_capture_is_written_back(Compress::Fast);
}

#[test]
fn the_same_holds_with_compress_best() {
    assert_every_capture_is_written_back(Compress::Best);
}

#[test]
fn on_a_long_and_lossy_link_best_sends_at_most_85_percent_of_what_fast_does() {
    let plain = Setup::new(Class::default(), Carry::Packets);
    let lossy = Setup { loss: 0.2, latency: Duration::from_millis(600), ..plain };
    let paths = samples::telemetry();
    let [fast, best] = [Compress::Fast, Compress::Best].map(|compress| {
        let bytes = paths.iter().map(|path| {
            let report = replay_into(path, &with_codec(lossy.clone(), compress), None);
            let lost = report.packets_in_lost_frames;
            assert_eq!((report.missing, report.damaged), (lost, 0), "{path:?}, {compress:?}");
            report.uplink_bytes + report.return_bytes
        });
        bytes.sum::<u64>()
    });
    println!("{best} against {fast}");
    assert!(100 * best <= 85 * fast, "{best} against {fast}");
}

#[test]
fn datagrams_meet_their_byte_targets() {
    assert_uplink_within(&setup(Carry::Datagrams), &[("coap", 55), ("bacnet", 61)]);
}

#[test]
fn exact_packets_meet_their_byte_targets() {
    assert_uplink_within(&setup(Carry::Packets), &[("coap", 58), ("bacnet", 66)]);
}

#[test]
fn compressed_datagrams_meet_their_byte_targets() {
    let targets = [("coap", 40), ("bacnet", 20), ("dns", 28)];
    assert_uplink_within(&compressed(setup(Carry::Datagrams)), &targets);
}

#[test]
fn compress_best_meets_its_byte_targets() {
    let setup = with_codec(setup(Carry::Datagrams), Compress::Best);
    assert_uplink_within(&setup, &[("coap", 24), ("bacnet", 9), ("dns", 20)]);
}

#[test]
fn compressing_random_payloads_costs_under_one_percent() {
    for rate in [2.0, 500.0] {
        let bytes = |setup| replay_times(poisson(rate, 10_000), &setup).uplink_bytes;
        let (plain, tried) =
            (bytes(setup(Carry::Datagrams)), bytes(compressed(setup(Carry::Datagrams))));
        assert!(tried * 100 < plain * 101, "{tried} against {plain} at {rate} a second");
    }
}

#[test]
fn with_compression_a_lost_frame_loses_only_its_own_packets() {
    for (seed, name) in (1..).zip(["coap", "bacnet", "dns"]) {
        let Some(sample) = samples::named(name) else { return };
        let latency = Duration::from_millis(40);
        let lossy = Setup { loss: 0.1, seed, latency, ..compressed(setup(Carry::Datagrams)) };
        let report = replay(&sample, &lossy);
        assert!(report.packets_in_lost_frames > 0, "{name}");
        assert_eq!((report.missing, report.damaged), (report.packets_in_lost_frames, 0), "{name}");
    }
}

#[test]
fn repair_hides_two_percent_loss_for_under_a_quarter_more_bytes() {
    let mut setup = Setup { loss: 0.02, ..with_policy("type: mt, max_wait: 20ms") };
    let bare = replay_times(poisson(2000.0, 300_000), &setup);
    setup.classes[0].repair = Some(Repair { data: 10, parity: 2, max_wait: None });
    let repaired = replay_times(poisson(2000.0, 300_000), &setup);

    assert!(bare.missing * 100 > bare.carried, "{} missing without repair", bare.missing);
    assert!(repaired.missing * 1000 < repaired.carried, "{} missing", repaired.missing);
    assert!(repaired.uplink_bytes * 100 < bare.uplink_bytes * 125);
    assert_eq!(repaired.damaged, 0);
}

#[test]
fn every_policy_sends_its_last_packets() {
    for policy in [
        "bypass",
        "type: ms, max_size: 1000",
        "type: count, packets: 7",
        "type: slot, interval: 10ms, size: 300, fill: full",
        "type: slot, interval: 1s, size: 100, availability: 0.5",
        "type: slot, interval: 10ms, size: 300, pad: true",
        "type: adaptive, delay_budget: 200ms",
    ] {
        let report = replay_times(poisson(100.0, 500), &with_policy(policy));
        assert_eq!((report.delivered, report.damaged), (500, 0), "{policy}");
    }
}

#[test]
fn the_last_frame_waits_like_any_other() {
    let times = [0, 500].map(|millis| Time::ZERO + Duration::from_millis(millis));
    let Report { wait, frames, .. } = replay_times(times, &setup(Carry::Datagrams));
    assert_eq!((frames, wait.mean, wait.p99, wait.max), (1, 1.75, 2.0, 2.0));
    assert!((wait.p50 - 1.5).abs() < 0.002);
}

#[test]
fn a_slow_link_shows_in_the_delay_and_not_in_the_wait() {
    let slow = Setup { rate: Rate::Fixed(8000), ..with_policy("type: mt, max_wait: 10ms") };
    let Report { wait, delay, uplink_bytes, .. } = replay_times(poisson(10_000.0, 2000), &slow);
    assert!(wait.max <= 0.01, "{wait:?}");
    assert!((delay.max - uplink_bytes as f64 / 1000.0).abs() < 2.0, "{delay:?} {uplink_bytes}");
}

#[test]
fn the_run_ends_only_when_the_links_queue_is_empty() {
    let bottleneck = Some(Bottleneck { rate: 8000, queue: 1 << 20 });
    // A link with a keepalive is given no time for a last report.
    for keepalive in [None, Some(Duration::from_secs(25))] {
        let unpaced = Setup { rate: Rate::Off, ..with_policy("type: mt, max_wait: 10ms") };
        let slow = Setup { bottleneck, keepalive, ..unpaced };
        let report = replay_times(poisson(10_000.0, 3000), &slow);
        let queue = report.bottleneck.unwrap();
        assert_eq!((report.delivered, queue.messages_dropped), (3000, 0));
        assert!(queue.delay.max > 3000.0 * 32.0 / 1000.0, "{queue:?}");
    }
}

#[test]
fn drops_by_the_queue_and_random_losses_are_counted_apart() {
    let bottleneck = Some(Bottleneck { rate: 64_000, queue: 4000 });
    let slow = Setup { bottleneck, loss: 0.05, ..with_policy("type: mt, max_wait: 20ms") };
    let report = replay_times(poisson(400.0, 4000), &slow);
    let queue = report.bottleneck.unwrap();
    assert!(report.messages_lost > 0 && queue.messages_dropped > report.messages_lost, "{queue:?}");
    assert_eq!(report.missing, report.packets_in_lost_frames + queue.packets_in_dropped_frames);
    assert!((0.45..=0.501).contains(&queue.delay.max), "{queue:?}");
}

#[test]
fn the_last_packet_takes_as_many_slots_as_it_needs() {
    let report = replay_times([Time::ZERO], &with_policy("type: slot, interval: 1s, size: 16"));
    assert_eq!(report.classes[0].frames.keys().collect::<Vec<_>>(), [&"slot"]);
    assert!(report.delay.max >= 2.0, "{:?}", report.delay);
}

#[test]
fn years_of_silence_cost_no_more_than_a_day_of_it() {
    let after = |days: u64| {
        let times = [Time::ZERO, Time::ZERO + Duration::from_secs(days * 86_400)];
        replay_times(times, &setup(Carry::Datagrams)).uplink_bytes
    };
    assert_eq!(after(10_000), after(1));
}

#[test]
fn padding_is_not_played_through_years_of_silence() {
    let times = [Time::ZERO, Time::ZERO + Duration::from_secs(1 << 27)];
    let report = replay_times(times, &with_policy("type: slot, interval: 1s, size: 64, pad: true"));
    assert_eq!((report.delivered, report.silences_shortened), (2, 1));
    assert!((100_000..100_010).contains(&report.frames), "{}", report.frames);
}

#[test]
fn a_dead_link_ends_the_run_with_every_packet_counted() {
    let report = replay_times(poisson(100.0, 50), &Setup { loss: 1.0, ..setup(Carry::Datagrams) });
    assert_eq!((report.missing, report.dropped.get("shutdown")), (50, Some(&50)));
}

#[test]
fn the_seed_alone_decides_what_is_lost() {
    let json = |seed| {
        let setup = Setup { loss: 0.2, seed, ..setup(Carry::Datagrams) };
        serde_json::to_string(&replay_times(poisson(100.0, 3000), &setup)).unwrap()
    };
    assert_eq!(json(1), json(1));
    assert_ne!(json(1), json(2));
}
