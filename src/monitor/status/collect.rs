//! Reads the workers' counters into a [`Status`].

use std::sync::Arc;
use std::time::Duration;

use super::{
    Books, Class, Health, Histogram, Lane, Peer, Reason, Report, Savings, StateDir, Status,
};
use crate::aggregate::Trigger;
use crate::config::ModelSettings;
use crate::engine::stats::{
    self, ClassView, Counter, DropReason, LaneId, LaneStats, NodeStats, PeerView, Rejection, Stats,
};
use crate::model::overhead::Energy;
use crate::monitor::tap::Worker;
use crate::monitor::{Node, process};
use crate::time::Time;

const NANOS_PER_SECOND: f64 = 1e9;
/// An idle link gets no reports, and its queue is long gone.
const QUEUE_DELAY_SHOWN_FOR: Duration = Duration::from_secs(60);

pub fn collect(node: &Node) -> Status {
    // A worker takes the lock at a reload, so the long part of the work is done without it.
    let state = node.state();
    let (model, reports) = (state.model, Arc::clone(&state.reports));
    let mut status = Status { reload: state.reload.clone(), ..Status::default() };
    state.workers.iter().for_each(|worker| add_worker(&mut status, worker));
    let engines: Vec<_> = state.workers.iter().map(|worker| Arc::clone(&worker.stats)).collect();
    let state_dir = state.state_dir.clone();
    drop(state);

    let now = (node.clock)();
    for (worker, engine) in engines.iter().enumerate() {
        let report = |lane| Some(reports.get(&(worker, lane))?.at(now, model.window));
        engine.classes.iter().for_each(|class| add_class(&mut status.classes, class));
        status
            .peers
            .extend(engine.peers.iter().map(|view| peer(view, engine, &model, now, report)));
    }
    status.peers.sort_by(|a, b| a.name.cmp(&b.name));

    status.state_dir = state_dir.as_ref().map(|stats| StateDir::of(stats, &status.peers, now));

    let nodes =
        engines.iter().map(|engine| &*engine.node).chain(state_dir.iter().map(|it| &it.node));
    let reason = |name: &str, explanation: &str, counter: &dyn Fn(&NodeStats) -> &Counter| Reason {
        reason: name.to_owned(),
        count: nodes.clone().map(|node| counter(node).get()).sum(),
        explanation: explanation.to_owned(),
    };
    let dropped = |why: DropReason| reason(why.name(), why.explanation(), &|n| n.dropped(why));
    let rejected = |why: Rejection| reason(why.name(), why.explanation(), &|n| n.rejected(why));
    status.dropped = DropReason::ALL.map(dropped).into();
    status.rejected = Rejection::ALL.map(rejected).into();

    let total = |count: fn(&Peer) -> u64| status.peers.iter().map(count).sum();
    let savings = savings(
        (total(|peer| peer.savings.native_packets), total(|peer| peer.savings.native_bytes)),
        (total(|peer| peer.savings.uplink_packets), total(|peer| peer.savings.uplink_bytes)),
        &model,
    );
    let packets = Books {
        entered: status.ports.values().sum(),
        queued: total(|peer| peer.lanes.iter().map(|lane| lane.queued_packets).sum()),
        recovered: state_dir.as_ref().map_or(0, |stats| stats.recovered.get()),
        spooled: state_dir.as_ref().map_or(0, |stats| stats.spooled()),
        awaiting_confirmation: total(|peer| {
            peer.lanes.iter().map(|it| it.awaiting_confirmation).sum()
        }),
        sent: savings.native_packets,
        received: total(|peer| peer.packets_received),
        delivered: total(|peer| peer.packets_delivered),
        dropped: status.dropped.iter().map(|reason| reason.count).sum(),
    };
    Status {
        version: env!("CARGO_PKG_VERSION").to_owned(),
        uptime: now.since(node.started).as_secs_f64(),
        window: model.window.as_secs_f64(),
        packets,
        savings,
        process: process::read(),
        ..status
    }
}

