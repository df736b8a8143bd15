//! Classes behind a real bottleneck, with bulk traffic at twice its rate.

use std::time::Duration;

use sheaf_lab::Need;

use crate::site::{Plan, Site, TUN, V4, require_site};
use crate::stream::{Shape, Stream};
use crate::traffic::address;

const TC: Need = Need::Tool("tc", "iproute2");
const MTU: u32 = 1280;
/// One to a frame.
const BULK_SIZE: u32 = 1100;
const CLASSES: &str = "classes:
  - { name: alarms, match: { dst_port: 7000 }, policy: { type: bypass }, priority: 1 }
  - { name: one, match: { dst_port: 7001 }, weight: 1, buffer: 128KiB }
  - { name: two, match: { dst_port: 7002 }, weight: 2, buffer: 128KiB }
  - { name: three, match: { dst_port: 7003 }, weight: 3, buffer: 128KiB }";

struct Congested {
    alarms: Stream,
    /// By weight.
    bulk: [Stream; 3],
    site: Site,
}

impl Congested {
    /// Without `told`, the gateway learns of the bottleneck only when its socket pushes back.
    fn start(bits_a_second: u32, told: bool) -> Self {
        let rate = if told { format!("rate: {bits_a_second}bit") } else { String::new() };
        let limits = if told { "" } else { "limits: { send_buffer: 16KiB }" };
        let (link, both) = (format!("mtu: {MTU}, {rate}"), format!("{CLASSES}\n{limits}"));
        let site = Site::start(Plan { link: &link, both: &both, ..TUN });
        site.round_trip(V4);
        // `rate` counts IP bytes, so the bucket is told to leave out Ethernet's header.
        site.chain.gateway.run(&format!(
            "tc qdisc add dev wan0 root stab overhead -14 \
             tbf rate {bits_a_second}bit burst 3000 limit 200000"
        ));
        let stream = |port: u16, rate, size: u32| {
            let to = address(&format!("10.0.3.2:{port}"));
            let (device, server) = (site.chain.device.udp(V4.device), site.chain.server.udp(to));
            Stream::start(device, to, server, Shape { rate, size: size as usize, ..Shape::STEADY })
        };
        let each = (2 * bits_a_second).div_ceil(3 * 8 * BULK_SIZE);
        let bulk = [7001, 7002, 7003].map(|port| stream(port, each, BULK_SIZE));
        Self { alarms: stream(7000, 23, 32), bulk, site }
    }
}

fn weights_share_within_two_percent(told: bool) {
    require_site!(TC);
    let link = Congested::start(4_000_000, told);
    let gateway = &link.site.pair.gateway;
    // Shares hold only while every class has a backlog.
    gateway.wait_for("sheaf_lane_overflowed_packets_total{class=\"three\"}", 1.0);
    let before = link.bulk.each_ref().map(Stream::received);
    link.bulk[0].carry(300);
    let counts = [0, 1, 2].map(|class| (link.bulk[class].received() - before[class]) as f64);

    let unit = counts.iter().sum::<f64>() / 6.0;
    for (count, weight) in counts.iter().zip([1.0, 2.0, 3.0]) {
        assert!((count / (weight * unit) - 1.0).abs() <= 0.02, "the shares are {counts:?}");
    }
    link.alarms.assert_whole();
    assert_eq!(gateway.metric("sheaf_peer_up"), 1.0);
    assert_eq!(gateway.metric("sheaf_frames_lost_total"), 0.0);
    assert!(told || gateway.metric("sheaf_uplink_blocked_total") > 0.0);
}

#[test]
fn weights_share_a_paced_link_and_alarms_lose_nothing() {
    weights_share_within_two_percent(true);
}

#[test]
fn weights_share_a_link_that_pushes_back_and_alarms_lose_nothing() {
    weights_share_within_two_percent(false);
}

#[test]
fn an_alarm_waits_for_no_more_than_the_frame_on_the_wire() {
    // So slow that a frame's time, 80 ms, dwarfs the scheduling delays of a loaded machine.
    const RATE: u32 = 128_000;
    require_site!(TC);
    let link = Congested::start(RATE, true);
    link.alarms.carry(100);
    link.alarms.assert_whole();

    let frame = Duration::from_secs(1) * 8 * MTU / RATE;
    let mut delays: Vec<_> = link.alarms.arrivals().iter().map(|alarm| alarm.delay).collect();
    delays.sort_unstable();
    let (most, worst) = (delays[delays.len() * 3 / 4], delays[delays.len() - 1]);
    eprintln!("a frame takes {frame:?}; three alarms in four {most:?}, the worst {worst:?}");
    assert!(most <= frame);
    let bulk_delay = link.bulk[0].arrivals().last().unwrap().delay;
    assert!(bulk_delay > 10 * frame, "the link was not congested: {bulk_delay:?}");
}
