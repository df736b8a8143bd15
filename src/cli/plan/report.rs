//! A plan's sections in words and tables, which the terminal and the page share.

use super::summary;
use crate::aggregate::{Compress, Policy};
use crate::config::units::{show_duration, show_size};
use crate::monitor::text::{bytes, comparison, count, joules, number, percent, seconds, table};
use crate::offline::plan::{
    Buffers, Candidate, Description, Kind, Month, Monthly, Periodic, Plan, PortTrial,
    ReliableTrial, RepairTrial,
};

/// A capture shorter than this says little about a month.
const BRIEF: f64 = 60.0;
/// From this Hurst parameter on, the rate drifts too much for one capture to stand for a month.
const DRIFTING: f64 = 0.75;

#[derive(Default)]
pub struct Section {
    pub title: &'static str,
    /// A last column without a title holds remarks.
    pub header: Vec<&'static str>,
    /// The titles of the columns that a narrow screen can do without.
    pub secondary: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
    pub lines: Vec<String>,
}

pub fn text(plan: &Plan) -> String {
    let show = |Section { title, header, rows, lines, .. }| {
        let table = (!header.is_empty()).then(|| table(&header, rows));
        let lines = lines.into_iter().map(|line| format!("  {line}"));
        [title.to_owned()].into_iter().chain(table).chain(lines).collect::<Vec<_>>().join("\n")
    };
    let mut parts = vec![summary::lines(plan).join("\n")];
    if plan.traffic.packets == 0 {
        return parts.concat();
    }
    parts.extend([traffic(plan), trade(plan)].into_iter().chain(kinds(plan)).map(show));
    parts.extend([ports(plan), month(plan), repair(plan), buffers(plan)].map(show));
    parts.extend(plan.lane.iter().map(|lane| {
        let predictions = lane.forecast.as_ref().map_or(&[][..], |it| &it.predictions);
        format!("Measured and predicted\n{}", comparison(&lane.observed, predictions))
    }));
    parts.push(format!("Configuration\n  {}", promise(plan).join("\n  ")));
    parts.extend(configurations(plan).map(|yaml| yaml.trim_end().to_owned()));
    parts.join("\n\n")
}

pub fn traffic(plan: &Plan) -> Section {
    let it = &plan.traffic;
    let [packets, udp, flows] = [it.packets, it.udp_packets, it.flows as u64].map(count);
    let (duration, or_more) = (seconds(it.duration), it.flows == Description::MOST_FLOWS);
    let or_more = if or_more { " or more" } else { "" };
    let mut lines =
        vec![format!("Packets: {packets} over {duration}; UDP: {udp}; flows: {flows}{or_more}.")];
    let Some(arrivals) = it.arrivals else {
        lines.push("That is too little to describe, or to rely on.".to_owned());
        return Section { title: "Traffic", lines, ..Section::default() };
    };
    let [mean, p50, p99] = [arrivals.size_mean, arrivals.size_p50, arrivals.size_p99].map(bytes);
    let [usual, peak] =
        [it.packets as f64 / it.duration, it.timeline.iter().copied().fold(0.0, f64::max)]
            .map(rate);
    let part = seconds(it.duration / it.timeline.len() as f64);
    let gaps = match arrivals.gap_scv {
        ..0.8 => {
            "Packets come at even intervals, so they share frames only if the wait is longer than those."
        }
        1.25.. => {
            "Packets come in bursts. A burst shares frames even with a short wait, but it needs \
                   a faster link than the mean rate suggests."
        }
        _ => "Packets come at random, so the longer the wait, the more of them share a frame.",
    };
    lines.extend([
        format!("Rate: {usual} a second; {peak} in the busiest {part}."),
        format!("IP size in the busier direction: mean {mean}, median {p50}, p99 {p99}."),
    ]);
    lines.extend(it.periodic.is_none_or(|timers| timers.share < 0.5).then(|| gaps.to_owned()));
    lines.extend(it.periodic.map(|periodic| timers(periodic, plan.delay_budget)));
    if arrivals.hurst >= Some(DRIFTING) {
        lines.push(
            "The rate drifts, so capture at a quiet time and a busy one, and plan both.".into(),
        );
    }
    lines.push(match it.poisson_will_do {
        true => "For what-ifs, such as twice the devices, `sheaf model` suits this traffic.".into(),
        false => "Go by the measured figures: the Poisson formulas of `sheaf model` do not suit \
                  this traffic."
            .into(),
    });
    Section { title: "Traffic", lines, ..Section::default() }
}

fn timers(Periodic { sources, share, period, .. }: Periodic, delay_budget: f64) -> String {
    let conclusion = match period > delay_budget {
        true => "That is longer than the budget, so only reports of different flows share a frame",
        false => "That is within the budget, so even one flow's reports share frames",
    };
    let flows = if sources == 1 { "one flow".into() } else { count(sources as u64) + " flows" };
    let (share, period) = (percent(share), seconds(period));
    format!(
        "Timers send {share} of the packets, in {flows}, typically every {period}. {conclusion}."
    )
}