fn add_worker(status: &mut Status, worker: &Worker) {
    for (name, port) in &worker.ports {
        *status.ports.entry(name.clone()).or_default() += port.packets_in.get();
    }
    let (work, io, node) = (&mut status.work, &worker.io, &worker.stats.node);
    work.workers += 1;
    work.wakeups += io.wakeups.get();
    work.sockets_open += io.sockets_open.get();
    work.sockets_evicted += io.sockets_evicted.get();
    work.gso_fallbacks += io.gso_fallbacks.get();
    work.uplink_blocked += io.uplink_blocked.get();
    work.uplink_errors += io.uplink_errors.get();
    work.flows_evicted += node.flows_evicted.get();
    work.samples_dropped += node.samples_dropped.get();
}

/// Matches by name, because in the middle of a reload workers differ in their classes.
fn add_class(classes: &mut Vec<Class>, ClassView { class, stats }: &ClassView) {
    let index = classes.iter().position(|known| known.name == class.name).unwrap_or_else(|| {
        classes.push(Class {
            name: class.name.clone(),
            policy: class.policy.name().to_owned(),
            priority: class.priority,
            max_wait: class.policy.max_wait().map(|wait| wait.as_secs_f64()),
            buffer: class.buffer as u64,
            compress: class.compress.is_on(),
            codec: class.compress.is_on().then(|| class.compress.name().to_owned()),
            repair: class.repair.is_some(),
            reliable: class.reliable,
            ..Class::default()
        });
        classes.len() - 1
    });
    let sum = &mut classes[index];
    add_histogram(&mut sum.wait, &stats.wait, NANOS_PER_SECOND);
    add_histogram(&mut sum.delay, &stats.delay, NANOS_PER_SECOND);
    add_histogram(&mut sum.frame_packets, &stats.frame_packets, 1.0);
    add_histogram(&mut sum.frame_bytes, &stats.frame_bytes, 1.0);
    add_histogram(&mut sum.frame_gap, &stats.frame_gap, NANOS_PER_SECOND);
}

fn add_histogram(total: &mut Histogram, part: &stats::Histogram, per_unit: f64) {
    total.bounds = part.bounds().iter().map(|&bound| bound as f64 / per_unit).collect();
    total.counts.resize(total.bounds.len() + 1, 0);
    total.counts.iter_mut().zip(part.counts()).for_each(|(total, count)| *total += count);
    total.sum += part.sum() / per_unit;
}

fn peer(
    view: &PeerView,
    engine: &Stats,
    model: &ModelSettings,
    now: Time,
    report: impl Fn(LaneId) -> Option<Report>,
) -> Peer {
    let stats = &view.stats;
    let queue_delay_age = now.since(Time::from_nanos(stats.queue_delay_at.get()));
    let handshake_age = now.since(Time::from_nanos(stats.handshake_at.get())).as_secs_f64();
    let lanes = engine.classes.iter().zip(&view.lanes);
    let lanes: Vec<_> = lanes
        .filter_map(|(class, stats)| lane(&class.class.name, stats, report(stats.id)))
        .collect();
    Peer {
        name: view.name.clone(),
        health: match (stats.up.get(), stats.stalled.get()) {
            (0, 0) => Health::Idle,
            (0, _) => Health::Down,
            _ => Health::Up,
        },
        rate: view.rate,
        estimated_rate: view.estimated_rate(),
        queue_delay: seconds_unless(&stats.queue_delay, u64::MAX)
            .filter(|_| queue_delay_age <= QUEUE_DELAY_SHOWN_FOR),
        offered_rate: offered_rate(&lanes, stats.frame_overhead.get()),
        round_trip: seconds_unless(&stats.round_trip, 0),
        path_mtu: stats.path_mtu.get(),
        handshakes: stats.handshakes.get(),
        outages: stats.outages.get(),
        handshake_age: (stats.handshakes.get() > 0).then_some(handshake_age),
        flows: stats.flows.get(),
        savings: savings(
            (stats.packets_sent.get(), stats.native_bytes.get()),
            (stats.uplink_messages.get(), stats.uplink_bytes.get()),
            model,
        ),
        control_bytes: stats.control_bytes.get(),
        received_bytes: stats.received_bytes.get(),
        received_control_bytes: stats.received_control_bytes.get(),
        packets_received: stats.packets_received.get(),
        packets_delivered: stats.packets_delivered.get(),
        fragments_held: stats.fragments_held.get(),
        frames_lost: stats.frames_lost.get(),
        frames_repaired: stats.frames_repaired.get(),
        accepts_compression: stats.accepts_compression.get() != 0,
        accepts_repair: stats.accepts_repair.get() != 0,
        accepts_model: stats.accepts_model.get() != 0,
        short_tags: stats.short_tags.get() != 0,
        packets_resent: stats.packets_resent.get(),
        repeats_ignored: stats.repeats_ignored.get(),
        gives_receipts: stats.gives_receipts.get() != 0,
        lanes,
    }
}

