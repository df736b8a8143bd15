//! A released node and a present one carry traffic for each other, in either role.

use std::collections::HashSet;
use std::thread;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sheaf_lab::{Direction, Node, Outcome, PATIENCE, Pair, Signal, wait_until};

use crate::builds::{Build, releases};
use crate::site::Site;

const PLAIN: &str = "classes: [{ name: default, policy: { type: mt, max_wait: 5ms } }]";
const COMPRESSED: &str =
    "classes: [{ name: default, policy: { type: mt, max_wait: 5ms }, compress: true }]";

/// Runs `check` with `release` as the gateway of a present hub, and then with the roles reversed.
fn in_both_roles(release: &Build, yaml: &str, check: impl Fn(&mut Site)) {
    let present = Build::present();
    for (gateway, hub) in [(release, &present), (&present, release)] {
        check(&mut Site::start(gateway, hub, "mtu: 1280", yaml));
    }
}

/// A payload of each size, which does not compress.
fn noise(sizes: impl IntoIterator<Item = usize>) -> Vec<Vec<u8>> {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    sizes.into_iter().map(|size| (0..size).map(|_| random.random()).collect()).collect()
}

/// Payloads that differ only in a number. Ten in a row hardly compress without a dictionary.
fn readings(count: usize) -> Vec<Vec<u8>> {
    let templates = noise([100; 10]);
    (0..count).map(|n| [&templates[n % 10][..], &n.to_be_bytes()].concat()).collect()
}

#[test]
fn packets_are_aggregated_and_restored_with_either_cipher() {
    for release in releases() {
        for cipher in ["auto", "chacha20"] {
            in_both_roles(&release, &format!("cipher: {cipher}\n{PLAIN}"), |site| {
                let payloads = noise((0..300).chain([1000, 1200]));
                site.carry_both_ways(&payloads);
                for direction in Direction::BOTH {
                    let sender = site.sender(direction);
                    assert!(sender.metric("sheaf_frames_sent_total") < payloads.len() as f64);
                    // A round trip is known only once the other end's answer has been understood.
                    sender.wait_for("sheaf_peer_round_trip_seconds", f64::MIN_POSITIVE);
                    assert_eq!(sender.metric("sheaf_packets_dropped_total"), 0.0);
                }
                site.assert_nothing_rejected();
            });
        }
    }
}

#[test]
fn frames_are_compressed_against_a_shared_dictionary() {
    for release in releases() {
        in_both_roles(&release, COMPRESSED, |site| {
            let payloads = readings(500);
            let payload_bytes: usize = payloads.iter().map(Vec::len).sum();
            for direction in Direction::BOTH {
                // The dictionary is used only once a report has confirmed its samples.
                wait_until("the link carries under half of the payloads' bytes", || {
                    let before = site.link.bytes(direction, Outcome::Delivered);
                    site.carry(direction, &payloads);
                    site.link.bytes(direction, Outcome::Delivered) - before < payload_bytes / 2
                });
            }
            site.assert_nothing_rejected();
        });
    }
}

#[test]
fn a_node_that_wants_best_and_short_tags_does_with_what_a_release_offers() {
    let present = Build::present();
    for release in releases() {
        for (direction, builds) in
            [(Direction::Up, [&present, &release]), (Direction::Down, [&release, &present])]
        {
            let mut site = Site::start(builds[0], builds[1], "", COMPRESSED);
            site.restart_sender(direction, |yaml| {
                let yaml = yaml.replace("compress: true", "compress: best");
                yaml.replace("public_key:", "short_tags: true, public_key:")
            });
            let payloads = readings(500);
            site.carry_both_ways(&payloads);
            let sender = site.sender(direction).metrics();
            let [before, after] = ["record", "compressed"]
                .map(|kind| sender.sum(&format!("sheaf_lane_{kind}_bytes_total")));
            assert!(after < before * 0.8, "{after} of {before}");
            assert_eq!(sender.sum("sheaf_peer_short_tags"), 0.0);
        }
    }
}

