//! A replay's report for a terminal: the verdict first, then the counts, then each class.

use crate::cli::capture;
use crate::config::policy_yaml;
use crate::config::units::show_rate;
use crate::monitor::text::{comparison, count, number, percent, plain, seconds};
use crate::offline::replay::{BottleneckReport, Report};
use crate::offline::{LaneReport, Leg, Wait};
use crate::traffic::Direction;
use crate::traffic::capture::{Skip, is_much};

pub fn render(report: &Report) -> String {
    let mut lines = reading(report);
    if report.carried == 0 {
        return format!("The capture holds nothing to carry.\n\n{}", lines.join("\n"));
    }
    lines.extend([
        format!("Carried    {} packets over {}", count(report.carried), seconds(report.duration)),
        format!(
            "Delivered  {} intact, {} damaged{}",
            count(report.delivered),
            count(report.damaged),
            missing(report)
        ),
    ]);
    lines.extend(link_bytes(report));
    lines.push(format!("Wait       {}", spread(report.wait)));
    if report.delay != report.wait {
        lines.push(format!("Delay      {}, with the queue for the link", spread(report.delay)));
    }
    if let Some(added) = report.directions.added_round_trip() {
        lines.push(format!("Round trip grows by {} at p99", seconds(added)));
    }
    lines.extend(report.bottleneck.map(|it| queue(it, report.uplink_messages)));
    lines.extend(losses(report));
    if report.silences_shortened > 0 {
        let times = count(report.silences_shortened);
        lines.push(format!(
            "Silences   {times} were cut short, so idling would cost more than this"
        ));
    }
    let class = |lane| class(lane, !report.site.is_empty());
    let parts = [verdict(report), lines.join("\n")].into_iter();
    parts.chain(report.classes.iter().map(class)).collect::<Vec<_>>().join("\n\n")
}

/// What was made of the capture.
fn reading(report: &Report) -> Vec<String> {
    let mut read = format!("Read       {} packets", count(report.packets_read));
    if !report.skipped.is_empty() {
        read += &format!("; skipped {}", capture::reasons(&report.skipped));
    }
    let mut lines = vec![read];
    if !report.site.is_empty() {
        lines.push(format!("Site       {}", capture::networks(&report.site)));
    }
    lines.extend(capture::unwrapped(&report.unwrapped).map(|it| format!("Unwrapped  {it}")));
    if report.cut > 0 {
        lines.push(format!(
            "Cut short  {} count at their original length, with no credit for compression",
            count(report.cut)
        ));
    }
    lines
}

fn link_bytes(report: &Report) -> [String; 3] {
    let (to_hub, to_site) = (report.directions.to_hub, report.directions.to_site);
    let bytes = |leg: Leg| {
        let share = percent(leg.link_bytes as f64 / report.native_bytes as f64);
        let frames = (leg.frames > 0).then(|| format!(" in {} frames", count(leg.frames)));
        format!("{} bytes ({share}){}", count(leg.link_bytes), frames.unwrap_or_default())
    };
    let mut native = format!("Native     {} bytes", count(report.native_bytes));
    if let returning @ 1.. = to_site.carried.native_bytes {
        native += &format!(", of which {} go to the site", count(returning));
    }
    let mut uplink =
        format!("Uplink     {}; control took {}", bytes(to_hub), count(report.control_bytes));
    if report.parity_bytes > 0 {
        uplink += &format!(" and parity {}", count(report.parity_bytes));
    }
    [native, uplink, format!("Return     {}", bytes(to_site))]
}

