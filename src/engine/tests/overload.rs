//! More is offered than the link carries. That must waste no capacity and harm no higher class.

use super::*;

fn limited_to(bits: u64, classes: &[Class]) -> Net {
    Net::pair_with(classes, |_, settings| {
        (settings.peers[0].rate, settings.peers[0].mtu) = (Rate::Fixed(bits), Mtu::Fixed(1280));
    })
}

#[test]
fn a_packet_that_needs_several_frames_is_finished_once_it_has_begun() {
    for size in [1200, 1400, 4000, 20_000] {
        for max_age in [None, Some(secs(5))] {
            let mut net = limited_to(64_000, &[Class { max_age, buffer: 60_000, ..mt(50) }]);
            // Twice the 8,000 bytes a second that the link carries.
            net.stream(size, secs(size as u64) / 16_000, secs(120));
            net.run(secs(20));
            let useful = (size * net.got.len()) as f64 / net.bytes_from(GATEWAY) as f64;
            assert!(useful > 0.88, "{size} bytes, {max_age:?}: {useful}");
            assert!(net.bytes_from(GATEWAY) > 120 * 8000);
        }
    }
}

#[test]
fn a_backlog_of_more_flows_than_the_limit_costs_a_higher_class_nothing() {
    const ALARMS: std::ops::Range<u16> = 1..301;
    let mut alarms = Class { priority: 1, ..for_port(ALARMS.start, Policy::Bypass) };
    alarms.rule.src_port = vec![ALARMS.start..=ALARMS.end];
    for flows in [4, 100, 4096] {
        let mut net = limited_to(20_000, &[alarms.clone(), Class { buffer: 1 << 20, ..mt(50) }]);
        for node in [HUB, GATEWAY] {
            net.reload(node, |settings| settings.limits.flows = flows);
            net.restart(node);
        }
        // Each packet is a flow of its own, as those of DNS are.
        let mut bulk_ports = 1000..;
        for alarm in ALARMS {
            net.send(alarm, 40);
            for port in bulk_ports.by_ref().take(50) {
                net.send(port, 40);
                net.run(ms(10));
            }
        }
        net.run(secs(2));
        let is_alarm = |got: &&Got| ALARMS.contains(&got.flow.unwrap().src().port());
        assert_eq!(net.got.iter().filter(is_alarm).count(), ALARMS.len(), "{flows} flows");
    }
}
