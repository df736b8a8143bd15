//! A [`Status`] for a terminal, in parts that other commands print too.

mod format;

pub use format::{bits, bytes, count, joules, number, percent, plain, seconds, table};

use super::predict::{Figures, Prediction};
use super::status::{Class, Health, Lane, Peer, Report, Spool, Status};

/// The cell of a figure that does not exist.
const NONE: &str = "-";

/// Everything, as `sheaf status` prints it.
pub fn render(status: &Status) -> String {
    let parts = [
        summary(status),
        peers(status),
        queues(status),
        spools(status),
        losses(status),
        lanes(status),
    ];
    parts.into_iter().filter(|part| !part.is_empty()).collect::<Vec<_>>().join("\n\n")
}

/// Measured beside predicted, for every lane that has been watched for a window.
pub fn lanes(status: &Status) -> String {
    let reports = each_lane(status).filter_map(|(peer, lane)| {
        let name = format!("{} / {}", plain(&peer.name), plain(&lane.class));
        Some(report(&name, lane.window.as_ref()?))
    });
    reports.collect::<Vec<_>>().join("\n\n")
}

/// A row for the measurement, and one for each prediction with its errors.
pub fn comparison(observed: &Figures, predicted: &[Prediction]) -> String {
    let row = |source: &str, figures: &Figures, errors: Vec<(&str, f64)>| {
        let values = [
            ("packets_per_frame", number(figures.packets_per_frame)),
            ("wait_mean", seconds(figures.wait_mean)),
            ("wait_p99", optional(figures.wait_p99, seconds)),
            ("timer_ratio", percent(figures.timer_ratio)),
        ];
        let cells = values.into_iter().flat_map(|(quantity, value)| {
            let error = errors.iter().find(|(name, _)| *name == quantity);
            [
                value,
                error.map_or_else(String::new, |(_, error)| format!("({:+.1} %)", error * 100.0)),
            ]
        });
        [source.to_owned()].into_iter().chain(cells).collect()
    };
    let models = predicted.iter().map(|Prediction { model, figures }| {
        row(model.name(), figures, figures.errors(observed).collect())
    });
    let header = ["", "packets/frame", "", "mean wait", "", "p99 wait", "", "by timer", ""];
    table(&header, [row("observed", observed, Vec::new())].into_iter().chain(models))
}

fn summary(status: &Status) -> String {
    let Status { packets, savings, .. } = status;
    let mut lines =
        vec![format!("sheaf {}, up {}", plain(&status.version), seconds(status.uptime))];
    if let Some(error) = &status.reload.error {
        lines.push(format!("Reload   FAILED, so the old configuration stays: {}", plain(error)));
    }
    let books = [
        (packets.entered, "in"),
        (packets.sent, "sent"),
        (packets.queued, "queued"),
        (packets.received, "received"),
        (packets.delivered, "delivered"),
        (packets.dropped, "dropped"),
    ];
    let books = books.map(|(packets, what)| format!("{} {what}", count(packets)));
    lines.push(format!("Packets  {}", books.join(", ")));
    if status.classes.iter().any(|class| class.reliable) || packets.recovered > 0 {
        let [awaiting, spooled, recovered] =
            [packets.awaiting_confirmation, packets.spooled, packets.recovered].map(count);
        lines.push(format!(
            "Reliable {awaiting} awaiting confirmation, {spooled} spooled, {recovered} recovered from an earlier run"
        ));
    }
    if let Some(state) = &status.state_dir {
        lines.extend(
            state
                .error
                .iter()
                .map(|error| format!("Disk     FAILED, so spools use memory: {}", plain(error))),
        );
        if let orphans @ 1.. = state.orphaned_packets {
            let orphans = count(orphans);
            lines.push(format!(
                "Orphaned {orphans} spooled packets are for a peer that is gone; see the log"
            ));
        }
    }
    for peer in &status.peers {
        if let Some((rate, offered)) = peer.rate.or(peer.estimated_rate).zip(peer.offered_rate)
            && offered > rate as f64
        {
            let (name, rate, offered) = (plain(&peer.name), bits(rate as f64), bits(offered));
            lines.push(format!("Overload {name} has a rate of {rate}, and needs over {offered}"));
        }
    }
    if let Some(ratio) = savings.ratio() {
        lines.push(format!(
            "Uplink   {} in {} messages, for {} in {} packets",
            bytes(savings.uplink_bytes as f64),
            count(savings.uplink_packets),
            bytes(savings.native_bytes as f64),
            count(savings.native_packets),
        ));
        let (size, share) = (bytes(savings.bytes.unsigned_abs() as f64), percent(ratio.abs()));
        lines.push(if savings.bytes < 0 {
            format!("Loss     {size} ({share}) more than without Sheaf")
        } else {
            format!("Saved    {size} ({share}), and an estimated {} a hop", joules(savings.joules))
        });
    }
    lines.join("\n")
}