/// Without repair a tenth of the packets would be lost, and with it about a hundredth is.
fn assert_repairs(site: &Site, direction: Direction) {
    const PACKETS: usize = 1200;
    let payloads = noise((0..PACKETS).map(|n| 20 + n % 100));
    let mut missing: HashSet<_> = payloads.iter().collect();
    let mut accept = |limit| {
        let (payload, _) = site.receive(direction, limit)?;
        assert!(missing.remove(&payload), "{direction:?}: a packet is damaged or came twice");
        Some(())
    };
    site.link.change(direction, |settings| settings.loss = 0.1);
    thread::scope(|scope| {
        scope.spawn(|| {
            for payload in &payloads {
                site.send(direction, payload);
                thread::sleep(Duration::from_millis(1));
            }
        });
        for count in 0..PACKETS * 97 / 100 {
            assert!(accept(PATIENCE).is_some(), "{direction:?}: only {count} of {PACKETS} arrived");
        }
    });
    while accept(Duration::from_millis(300)).is_some() {}
    site.link.change(direction, |settings| settings.loss = 0.0);

    assert!(site.link.count(direction, Outcome::RandomLoss) >= PACKETS / 20);
    site.receiver(direction).wait_for("sheaf_frames_repaired_total", (PACKETS / 25) as f64);
}

#[test]
fn a_reliable_class_loses_nothing_on_its_way_to_a_released_node() {
    for release in releases() {
        let present = Build::present();
        for (gateway, hub, direction) in
            [(&present, &release, Direction::Up), (&release, &present, Direction::Down)]
        {
            let mut site = Site::start(gateway, hub, "mtu: 1280", PLAIN);
            site.restart_sender(direction, |yaml| yaml.replace("5ms }", "5ms }, reliable: true"));
            site.link.change_both(|settings| settings.loss = 0.1);
            let payloads = noise((0..300).map(|n| 20 + n % 100));
            let mut missing: HashSet<_> = payloads.iter().collect();
            for payload in &payloads {
                site.send(direction, payload);
                let arrived = site.receive(direction, Duration::from_millis(2));
                arrived.iter().for_each(|(payload, _)| _ = missing.remove(payload));
            }
            while !missing.is_empty() {
                missing.remove(&site.receive(direction, PATIENCE).expect("every packet arrives").0);
            }
            assert!(site.link.count(direction, Outcome::RandomLoss) > 0);
            let undecodable = "sheaf_messages_rejected_total{reason=\"undecodable\"}";
            assert_eq!(site.receiver(direction).metric(undecodable), 0.0);
        }
    }
}

#[test]
fn lost_frames_are_repaired_by_repetition_and_by_reed_solomon() {
    for release in releases() {
        for repair in ["{ data: 1, parity: 1 }", "{ data: 4, parity: 2 }"] {
            let policy = "{ type: mt, max_wait: 5ms, max_packets: 1 }";
            let yaml =
                format!("classes: [{{ name: default, policy: {policy}, repair: {repair} }}]");
            in_both_roles(&release, &yaml, |site| {
                Direction::BOTH.into_iter().for_each(|direction| assert_repairs(site, direction));
            });
        }
    }
}

#[test]
fn packets_larger_than_a_frame_are_split_and_rejoined() {
    for release in releases() {
        in_both_roles(&release, PLAIN, |site| {
            site.carry_both_ways(&noise([1300, 20, 2500, 9000, 20, 65_507]));
            for direction in Direction::BOTH {
                assert!(site.link.log(direction).iter().all(|datagram| datagram.size <= 1280));
            }
            site.assert_nothing_rejected();
        });
    }
}

#[test]
fn keys_are_renewed_without_loss() {
    for release in releases() {
        in_both_roles(&release, &format!("limits: {{ rekey_after: 1s }}\n{PLAIN}"), |site| {
            let payloads = noise(20..40);
            let renewed = |node: &Node| node.metric("sheaf_handshakes_total") >= 2.0;
            wait_until("both ends have renewed their keys", || {
                site.carry_both_ways(&payloads);
                renewed(&site.pair.gateway) && renewed(&site.pair.hub)
            });
            site.carry_both_ways(&payloads);
            site.assert_nothing_rejected();
        });
    }
}

/// The end that stays up must discard the flows and the dictionary that the other has lost.
fn recovers_from_a_restart(restarted: fn(&mut Pair) -> &mut Node) {
    for release in releases() {
        in_both_roles(&release, COMPRESSED, |site| {
            site.carry_both_ways(&readings(500));
            // Sequence numbers start at random, so one restart could hide a stale replay window.
            for _ in 0..4 {
                restarted(&mut site.pair).stop(Signal::SIGKILL);
                restarted(&mut site.pair).start();
                site.connect();
                site.carry_both_ways(&readings(500));
            }
        });
    }
}

#[test]
fn traffic_resumes_after_the_gateway_restarts() {
    recovers_from_a_restart(|pair| &mut pair.gateway);
}

#[test]
fn traffic_resumes_after_the_hub_restarts() {
    recovers_from_a_restart(|pair| &mut pair.hub);
}