/// `None` for a lane that was never used, as most of a large hub's are.
fn lane(class: &str, stats: &LaneStats, window: Option<Report>) -> Option<Lane> {
    let frames = Trigger::ALL.map(|trigger| (trigger.name(), stats.frames(trigger).get()));
    let frames = frames.into_iter().filter(|&(_, count)| count > 0);
    let queued_packets = stats.queued_packets.get() + stats.loaded_packets.get();
    let used = frames.clone().next().is_some() || queued_packets > 0 || stats.overflowed.get() > 0;
    used.then(|| Lane {
        class: class.to_owned(),
        frames: frames.map(|(trigger, count)| (trigger.to_owned(), count)).collect(),
        packets_sent: stats.packets_sent.get(),
        overflowed: stats.overflowed.get(),
        late: stats.late.get(),
        queued_packets,
        awaiting_confirmation: stats.awaiting_packets.get(),
        queued_bytes: stats.queued_bytes.get(),
        record_bytes: stats.record_bytes.get(),
        compressed_bytes: stats.compressed_bytes.get(),
        fallback_frames: stats.fallback_frames.get(),
        parity_frames: stats.parity_frames.get(),
        parity_bytes: stats.parity_bytes.get(),
        max_wait: seconds_unless(&stats.max_wait, u64::MAX),
        max_size: stats.max_size.get(),
        window,
    })
}

fn offered_rate(lanes: &[Lane], frame_overhead: u64) -> Option<f64> {
    let bits = lanes.iter().filter_map(|lane| {
        let traffic = lane.window.as_ref().filter(|report| !report.stale)?.traffic?;
        let framing = frame_overhead as f64 / lane.max_size.max(1) as f64;
        let compression = lane.compression_ratio().unwrap_or(1.0);
        Some(8.0 * traffic.rate * traffic.size_mean * (compression + framing))
    });
    bits.reduce(|sum, lane| sum + lane)
}

fn seconds_unless(nanos: &Counter, unset: u64) -> Option<f64> {
    Some(nanos.get()).filter(|&nanos| nanos != unset).map(|nanos| nanos as f64 / NANOS_PER_SECOND)
}

fn savings(
    (native_packets, native_bytes): (u64, u64),
    (uplink_packets, uplink_bytes): (u64, u64),
    model: &ModelSettings,
) -> Savings {
    let packets = native_packets.wrapping_sub(uplink_packets).cast_signed();
    let bytes = native_bytes.wrapping_sub(uplink_bytes).cast_signed();
    let energy = Energy { per_packet: model.energy_per_packet, per_byte: model.energy_per_byte };
    let joules = energy.of(packets as f64, bytes as f64);
    Savings { native_bytes, uplink_bytes, native_packets, uplink_packets, bytes, packets, joules }
}
