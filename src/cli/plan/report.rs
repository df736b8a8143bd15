//! A plan in words and tables, which the terminal and the page share.

use std::time::Duration;

use crate::aggregate::{Compress, Policy};
use crate::config::units::{show_duration, show_rate, show_size};
use crate::monitor::text::{bytes, comparison, count, joules, number, percent, seconds, table};
use crate::offline::Carry;
use crate::offline::plan::{
    Buffers, Candidate, Month, Monthly, Plan, ReliableTrial, RepairTrial, Shortfall,
};
use crate::traffic::capture::Skip;

/// A recording shorter than this says little about a month.
const BRIEF: f64 = 60.0;
/// Short tags are easier to forge, so they are suggested only if they save this share of the bytes.
const WORTH_SHORT_TAGS: f64 = 0.03;

#[derive(Default)]
pub struct Section {
    pub title: &'static str,
    pub header: &'static [&'static str],
    pub rows: Vec<Vec<String>>,
    pub lines: Vec<String>,
}

pub fn text(plan: &Plan) -> String {
    let show = |Section { title, header, rows, lines }| {
        let table = (!header.is_empty()).then(|| table(header, rows));
        let lines = lines.into_iter().map(|line| format!("  {line}"));
        [title.to_owned()].into_iter().chain(table).chain(lines).collect::<Vec<_>>().join("\n")
    };
    let mut parts = vec![verdict(plan).join("\n")];
    parts.extend([traffic(plan), trade(plan), month(plan), repair(plan), buffers(plan)].map(show));
    parts.extend(plan.lane.iter().map(|lane| {
        let predictions = lane.forecast.as_ref().map_or(&[][..], |it| &it.predictions);
        format!("Measured and predicted\n{}", comparison(&lane.observed, predictions))
    }));
    parts.push(format!(
        "Configuration\n  {}\n\n{}",
        promise(plan).join("\n  "),
        plan.yaml.trim_end()
    ));
    parts.join("\n\n")
}

/// The answer, then what qualifies it.
pub fn verdict(plan: &Plan) -> Vec<String> {
    let Monthly { plain, vpn, sheaf } = plan.month;
    let against = |other: Month| match sheaf.bytes / other.bytes - 1.0 {
        more if more >= 0.0 => format!("{} more", percent(more)),
        less => format!("{} fewer", percent(-less)),
    };
    let (budget, change) = (seconds(plan.delay_budget), against(plain));
    let within = format!("within {budget}, Sheaf sends {change} bytes than plain UDP");
    let mut lines = match plan.shortfall {
        Some(ref it) => vec![
            format!("Not possible: {}.", shortfall(it, plan)),
            format!("What follows is for {}: {within}.", show_rate(it.least_rate)),
        ],
        None if !plan.within_budget => {
            vec![format!("Not within budget: Sheaf sends {change} bytes than plain UDP.")]
        }
        None if plan.worthwhile => vec![format!("Worthwhile: {within}.")],
        None => vec![format!("Not worthwhile: {within}.")],
    };
    let [ours, theirs] = [sheaf.bytes, plain.bytes].map(bytes);
    lines.push(format!(
        "That is {ours} a month in place of {theirs}, and {} than through a per-packet VPN.",
        against(vpn)
    ));
    if sheaf.bytes >= plain.bytes {
        let saving = plan.candidates.iter().map(|it| &it.trial).filter(|trial| trial.ratio() < 1.0);
        let wait = saving.filter_map(|trial| trial.policy.max_wait()).min();
        let wait = wait.filter(|wait| wait.as_secs_f64() > plan.delay_budget).map(show_duration);
        lines.extend(wait.map(|wait| format!("A budget of {wait} would save bytes.")));
    }
    if let share @ WORTH_SHORT_TAGS.. = plan.promised.short_tags_share() {
        let ratio = percent(plan.promised.ratio() * (1.0 - share));
        lines.push(format!(
            "`short_tags: true` at both ends would save {} more, and leave {ratio} of plain UDP's bytes.",
            percent(share)
        ));
    }
    if !plan.within_budget {
        let p99 = seconds(plan.promised.delay_p99);
        lines.push(format!("Over the whole recording the budget is missed: it needs to be {p99}."));
    }
    lines
}

pub fn shortfall(shortfall: &Shortfall, plan: &Plan) -> String {
    let [rate, least] = [shortfall.rate, shortfall.least_rate].map(show_rate);
    let budget = seconds(plan.delay_budget);
    match shortfall.least_budget {
        None => format!("the traffic is more than {rate} can carry; it needs --rate {least}"),
        Some(delay) => format!(
            "a budget of {budget} cannot be met at {rate}; it needs --delay-budget {} or --rate {least}",
            show_duration(Duration::from_micros((delay * 1e6).round() as u64)),
        ),
    }
}