/// Packets a second, which may be very few.
pub fn rate(rate: f64) -> String {
    if rate > 0.0 && rate < 0.1 { format!("{rate:.1e}") } else { number(rate) }
}

fn label(policy: &Policy) -> String {
    let setting = match *policy {
        Policy::Bypass => None,
        Policy::Count { packets } => Some(packets.to_string()),
        Policy::Slot(slot) => Some(show_duration(slot.interval)),
        _ => policy.max_wait().map(show_duration),
    };
    [policy.name().to_owned()].into_iter().chain(setting).collect::<Vec<_>>().join(" ")
}

pub fn trade(plan: &Plan) -> Section {
    let row = |tried: &[Candidate]| {
        // On a slow link, the delay depends on the codec.
        let trials = tried.iter().map(|it| &it.trial);
        let trial =
            trials.rev().find(|it| it.codec <= plan.promised.codec).unwrap_or(&tried[0].trial);
        let ratio =
            |index: usize| tried.get(index).map_or(String::new(), |it| percent(it.trial.ratio()));
        let remark = match trial.policy {
            _ if tried.iter().any(|it| it.trial.policy == plan.promised.policy) => {
                match plan.promised.codec {
                    Compress::Off => "chosen",
                    Compress::Fast => "chosen, fast",
                    Compress::Best => "chosen, best",
                }
            }
            _ if !tried.iter().any(|it| it.within_budget) => "over budget",
            policy if policy.max_wait().is_none() => "wait unbounded",
            _ => "",
        };
        let mut cells =
            vec![label(&trial.policy), seconds(trial.delay_mean), seconds(trial.delay_p99)];
        let round_trip = trial.directions.added_round_trip().map(|it| format!("+{}", seconds(it)));
        cells.extend(plan.round_trip.map(|_| round_trip.unwrap_or_default()));
        cells.push(percent(trial.messages as f64 / trial.packets as f64));
        cells.extend([ratio(0), ratio(1), ratio(2), remark.to_owned()]);
        cells
    };
    let mut lines = vec![
        "Packets and bytes count both ways, as a share of the plain packets'.".to_owned(),
        "Delays and packets are for the chosen `compress`, or the nearest that was tried."
            .to_owned(),
        "`fast` and `best` are the bytes with that `compress`; `best` is tried on one row."
            .to_owned(),
    ];
    let tried = plan.candidates[0].trial.packets;
    if tried < plan.promised.packets {
        lines.push(format!("These rows are from {} packets of the capture.", count(tried)));
    }
    // A row's policies differ in the `max_size` that goes with each codec.
    let is_same_row = |a: &Candidate, b: &Candidate| a.trial.codec < b.trial.codec;
    let mut header = vec!["policy", "mean delay", "p99 delay"];
    header.extend(plan.round_trip.map(|_| "round trip"));
    header.extend(["packets", "bytes", "fast", "best", ""]);
    Section {
        title: "Delay against bytes",
        header,
        secondary: &["mean delay", "round trip", "packets"],
        rows: plan.candidates.chunk_by(is_same_row).map(row).collect(),
        lines,
    }
}

/// `None` if all the traffic is of one kind.
pub fn kinds(plan: &Plan) -> Option<Section> {
    let row = |kind: &Kind| {
        vec![
            kind.name.clone(),
            count(kind.carried.packets),
            percent(kind.share_of_bytes),
            percent(kind.link_bytes as f64 / kind.carried.native_bytes as f64),
            kind.share_of_saving.map_or("-".to_owned(), percent),
        ]
    };
    let mut lines =
        vec!["A kind is a server's port with its replies. `with Sheaf` is a share of its own plain bytes.".to_owned()];
    if plan.kinds.iter().any(|kind| kind.link_bytes > kind.carried.native_bytes) {
        lines.push("A kind above 100 % costs more through Sheaf than as plain packets.".to_owned());
    }
    lines.push(
        "If one is urgent, give it a class of its own, and let the others wait longer.".into(),
    );
    (!plan.kinds.is_empty()).then(|| Section {
        title: "Kinds of traffic",
        header: vec!["kind", "packets", "of bytes", "with Sheaf", "of saving"],
        secondary: &["packets"],
        rows: plan.kinds.iter().map(row).collect(),
        lines,
    })
}

pub fn ports(plan: &Plan) -> Section {
    let row = |&PortTrial { port, carried, ratio }: &PortTrial| {
        let remark = if port == plan.port { "assumed" } else { "" };
        vec![port.name().to_owned(), percent(carried), percent(ratio), remark.to_owned()]
    };
    let lines = [
        "`tun` takes every IP packet, `capture` takes UDP, and `udp` takes the datagrams that devices send to it.",
        "What a port does not take crosses the link as plain packets, and counts in its bytes.",
    ];
    Section {
        title: "Ports",
        header: vec!["port", "takes", "bytes", ""],
        rows: plan.ports.iter().map(row).collect(),
        lines: lines.map(str::to_owned).into(),
        ..Section::default()
    }
}