/// Counts both directions, as a carrier does.
fn verdict(report: &Report) -> String {
    let link_bytes = (report.uplink_bytes + report.return_bytes) as f64;
    let ratio = link_bytes / report.native_bytes as f64;
    let change = percent((1.0 - ratio).abs());
    let vpn = capture::more_or_fewer(link_bytes / report.directions.carried().vpn_bytes as f64);
    let vpn = format!("It sends {vpn} than a per-packet VPN.");
    let unreadable = Skip::unreadable(&report.skipped);
    let overflow = report
        .bottleneck
        .map_or(0, |it| it.packets_in_dropped_frames + it.return_packets_in_dropped_frames);
    // What never reached the link would pass for a saving.
    match report.dropped.values().sum::<u64>() {
        0 if overflow > 0 && report.missing > 0 => format!(
            "The link's queue would overflow, and {} of the packets would not arrive.",
            percent(report.missing as f64 / report.carried as f64)
        ),
        0 if is_much(unreadable, unreadable + report.carried) => format!(
            "No verdict: {} of the packets could not be read, and the figures leave them out.",
            count(unreadable)
        ),
        0 if ratio <= 1.0 => format!("Sheaf would save {change} of the bytes. {vpn}"),
        0 => format!(
            "Sheaf would cost {change} more bytes than sending the packets as they are. {vpn}"
        ),
        dropped => format!(
            "Sheaf would drop {} of the packets, so the bytes below do not compare.",
            percent(dropped as f64 / report.carried as f64)
        ),
    }
}

fn losses(report: &Report) -> Option<String> {
    let [lost, sent] = [report.messages_lost, report.uplink_messages].map(count);
    let from_hub = report.directions.to_site.messages_lost;
    let mut line = format!("Link       lost {lost} of {sent} messages");
    if from_hub > 0 {
        line += &format!(", and {} from the hub", count(from_hub));
    }
    line += &format!("; {} frames were repaired", count(report.frames_repaired));
    if report.packets_resent > 0 {
        line += &format!(", and {} packets sent again", count(report.packets_resent));
    }
    (report.messages_lost + from_hub > 0).then_some(line)
}

fn queue(bottleneck: BottleneckReport, uplink_messages: u64) -> String {
    let (size, rate) = (count(bottleneck.queue_bytes as u64), show_rate(bottleneck.rate));
    let [dropped, sent] = [bottleneck.messages_dropped, uplink_messages].map(count);
    let mut line =
        format!("Queue      {size} bytes at {rate} dropped {dropped} of {sent} messages");
    if bottleneck.return_messages_dropped > 0 {
        line += &format!(", and {} from the hub", count(bottleneck.return_messages_dropped));
    }
    format!("{line}\nIn queue   {}", spread(bottleneck.delay))
}

fn spread(Wait { mean, p50, p99, max }: Wait) -> String {
    let [mean, p50, p99, max] = [mean, p50, p99, max].map(seconds);
    format!("mean {mean}, median {p50}, p99 {p99}, longest {max}")
}

fn missing(report: &Report) -> String {
    if report.missing == 0 {
        return String::new();
    }
    let lost = report.missing.saturating_sub(report.dropped.values().sum());
    let reasons =
        [(&"lost", &lost)].into_iter().filter(|(_, lost)| **lost > 0).chain(&report.dropped);
    let reasons: Vec<_> = reasons.map(|(reason, &n)| format!("{reason} {}", count(n))).collect();
    let share = number(100.0 * report.missing as f64 / report.carried as f64);
    format!(", {} missing ({share} %): {}", count(report.missing), reasons.join(", "))
}

fn class(lane: &LaneReport, has_site: bool) -> String {
    let LaneReport { direction, class, packets, observed, forecast, .. } = lane;
    let end = match direction {
        _ if !has_site => "",
        Direction::ToHub => " at the gateway",
        Direction::ToSite => " at the hub",
    };
    let mut title = format!("Class {}{end}: {}", plain(&class.name), policy_yaml(&class.policy));
    title.extend(class.compress.is_on().then(|| format!(", compress: {}", class.compress.name())));
    title.extend(class.repair.map(|repair| format!(", repair {}+{}", repair.data, repair.parity)));
    title.extend(class.reliable.then_some(", reliable"));
    title += &format!("\n{} packets", count(*packets));
    let Some(forecast) = forecast else {
        return format!("{title}, too few to predict from\n{}", comparison(observed, &[]));
    };
    let traffic = forecast.traffic;
    let [rate, size, scv] = [traffic.rate, traffic.size_mean, traffic.gap_scv].map(number);
    title +=
        &format!(", {rate} a second, in records of {size} bytes; burstiness {scv} (1 is random)");
    title.extend(forecast.unstable.iter().map(|broken| format!("\nUnstable: {broken}")));
    format!("{title}\n{}", comparison(observed, &forecast.predictions))
}
