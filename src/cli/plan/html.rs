//! A plan as one page that needs nothing else.

use super::plot::{Axis, Series, figure};
use super::report::{self, Section};
use super::summary;
use crate::aggregate::{Compress, Policy};
use crate::monitor::STYLE;
use crate::monitor::predict::{Curve, Figures};
use crate::monitor::text::{bytes, number, percent, plain, seconds};
use crate::offline::LaneReport;
use crate::offline::plan::{Candidate, Month, Monthly, Plan, Verdict};
use crate::traffic::site::Basis;

const OWN_STYLE: &str = "
body { padding-bottom: 2rem; }
.verdict { border-left: 4px solid currentcolor; gap: 0.2rem; }
.verdict p { color: var(--ink); }
.verdict p:first-child { font-size: 1.25rem; font-weight: 600; color: inherit; }
.pair { align-items: stretch; }
.pair .plot svg { height: 12rem; }
.notes { color: var(--soft); }
th { white-space: nowrap; }
figcaption .name { display: block; }
tr.chosen { color: var(--good); font-weight: 600; }
.plot path.plain { stroke-width: 1; }
.plain { --color: var(--bad); }
.compressed { --color: var(--good); }
pre { padding: 0.8rem; border-radius: 0.5rem; background: var(--page); overflow-x: auto; user-select: all; }
.tiles { grid-template-columns: repeat(3, 1fr); }
.grounds { gap: 0.4rem; }
td:first-child { white-space: normal; overflow-wrap: normal; }
td small { display: none; color: inherit; }
@media (max-width: 48rem) {
  .verdict p:first-child { font-size: 1.05rem; }
  .tiles { gap: 0.4rem; }
  .tile { padding: 0.6rem 0.5rem; }
  .tile b { font-size: 1.1rem; }
  table { font-size: min(0.8rem, 2.9vw); }
  pre { white-space: pre-wrap; font-size: 0.75rem; }
  th { white-space: normal; overflow-wrap: normal; }
  th, td { padding-left: 0.4rem; }
  .secondary { display: none; }
  td small { display: block; }
}
";

pub fn render(plan: &Plan, source: &str) -> String {
    let source = escaped(&plain(source));
    let details = if plan.traffic.packets > 0 { details(plan) } else { String::new() };
    let summary = summary(plan);
    format!(
        r#"<!doctype html>
<html lang="en">
<meta charset="utf-8">
<meta name="viewport" content="width=device-width, initial-scale=1">
<meta http-equiv="Content-Security-Policy" content="default-src 'none'; style-src 'unsafe-inline'">
<title>Sheaf plan: {source}</title>
<style>{STYLE}{OWN_STYLE}</style>
<header><h1>Sheaf plan</h1><span id="about">{source}</span></header>
<main class="stack">
{summary}
{details}
</main>
</html>
"#
    )
}