pub fn month(plan: &Plan) -> Section {
    let Monthly { plain, vpn, sheaf } = plan.month;
    let row = |(name, month): (&str, Month)| {
        let megabytes = month.bytes / 1e6;
        vec![
            name.to_owned(),
            if megabytes < 1000.0 { rate(megabytes) } else { count(megabytes.round() as u64) },
            percent(month.bytes / plain.bytes),
            count(month.packets.round() as u64),
            joules(month.joules),
        ]
    };
    let mut lines = vec!["Energy is an estimate for one hop, without idle power.".to_owned()];
    if plan.traffic.capture_duration > 1.1 * plan.traffic.duration {
        let [busy, all] = [plan.traffic.duration, plan.traffic.capture_duration].map(seconds);
        lines
            .push(format!("The traffic fills {busy} of the capture's {all}, and so of the month."));
    }
    if !plan.stands_for_a_month() {
        lines.push("The capture shows too little, so a month is a guess.".to_owned());
    } else if plan.traffic.capture_duration < BRIEF {
        lines.push("The capture is under a minute long, so a month is a guess.".to_owned());
    }
    Section {
        title: "A month of this traffic",
        header: vec!["", "MB", "of plain", "packets", "energy"],
        secondary: &["packets", "energy"],
        rows: [("plain packets", plain), ("per-packet VPN", vpn), ("Sheaf", sheaf)].map(row).into(),
        lines,
    }
}

pub fn repair(plan: &Plan) -> Section {
    let protection = &plan.protection;
    let row = |name: String, loss: f64, ratio: f64, is_chosen: bool| {
        let mark = if is_chosen && protection.link_loss_known { "chosen" } else { "" };
        vec![name, format!("{:.3} %", loss * 100.0), percent(ratio), mark.to_owned()]
    };
    let repairs = protection.repairs.iter().map(|&RepairTrial { repair, loss, ratio }| {
        let name =
            repair.map_or("none".to_owned(), |it| format!("repair {} + {}", it.data, it.parity));
        row(name, loss, ratio, repair == protection.repair && !protection.reliable)
    });
    let ReliableTrial { loss, ratio } = protection.reliable_trial;
    let reliable = row("reliable".to_owned(), loss, ratio, protection.reliable);
    let mut lines = vec![format!(
        "For frames that wait out the budget, on a link that loses {} of them.",
        percent(protection.link_loss)
    )];
    lines.push(
        "`reliable` sends a lost packet again, some seconds late. If that is too late, use `repair`."
            .to_owned(),
    );
    if !protection.link_loss_known {
        lines.push("Give your link's --loss, and the plan will choose.".to_owned());
    }
    Section {
        title: "Loss",
        header: vec!["protection", "packets lost", "bytes", ""],
        rows: repairs.chain([reliable]).collect(),
        lines,
        ..Section::default()
    }
}

pub fn buffers(plan: &Plan) -> Section {
    let Buffers { peak, advised, configured, outage } = plan.buffers;
    let advice = match (advised, plan.rate) {
        (Some(advised), _) => format!("The models advise {}.", bytes(advised as f64)),
        (None, Some(_)) => {
            "The models have no advice for so little or so heavy traffic.".to_owned()
        }
        (None, None) => "Give --rate, and the models will size it for the link.".to_owned(),
    };
    let lines = vec![
        format!("At most {} waited at once. {advice}", bytes(peak as f64)),
        format!("A buffer of {} bridges an outage of {}.", show_size(configured), seconds(outage)),
    ];
    Section { title: "Buffer", lines, ..Section::default() }
}

/// What the configuration gives, and how to see that.
pub fn promise(plan: &Plan) -> [String; 2] {
    let it = &plan.promised;
    let [link, native, frames] = [it.link_bytes(), it.native_bytes, it.frames].map(count);
    // No argument holds a quote, since all are Sheaf's own words and numbers.
    let quoted =
        |word: &String| if word.contains([' ', '{']) { format!("'{word}'") } else { word.clone() };
    let arguments: Vec<_> = plan.replay_args.iter().map(quoted).collect();
    [
        format!(
            "It puts {link} bytes on the link, in {frames} frames, for {native} of plain packets."
        ),
        format!("To see that: sheaf replay FILE {}", arguments.join(" ")),
    ]
}

/// The gateway's YAML, and the hub's if packets enter there.
pub fn configurations(plan: &Plan) -> impl Iterator<Item = &String> {
    let hub_sends = plan.promised.directions.to_site.carried.packets > 0;
    [&plan.yaml].into_iter().chain(hub_sends.then_some(&plan.hub_yaml))
}
