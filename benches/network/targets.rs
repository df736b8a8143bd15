//! What Sheaf is meant to achieve. Speed is always a ratio within one run.

use crate::report::{Results, Targets};
use crate::scenario::{BUSY, BUSY_RATE, ONE_FLOW, SLOW, SPARSE};
use crate::subject::{MAX_WAIT_MICROS, Port, Subject, Variant};
use crate::trial::Traffic;

/// The gateway's CPU time with the cheaper of the aggregators that ran.
fn better_peer(results: &Results, traffic: Traffic) -> f64 {
    let cpu = |peer| results.of(traffic, peer).gateway_cpu;
    cpu(Subject::Simplemux).min(cpu(Subject::Udpspeeder))
}

pub fn busy(port: Port, results: &Results, out: &mut Targets) {
    let (bytes, of_nginx, of_floor, of_peer) = match port {
        Port::Udp => (37.0, 0.2, 1.3, 0.4),
        Port::Capture => (39.0, 0.1, 1.5, 0.2),
        Port::Tun => (39.0, 0.22, 1.3, 0.45),
    };
    let (name, [reader, sender], like) = (port.sheaf(), port.floors(), port.like_peer());
    let of = |subject| results.of(BUSY, subject);
    let (gateway, hub) = (of(name).gateway_cpu, of(name).hub_cpu);
    let mut at_most =
        |what: &str, value, limit| out.at_most(format!("{name}: {what}"), value, limit);
    // On a busy machine the generator falls behind, and the other rows are of a lighter load.
    at_most("share of the rate not reached", 1.0 - of(name).rate / f64::from(BUSY_RATE), 0.01);
    at_most("packets lost", of(name).lost, 0.0);
    at_most("uplink bytes a packet", of(name).uplink_bytes, bytes);
    if port == Port::Udp {
        at_most("gateway MiB", of(name).gateway_mib, 12.0);
    }
    at_most("gateway CPU / nginx", gateway / of(Subject::Nginx).gateway_cpu, of_nginx);
    at_most(&format!("gateway CPU / {reader}"), gateway / of(reader).gateway_cpu, of_floor);
    at_most("gateway CPU / better peer", gateway / better_peer(results, BUSY), of_peer);
    at_most(&format!("hub CPU / {sender}"), hub / of(sender).hub_cpu, 1.15);
    at_most(&format!("hub CPU / {like}"), hub / of(like).hub_cpu, 1.0);
}

pub fn slow(results: &Results, out: &mut Targets) {
    for name in Port::ALL.map(Port::sheaf) {
        let ratio = results.of(SLOW, name).gateway_cpu / better_peer(results, SLOW);
        out.at_most(format!("{name}, {SLOW}: gateway CPU / better peer"), ratio, 0.5);
    }
}

pub fn one_flow(results: &Results, out: &mut Targets) {
    for port in Port::ALL {
        let (name, like) = (port.sheaf(), port.like_peer());
        let ratio = results.of(ONE_FLOW, name).hub_cpu / results.of(ONE_FLOW, like).hub_cpu;
        out.at_most(format!("{name}, one flow: hub CPU / {like}"), ratio, 0.5);
    }
}

pub fn delay(results: &Results, out: &mut Targets) {
    let median = |subject| results.of(SLOW, subject).delay_p50;
    let added = |subject| median(subject) - median(Subject::Kernel);
    let bypass = added(Subject::Sheaf(Port::Udp, Variant::Bypass));
    for proxy in [Subject::Nginx, Subject::NginxTwice] {
        out.at_most(
            format!("bypass, both ends: added delay / {proxy}"),
            bypass / added(proxy),
            1.0,
        );
    }
    let late = results.of(SPARSE, Port::Udp.sheaf()).delay_p99 - f64::from(MAX_WAIT_MICROS);
    out.at_most("µs from a frame's deadline to the server, p99", late, 500.0);
}

pub fn features(results: &Results, out: &mut Targets) {
    let plain = results.of(BUSY, Port::Udp.sheaf());
    for variant in [Variant::Compress, Variant::Best, Variant::Repair, Variant::TwoWorkers] {
        let name = Subject::Sheaf(Port::Udp, variant);
        let with = results.of(BUSY, name);
        out.at_most(format!("{name}: packets lost"), with.lost, 0.0);
        out.note(format!("{name}: gateway CPU / plain"), with.gateway_cpu / plain.gateway_cpu);
        out.note(format!("{name}: hub CPU / plain"), with.hub_cpu / plain.hub_cpu);
        out.note(format!("{name}: uplink bytes / plain"), with.uplink_bytes / plain.uplink_bytes);
    }
}

pub fn idle(results: &Results, out: &mut Targets) {
    for name in Port::ALL.map(Port::sheaf) {
        let cpu = results.of(Traffic::Idle, name).gateway_cpu;
        out.at_most(format!("{name}, idle: gateway µs a second"), cpu, 0.0);
    }
}