pub fn traffic(plan: &Plan) -> Section {
    let it = &plan.traffic;
    let [packets, udp, flows] = [it.packets, it.udp_packets, it.flows as u64].map(count);
    let duration = seconds(it.duration);
    let mut lines =
        vec![format!("Packets: {packets} over {duration}; UDP: {udp}; flows: {flows}.")];
    let skipped =
        |(skip, &n): (&Skip, _)| format!("Left out: {} {}.", count(n), skip.description());
    lines.extend(it.skipped.iter().map(skipped));
    let Some(arrivals) = it.arrivals else {
        lines.push("That is too little to describe, or to rely on.".to_owned());
        return Section { title: "Traffic", lines, ..Section::default() };
    };
    let [mean, p50, p99] = [arrivals.size_mean, arrivals.size_p50, arrivals.size_p99].map(bytes);
    let peak = it.timeline.iter().copied().fold(0.0, f64::max);
    let part = seconds(it.duration / it.timeline.len() as f64);
    let manner = match arrivals.gap_scv {
        ..0.8 => "smoother than Poisson",
        1.25.. => "bursty",
        _ => "as variable as Poisson",
    };
    lines.extend([
        format!("Rate: {} a second; {} in the busiest {part}.", rate(arrivals.rate), rate(peak)),
        format!("IP size: mean {mean}, median {p50}, p99 {p99}."),
        format!("Gaps: {manner} (SCV {}).", number(arrivals.gap_scv)),
        it.periodic.map_or("Periodic sources: none.".to_owned(), |it| {
            let (share, period) = (percent(it.share), seconds(it.period));
            format!(
                "Periodic sources: {}, with {share} of the packets, typically every {period}; \
                 at {:.0} % load it takes {} to queue like Poisson.",
                count(it.sources as u64),
                it.load * 100.0,
                count(it.sources_for_poisson),
            )
        }),
        arrivals.hurst.map_or(
            "Hurst: unknown; too few packets, or the time scales disagree.".to_owned(),
            |hurst| format!("Hurst: {hurst:.2} (0.5 is no memory)."),
        ),
        match it.poisson_will_do {
            true => "Poisson will do as a model of it.".to_owned(),
            false => "Poisson will not do as a model of it.".to_owned(),
        },
    ]);
    Section { title: "Traffic", lines, ..Section::default() }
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
        let trial = &tried[0].trial;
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
        vec![
            label(&trial.policy),
            seconds(trial.delay_mean),
            seconds(trial.delay_p99),
            percent(trial.messages as f64 / trial.packets as f64),
            ratio(0),
            ratio(1),
            ratio(2),
            remark.to_owned(),
        ]
    };
    let mut lines = vec![
        "Packets and bytes count both ways, as a share of plain UDP's.".to_owned(),
        "`fast` and `best` are the bytes with that `compress`; `best` is tried on one row."
            .to_owned(),
    ];
    let tried = plan.candidates[0].trial.packets;
    if tried < plan.promised.packets {
        lines.push(format!("These rows are from {} packets of the recording.", count(tried)));
    }
    // A row's policies differ in the `max_size` that goes with each codec.
    let is_same_row = |a: &Candidate, b: &Candidate| a.trial.codec < b.trial.codec;
    Section {
        title: "Delay against bytes",
        header: &["policy", "mean delay", "p99 delay", "packets", "bytes", "fast", "best", ""],
        rows: plan.candidates.chunk_by(is_same_row).map(row).collect(),
        lines,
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
    if plan.traffic.duration < BRIEF {
        lines.push("The recording is under a minute, so a month is a guess.".to_owned());
    }
    Section {
        title: "A month of this traffic",
        header: &["", "MB", "of plain", "packets", "energy"],
        rows: [("plain UDP", plain), ("per-packet VPN", vpn), ("Sheaf", sheaf)].map(row).into(),
        lines,
    }
}

pub fn repair(plan: &Plan) -> Section {
    let row = |name: String, loss: f64, ratio: f64, is_chosen: bool| {
        let mark = if is_chosen && plan.link_loss_known { "chosen" } else { "" };
        vec![name, format!("{:.3} %", loss * 100.0), percent(ratio), mark.to_owned()]
    };
    let repairs = plan.repairs.iter().map(|&RepairTrial { repair, loss, ratio }| {
        let name =
            repair.map_or("none".to_owned(), |it| format!("repair {} + {}", it.data, it.parity));
        row(name, loss, ratio, repair == plan.repair && !plan.reliable)
    });
    let ReliableTrial { loss, ratio } = plan.reliable_trial;
    let reliable = row("reliable".to_owned(), loss, ratio, plan.reliable);
    let mut lines = vec![format!(
        "For frames that wait out the budget, with `fast`, on a link that loses {} of them.",
        percent(plan.link_loss)
    )];
    lines.push(
        "`reliable` sends a lost packet again, some seconds late. If that is too late, use `repair`."
            .to_owned(),
    );
    if !plan.link_loss_known {
        lines.push("Give your link's --loss, and the plan will choose.".to_owned());
    }
    Section {
        title: "Loss",
        header: &["protection", "packets lost", "bytes", ""],
        rows: repairs.chain([reliable]).collect(),
        lines,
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
    let [uplink, native, frames] = [it.uplink_bytes, it.native_bytes, it.frames].map(count);
    let mut replay = format!("sheaf replay FILE --config gateway.yaml --mtu {}", plan.mtu);
    replay.extend(plan.rate.map(|rate| format!(" --rate {}", show_rate(rate))));
    replay.extend((plan.carry == Carry::Datagrams).then_some(" --carry datagrams"));
    [
        format!("It puts {uplink} bytes on the uplink, in {frames} frames, for {native} native."),
        format!("To see that: {replay}"),
    ]
}
