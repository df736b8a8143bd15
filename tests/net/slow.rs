//! Daemons on an emulated slow link, which are not told its rate.

use std::net::{SocketAddr, UdpSocket};
use std::thread;
use std::time::{Duration, Instant};

use sheaf_lab::Direction::Up;
use sheaf_lab::{
    Datagram, Host, LinkSettings, Outcome, Pair, SlowLink, holds_within, local_address, wait_until,
};

use crate::site::{Local, QUICK, udp_port};
use crate::stream::{Shape, Stream};

/// The propagation delay, one way.
const DELAY: Duration = Duration::from_millis(100);
/// How long a gateway may take to get through from another port.
const PORT_CHANGE_LIMIT: Duration = Duration::from_secs(20);

fn bottleneck(bits_per_second: u32, queue_bytes: usize) -> LinkSettings {
    let bits_per_second = Some(bits_per_second);
    LinkSettings { bits_per_second, queue_bytes, delay: DELAY, ..LinkSettings::IDEAL }
}

/// Starts a site whose uplink is a [`SlowLink`]. `peer` and `yaml` are for the gateway.
fn start(settings: LinkSettings, peer: &str, yaml: &str) -> (Local, SlowLink) {
    let mut local = Local::build(QUICK);
    let link = local.pair.insert_link(settings);
    let port = udp_port(local.port, local.to);
    local.pair.configure_gateway(peer, &format!("ports: [{port}]\n{yaml}"));
    local.pair.start();
    (local, link)
}

/// The first byte of a frame is from 0x18 up; those of handshake messages are below.
fn is_delivered_frame(datagram: &Datagram) -> bool {
    datagram.outcome == Outcome::Delivered && matches!(datagram.first_byte, Some(0x18..))
}

#[test]
fn bulk_traffic_fills_the_link_and_leaves_its_queue_short_for_alarms() {
    const BITS_PER_SECOND: u32 = 256_000;
    const BYTES_PER_SECOND: u32 = BITS_PER_SECOND / 8;
    let mut pair = Pair::local();
    let link = pair.insert_link(bottleneck(BITS_PER_SECOND, 4 * BYTES_PER_SECOND as usize));
    let [bulk_port, bulk_to, alarm_port, alarm_to] = [(); 4].map(|()| local_address());
    let yaml = format!(
        "ports: [{}, {}]\n\
         classes: [{{ name: alarms, match: {{ dst_port: {} }}, policy: bypass, priority: 1 }}]",
        udp_port(bulk_port, bulk_to),
        udp_port(alarm_port, alarm_to),
        alarm_to.port(),
    );
    pair.configure_gateway("", &yaml);
    pair.configure_hub(&format!("allow: ['{bulk_to}', '{alarm_to}']"), "");
    pair.start();
    let stream = |port, to: SocketAddr, rate, size| {
        let [device, server]: [UdpSocket; 2] = [local_address(), to].map(|a| Host::local().udp(a));
        Stream::start(device, port, server, Shape { rate, size, ..Shape::STEADY })
    };
    let bulk = stream(bulk_port, bulk_to, 2 * BYTES_PER_SECOND / 200, 200);
    let alarms = stream(alarm_port, alarm_to, 23, 32);

    thread::sleep(Duration::from_secs(12));
    let (start, first_alarm) = (Instant::now(), alarms.sent());
    thread::sleep(Duration::from_secs(10));
    let (period, measured) = (start..Instant::now(), first_alarm..alarms.sent());
    let metrics = pair.gateway.metrics();
    // An alarm that is still in the link's queue is late rather than lost.
    holds_within(Duration::from_secs(5), || !alarms.missing().iter().any(|n| measured.contains(n)));

    let frames = link.log(Up).into_iter().filter(is_delivered_frame);
    let bytes: usize = frames.filter(|it| period.contains(&it.left)).map(|it| it.size).sum();
    let capacity = (period.end - period.start).as_secs_f64() * f64::from(BYTES_PER_SECOND);
    let utilisation = bytes as f64 / capacity;
    assert!(utilisation >= 0.85, "frames fill {utilisation:.3} of the link");
    assert!(bulk.arrivals().iter().any(|arrival| period.contains(&arrival.at)));

    let arrivals = alarms.arrivals().into_iter().filter(|it| measured.contains(&it.number));
    let mut delays: Vec<_> = arrivals.map(|alarm| alarm.delay).collect();
    let (sent, lost) = (measured.len(), measured.len() - delays.len());
    assert!(100 * lost < sent, "{lost} of {sent} alarms were lost");
    delays.sort_unstable();
    let p95 = delays[(delays.len() * 95).div_ceil(100) - 1];
    let full_frame = metrics.sum("sheaf_peer_path_mtu_bytes") / f64::from(BYTES_PER_SECOND);
    let limit = DELAY + Duration::from_millis(250) + Duration::from_secs_f64(3.0 * full_frame);
    eprintln!("frames fill {utilisation:.3}; {lost} of {sent} alarms lost, p95 {p95:?}");
    assert!(p95 <= limit, "the alarms' p95 delay is {p95:?}, which is over {limit:?}");

    let estimate = metrics.sum("sheaf_peer_estimated_rate_bytes_per_second");
    let error = estimate / f64::from(BYTES_PER_SECOND) - 1.0;
    assert!(error.abs() <= 0.2, "the estimate is {estimate} bytes/s of {BYTES_PER_SECOND}");
    assert!(metrics.sum("sheaf_peer_queue_delay_seconds") >= 0.0);
}

