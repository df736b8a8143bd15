//! A [`Status`] for a terminal, in parts that other commands print too.

mod format;

pub use format::{bytes, count, joules, number, percent, plain, seconds, table};

use super::predict::{Figures, Prediction};
use super::status::{Class, Health, Lane, Peer, Quantity, Report, Status};

/// The cell of a figure that does not exist.
const NONE: &str = "-";

/// Everything, as `sheaf status` prints it.
pub fn render(status: &Status) -> String {
    let parts = [summary(status), peers(status), queues(status), losses(status), lanes(status)];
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
    let row = |source: &str, figures: &Figures, scored: bool| {
        let cells = Quantity::ALL.into_iter().flat_map(|quantity| {
            let format = match quantity {
                Quantity::PacketsPerFrame => number,
                Quantity::WaitMean | Quantity::WaitP99 => seconds,
                Quantity::TimerRatio => percent,
            };
            let error = quantity.error(figures, observed).filter(|_| scored);
            let error = error.map(|error| format!("({:+.1} %)", error * 100.0));
            [optional(quantity.of(figures), format), error.unwrap_or_default()]
        });
        [source.to_owned()].into_iter().chain(cells).collect()
    };
    let models = predicted.iter().map(|each| row(each.model.name(), &each.figures, true));
    let header = ["", "packets/frame", "", "mean wait", "", "p99 wait", "", "by timer", ""];
    table(&header, [row("observed", observed, false)].into_iter().chain(models))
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
            remarks(class, lane),
        ])
    };
    let header =
        ["lane", "policy", "max wait", "max size", "packets", "frames", "queued", "late", ""];
    titled("Lanes", &header, each_lane(status).filter_map(row).collect())
}

/// What only some lanes have.
fn remarks(class: &Class, lane: &Lane) -> String {
    let mut remarks = Vec::new();
    if class.compress && lane.record_bytes > 0 {
        let ratio = lane.compressed_bytes as f64 / lane.record_bytes as f64;
        remarks.push(format!("compressed to {}", percent(ratio)));
    }
    if class.repair {
        remarks.push(format!("parity {}", bytes(lane.parity_bytes as f64)));
    }
    if let Some(report) = &lane.window {
        let buffer = bytes(class.buffer as f64);
        if report.overloaded {
            remarks.push("traffic is above the peer's rate".to_owned());
        } else if let Some(advised) = report.advised_buffer {
            remarks.push(format!("needs {} of its {buffer} buffer", bytes(advised)));
        }
        if report.advised_buffer.is_some() || report.overflow_ratio > 0.0 {
            remarks.push(format!("overflow {}", percent(report.overflow_ratio)));
        }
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