/// The verdict, the month's bytes, and what they rest on.
fn summary(plan: &Plan) -> String {
    let mood = match plan.verdict {
        Verdict::Worthwhile => "good",
        Verdict::Withheld => "",
        _ => "bad",
    };
    let (mut grounds, mut warning) = (summary::grounds(plan), String::new());
    if plan.site_basis == Basis::Unknown {
        warning = format!(r#"<div class="alert">{}</div>"#, escaped(&grounds.remove(0)));
    }
    for text in &plan.warnings {
        warning += &format!(r#"<div class="alert">Warning: {}</div>"#, escaped(&plain(text)));
    }
    let verdict = paragraphs(&summary::verdict(plan));
    let grounds = paragraphs(&[grounds, summary::advice(plan)].concat());
    let tiles = if plan.stands_for_a_month() { tiles(plan.month) } else { String::new() };
    format!(
        r#"{warning}<section class="card verdict {mood}">{verdict}</section>{tiles}
<section class="card grounds">{grounds}</section>"#
    )
}

fn tiles(Monthly { plain, vpn, sheaf }: Monthly) -> String {
    let tile = |(name, month): (&str, Month)| {
        let bytes = bytes(month.bytes);
        format!(
            r#"<div class="card tile"><small>{name}</small><b>{bytes}</b><small>a month</small></div>"#
        )
    };
    let tiles = [("Sheaf", sheaf), ("Plain", plain), ("VPN", vpn)].map(tile);
    format!(r#"<div class="tiles">{}</div>"#, tiles.concat())
}

fn details(plan: &Plan) -> String {
    let [traffic, trade, ports, month, repair, buffers] = [
        report::traffic,
        report::trade,
        report::ports,
        report::month,
        report::repair,
        report::buffers,
    ]
    .map(|section| card(&section(plan)));
    let kinds = report::kinds(plan).as_ref().map(card).unwrap_or_default();
    let (timeline, trade_plot) = (timeline(plan), trade_plot(plan));
    let lane = plan.lane.as_ref().map(lane).unwrap_or_default();
    let promise = paragraphs(&report::promise(plan));
    let yaml = wrapped("pre", &report::configurations(plan).collect::<Vec<_>>());
    format!(
        r#"{trade}
<section class="card"><h3>Configuration</h3><div class="pair">{yaml}</div><div class="notes">{promise}</div></section>
<div class="pair">{kinds}{ports}</div>
<div class="pair"><div class="card">{trade_plot}</div>{month}</div>
{lane}
<div class="pair">{traffic}{timeline}</div>
<div class="pair">{repair}{buffers}</div>"#
    )
}

fn escaped(text: &str) -> String {
    text.replace('&', "&amp;").replace('<', "&lt;").replace('>', "&gt;").replace('"', "&quot;")
}

fn wrapped(tag: &str, texts: &[impl AsRef<str>]) -> String {
    texts.iter().map(|text| format!("<{tag}>{}</{tag}>", escaped(text.as_ref()))).collect()
}

/// Text between backticks is shown as code.
fn paragraphs(lines: &[String]) -> String {
    let part = |(index, text): (usize, &str)| match index % 2 {
        0 => escaped(text),
        _ => wrapped("code", &[text]),
    };
    let line = |line: &String| line.split('`').enumerate().map(part).collect::<String>();
    lines.iter().map(|it| format!("<p>{}</p>", line(it))).collect()
}

/// On a narrow screen the secondary columns go, and a row's remark stands under its first cell.
fn table(Section { header, secondary, rows, .. }: &Section) -> String {
    let remarks = header.iter().rposition(|title| title.is_empty()).filter(|&column| column > 0);
    let cell = |tag: &str, column: usize, html: String| {
        let is_secondary = secondary.contains(&header[column]) || Some(column) == remarks;
        let class = if is_secondary { r#" class="secondary""# } else { "" };
        format!("<{tag}{class}>{html}</{tag}>")
    };
    let row = |texts: &Vec<String>| {
        let remark = remarks.map_or("", |column| &texts[column]);
        let cells = texts.iter().enumerate().map(|(column, text)| match column {
            0 if !remark.is_empty() => cell("td", 0, escaped(text) + &wrapped("small", &[remark])),
            _ => cell("td", column, escaped(text)),
        });
        let class = if remark.starts_with("chosen") { r#" class="chosen""# } else { "" };
        format!("<tr{class}>{}</tr>", cells.collect::<String>())
    };
    let titles =
        header.iter().enumerate().map(|(column, title)| cell("th", column, escaped(title)));
    let (titles, rows): (String, String) = (titles.collect(), rows.iter().map(row).collect());
    format!(r#"<div class="scroll"><table><tr>{titles}</tr>{rows}</table></div>"#)
}

fn card(section @ Section { title, header, lines, .. }: &Section) -> String {
    let body = match header[..] {
        [] => format!("<div>{}</div>", paragraphs(lines)),
        _ => format!(r#"{}<div class="notes">{}</div>"#, table(section), paragraphs(lines)),
    };
    format!(r#"<section class="card"><h3>{title}</h3>{body}</section>"#)
}

fn share(ratio: f64) -> String {
    format!("{:.0} %", 100.0 * ratio)
}

fn highest(series: &[Series]) -> f64 {
    series.iter().flat_map(|series| &series.points).map(|point| point.1).fold(0.0, f64::max)
}

fn timeline(plan: &Plan) -> String {
    let (rates, duration) = (&plan.traffic.timeline, plan.traffic.duration);
    if rates.is_empty() {
        return String::new();
    }
    let time = |bin: usize| duration * bin as f64 / rates.len() as f64;
    let steps = rates
        .iter()
        .enumerate()
        .flat_map(|(bin, &rate)| [(time(bin), rate), (time(bin + 1), rate)]);
    let series =
        [Series { class: "native", label: "measured", points: steps.collect(), filled: true }];
    let (x, y) = (Axis::linear(duration, seconds), Axis::up_to(highest(&series), report::rate));
    format!(r#"<div class="card">{}</div>"#, figure("Packets a second", &series, x, y))
}

fn trade_plot(plan: &Plan) -> String {
    let line = |class, label, ratio: &dyn Fn(&Candidate) -> Option<f64>| {
        let point = |it: &Candidate| match it.trial.policy {
            Policy::Threshold(limits) => Some((limits.max_wait?.as_secs_f64(), ratio(it)?)),
            _ => None,
        };
        Series {
            class,
            label,
            points: plan.candidates.iter().filter_map(point).collect(),
            filled: false,
        }
    };
    let series = [
        line("plain", "plain packets", &|_| Some(1.0)),
        line("observed", "measured", &|it| (!it.trial.compress).then(|| it.trial.ratio())),
        line("compressed", "compress: fast", &|it| {
            (it.trial.codec == Compress::Fast).then(|| it.trial.ratio())
        }),
        line("renewal", "renewal", &|it| it.predicted_ratio),
    ];
    let x = Axis::logarithmic(plan.delay_budget / 10.0, plan.delay_budget * 10.0, seconds);
    figure("Bytes against max_wait", &series, x, Axis::up_to(highest(&series), share))
}

/// The chosen policy's distributions, with each model's laid over them.
fn lane(LaneReport { observed, forecast, .. }: &LaneReport) -> String {
    let predictions = forecast.iter().flat_map(|forecast| &forecast.predictions);
    let predicted = predictions.map(|it| (it.model.name(), &it.figures));
    let sources: Vec<_> = [("observed", observed)].into_iter().chain(predicted).collect();
    let plot = |name, curve: fn(&Figures) -> &Curve, format| {
        let end = curve(observed).0.last().map_or(0.0, |&(value, _)| f64::from(value));
        let series = |&(class, figures): &(&'static str, &Figures)| {
            let points =
                curve(figures).0.iter().map(|&(value, share)| (value.into(), share.into()));
            let start = points.clone().next().map(|(value, _): (f64, f64)| (value, 0.0));
            let points = start.into_iter().chain(points).collect();
            Series { class, label: class, points, filled: class == "observed" }
        };
        let series: Vec<_> = sources.iter().map(series).collect();
        figure(name, &series, Axis::up_to(end * 1.02, format), Axis::linear(1.0, share))
    };
    let plots = [
        plot("Wait", |it| &it.wait, seconds as fn(f64) -> String),
        plot("Frame size", |it| &it.frame_size, bytes),
        plot("Gap between frames", |it| &it.frame_gap, seconds),
    ];
    let row = |&(name, it): &(&str, &Figures)| {
        let p99 = it.wait_p99.map_or("-".to_owned(), seconds);
        let (packets, timer) = (number(it.packets_per_frame), percent(it.timer_ratio));
        vec![name.to_owned(), packets, seconds(it.wait_mean), p99, timer]
    };
    let figures = Section {
        header: vec!["", "packets per frame", "mean wait", "p99 wait", "closed by timer"],
        secondary: &["closed by timer"],
        rows: sources.iter().map(row).collect(),
        ..Section::default()
    };
    format!(
        r#"<section class="card"><h3>Measured and predicted</h3><div class="plots">{}</div>{}</section>"#,
        plots.concat(),
        table(&figures),
    )
}