#[test]
fn a_backlog_from_an_outage_does_not_overflow_a_short_queue() {
    const PACKETS: usize = 500;
    let (local, link) = start(LinkSettings { cut: true, ..bottleneck(64_000, 10_000) }, "", "");
    // Nothing arrives while the link is cut, so the window limits the stream to the backlog.
    let stream = local.stream(Shape { rate: 1000, size: 100, window: PACKETS });
    local.pair.gateway.wait_for("sheaf_lane_queued_packets", PACKETS as f64);
    stream.stop();
    wait_until("the gateway calls in vain", || link.count(Up, Outcome::Cut) > 0);
    assert_eq!((stream.sent(), stream.received()), (PACKETS, 0));

    link.set_cut(false);
    holds_within(Duration::from_secs(25), || stream.received() == PACKETS);
    let arrived = stream.arrivals().len();
    assert!(100 * arrived >= 98 * PACKETS, "{arrived} of {PACKETS} packets arrived");
}

/// Starts a working site, and then blocks the gateway's port. Returns that port's address too.
fn start_and_block_the_port(yaml: &str) -> (Local, SlowLink, SocketAddr) {
    let settings = LinkSettings { delay: DELAY, ..LinkSettings::IDEAL };
    let (local, link) = start(settings, "keepalive: 1s", yaml);
    local.round_trip();
    let [source] = link.sources()[..] else { panic!("the gateway used {:?}", link.sources()) };
    link.block_port(source.port());
    (local, link, source)
}

#[test]
fn a_gateway_without_listen_moves_from_a_blocked_port() {
    let (local, link, blocked) = start_and_block_the_port(QUICK);
    let stream = local.stream(Shape { rate: 10, ..Shape::STEADY });
    let recovered = holds_within(PORT_CHANGE_LIMIT, || stream.received() > 0);
    assert!(recovered, "nothing got through from {:?}", link.sources());
    assert!(link.sources().iter().any(|source| source.port() != blocked.port()));
    stream.flows();
    stream.finish();
    drop(stream);
    local.round_trip();
}

#[test]
fn a_gateway_with_listen_keeps_its_blocked_port() {
    let listen = local_address();
    let (local, link, _) = start_and_block_the_port(&format!("listen: '{listen}'\n{QUICK}"));
    let stream = local.stream(Shape { rate: 10, ..Shape::STEADY });
    thread::sleep(PORT_CHANGE_LIMIT);

    // The gateway has noticed the outage, and still calls from the same port.
    assert_eq!(local.pair.gateway.metric("sheaf_peer_up"), 0.0);
    let calls = link.count(Up, Outcome::BlockedPort);
    let calls_again = || link.count(Up, Outcome::BlockedPort) > calls;
    assert!(holds_within(Duration::from_secs(5), calls_again), "the gateway has stopped calling");
    assert_eq!(link.sources(), [listen]);
    assert_eq!(stream.received(), 0);
}