fn peers(status: &Status) -> String {
    let row = |peer: &Peer| {
        let health = match peer.health {
            Health::Up => "up",
            Health::Down => "DOWN",
            Health::Idle => "idle",
        };
        vec![
            peer.name.clone(),
            health.to_owned(),
            optional(peer.round_trip, seconds),
            optional(peer.queue_delay, seconds),
            match (peer.rate, peer.estimated_rate) {
                (None, Some(estimate)) => format!("~{}", bits(estimate as f64)),
                (configured, _) => optional(configured.map(|rate| rate as f64), bits),
            },
            peer.path_mtu.to_string(),
            optional(peer.handshake_age, |age| format!("{} ago", seconds(age))),
            count(peer.flows),
            count(peer.frames_lost),
            count(peer.frames_repaired),
            bytes(peer.savings.uplink_bytes as f64),
            bytes(peer.control_bytes as f64),
            optional(peer.savings.ratio(), percent),
        ]
    };
    let header = [
        "peer",
        "link",
        "rtt",
        "queue",
        "rate",
        "mtu",
        "handshake",
        "flows",
        "lost",
        "repaired",
        "uplink",
        "control",
        "saved",
    ];
    titled("Peers", &header, status.peers.iter().map(row).collect())
}

fn queues(status: &Status) -> String {
    let row = |(peer, lane): (&Peer, &Lane)| {
        let class = status.classes.iter().find(|class| class.name == lane.class)?;
        Some(vec![
            format!("{} / {}", peer.name, lane.class),
            class.policy.clone(),
            optional(lane.max_wait, seconds),
            bytes(lane.max_size as f64),
            count(lane.packets_sent),
            count(lane.frames.values().sum()),
            count(lane.queued_packets),
            count(lane.late),
            remarks(peer, class, lane),
        ])
    };
    let header =
        ["lane", "policy", "max wait", "max size", "packets", "frames", "queued", "late", ""];
    titled("Lanes", &header, each_lane(status).filter_map(row).collect())
}

fn spools(status: &Status) -> String {
    let row = |spool: &Spool| {
        vec![
            format!("{} / {}", spool.peer, spool.class),
            count(spool.packets),
            bytes(spool.bytes as f64),
            optional(spool.limit.map(|limit| limit as f64), bytes),
            optional(spool.oldest_age, seconds),
            optional(spool.drain_time.filter(|_| spool.packets > 0), seconds),
        ]
    };
    let spools = status.state_dir.iter().flat_map(|state| &state.spools);
    let header = ["lane", "packets", "on disk", "limit", "oldest", "time to drain"];
    titled("Spools", &header, spools.map(row).collect())
}

/// What only some lanes have.
fn remarks(peer: &Peer, class: &Class, lane: &Lane) -> String {
    let mut remarks = Vec::new();
    if let Some(ratio) = lane.compression_ratio().filter(|_| class.compress) {
        remarks.push(format!("compressed to {}", percent(ratio)));
    }
    if lane.fallback_frames > 0 {
        remarks.push(format!("{} frames without the model", count(lane.fallback_frames)));
    }
    if class.reliable && peer.handshakes > 0 && !peer.gives_receipts {
        remarks.push("the peer's version may deliver a resent packet twice".to_owned());
    }
    if class.repair {
        remarks.push(format!("parity {}", bytes(lane.parity_bytes as f64)));
    }
    if let Some(report) = &lane.window {
        let buffer = bytes(class.buffer as f64);
        let advice = |advised| format!("needs {} of its {buffer} buffer", bytes(advised as f64));
        remarks.extend(report.advised_buffer.map(advice));
        if report.advised_buffer.is_some() || report.overflow_ratio > 0.0 {
            remarks.push(format!("overflow {}", percent(report.overflow_ratio)));
        }
        remarks.extend(report.unstable.iter().map(|broken| format!("unstable: {broken}")));
    }
    remarks.join(", ")
}

fn losses(status: &Status) -> String {
    let tables = [("Dropped packets", &status.dropped), ("Rejected messages", &status.rejected)];
    let tables = tables.map(|(title, reasons)| {
        let rows = reasons.iter().filter(|reason| reason.count > 0);
        let rows = rows.map(|r| vec![r.reason.clone(), count(r.count), r.explanation.clone()]);
        titled(title, &["reason", "count", ""], rows.collect())
    });
    tables.join("\n\n").trim().to_owned()
}

fn report(name: &str, report: &Report) -> String {
    let mut title =
        format!("{name}: {} packets in {}", count(report.packets), seconds(report.span));
    if report.stale {
        title += &format!(", {} ago", seconds(report.age));
    }
    if let Some(traffic) = &report.traffic {
        let (rate, size) = (number(traffic.rate), bytes(traffic.size_mean));
        title += &format!("; {rate}/s of {size}, gap SCV {}", number(traffic.gap_scv));
        title.extend(traffic.hurst.map(|hurst| format!(", Hurst {hurst:.2}")));
    }
    let predicted: Vec<_> = report.predicted.iter().map(|each| each.prediction.clone()).collect();
    format!("{title}\n{}", comparison(&report.observed, &predicted))
}

fn each_lane(status: &Status) -> impl Iterator<Item = (&Peer, &Lane)> {
    status.peers.iter().flat_map(|peer| peer.lanes.iter().map(move |lane| (peer, lane)))
}

/// Nothing if there are no rows.
fn titled(title: &str, header: &[&str], rows: Vec<Vec<String>>) -> String {
    if rows.is_empty() { String::new() } else { format!("{title}\n{}", table(header, rows)) }
}

fn optional(value: Option<f64>, format: impl Fn(f64) -> String) -> String {
    value.map_or_else(|| NONE.to_owned(), format)
}
