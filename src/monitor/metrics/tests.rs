use std::collections::{BTreeMap, BTreeSet};

use super::render;
use crate::engine::stats::{DropReason, Rejection};
use crate::monitor::predict::{Figures, Model, Prediction, Traffic};
use crate::monitor::status::*;

/// A status in which nothing optional is missing, with `number` for every measured figure.
fn everything(name: &str, number: f64) -> Status {
    let (name, some) = (name.to_owned(), Some(number));
    let figures = Figures {
        packets_per_frame: number,
        wait_mean: number,
        wait_p99: some,
        ..Figures::default()
    };
    let prediction = Prediction { model: Model::Renewal, figures: figures.clone() };
    let traffic = Traffic {
        rate: number,
        gap_scv: number,
        size_mean: number,
        size_deviation: number,
        size_p50: number,
        size_p99: number,
        hurst: some,
    };
    let window = Some(Report {
        traffic: Some(traffic),
        predicted: vec![Scored::new(prediction, &figures)],
        observed: figures,
        advised_buffer: Some(1),
        ..Report::default()
    });
    let frames = [("timer".to_owned(), 1)].into();
    let lane = Lane { class: name.clone(), frames, max_wait: some, window, ..Lane::default() };
    let reason = Reason { reason: "kernel".to_owned(), count: 1, explanation: String::new() };
    let spool = Spool { limit: Some(1), oldest_age: some, drain_time: some, ..Spool::default() };
    let spools = vec![Spool { peer: name.clone(), class: name.clone(), ..spool }];
    Status {
        state_dir: Some(StateDir { spools, ..StateDir::default() }),
        ports: [(name.clone(), 1)].into(),
        dropped: vec![reason.clone()],
        rejected: vec![reason],
        classes: vec![Class { name: name.clone(), max_wait: some, ..Class::default() }],
        peers: vec![Peer {
            name,
            rate: Some(1),
            estimated_rate: Some(1),
            queue_delay: some,
            offered_rate: some,
            round_trip: some,
            handshake_age: some,
            lanes: vec![lane],
            ..Peer::default()
        }],
        process: Process { cpu_seconds: some, resident_bytes: Some(1), open_descriptors: Some(1) },
        ..Status::default()
    }
}

#[test]
fn the_manual_lists_exactly_the_exported_metrics_with_their_types_and_labels() {
    let text = render(&everything("a", 1.0));
    let lines: Vec<_> = text.lines().collect();
    let exported = lines.windows(2).filter_map(|pair| {
        let (name, kind) = pair[0].strip_prefix("# TYPE ")?.split_once(' ')?;
        let labels = pair[1].split(['{', ',']).filter_map(|label| Some(label.split_once('=')?.0));
        Some((name, (kind, labels.filter(|&label| label != "le").collect::<BTreeSet<_>>())))
    });
    let documented = include_str!("../../../docs/metrics.md").lines().filter_map(|line| {
        let cells: Vec<_> = line.split('|').map(|cell| cell.trim_matches([' ', '`'])).collect();
        let [_, name, kind @ ("counter" | "gauge" | "histogram"), labels, ..] = cells[..] else {
            return None;
        };
        Some((name, (kind, labels.split(", ").filter(|label| !label.is_empty()).collect())))
    });
    assert_eq!(documented.collect::<BTreeMap<_, _>>(), exported.collect());
}

#[test]
fn the_manual_has_a_remedy_for_every_reason() {
    let manual = include_str!("../../../docs/troubleshooting.md");
    let (drops, rejections) = manual.split_once("## Rejected messages").unwrap();
    let drops = DropReason::ALL.map(|reason| (drops, reason.name()));
    let rejections = Rejection::ALL.map(|reason| (rejections, reason.name()));
    for (section, name) in drops.into_iter().chain(rejections) {
        assert!(section.contains(&format!("| `{name}` |")), "{name}");
    }
}

#[test]
fn a_figure_that_is_not_finite_is_left_out() {
    for number in [f64::NAN, f64::INFINITY] {
        let text = render(&everything("a", number));
        let values = text.lines().filter(|line| !line.starts_with('#'));
        let mut values = values.map(|line| line.rsplit(' ').next().unwrap().parse::<f64>());
        assert!(values.all(|value| value.unwrap().is_finite()), "{text}");
    }
}

#[test]
fn a_name_cannot_end_its_label_or_its_line() {
    let text = render(&everything("a\"} 1\nb\\", 1.0));
    assert!(text.contains(r#"sheaf_peer_up{peer="a\"} 1\nb\\"} 0"#), "{text}");
}

#[test]
fn a_stale_window_exports_nothing() {
    let mut status = everything("a", 1.0);
    assert!(render(&status).contains("source="));
    status.peers[0].lanes[0].window.as_mut().unwrap().stale = true;
    assert!(!render(&status).contains("source="));
}
