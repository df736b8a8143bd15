//! Medians, and the tables that show them.

use std::fs;

use comfy_table::{CellAlignment, Table, presets};

use crate::subject::Subject;
use crate::trial::{Case, Figures, Traffic};

/// The processor and the kernel.
pub fn machine() -> String {
    let read = |path| fs::read_to_string(path).unwrap_or_default();
    let (cpus, kernel) = (read("/proc/cpuinfo"), read("/proc/sys/kernel/osrelease"));
    let count = cpus.lines().filter(|line| line.starts_with("processor")).count();
    let model = cpus.lines().find_map(|line| line.strip_prefix("model name")?.split(": ").nth(1));
    let load = read("/proc/loadavg");
    let load = load.split(' ').next().unwrap_or_default();
    format!("{count} × {}, Linux {}, load {load}", model.unwrap_or("processor"), kernel.trim())
}

/// The processors' ticks since boot: those that a hypervisor gave to others, and all.
pub fn stolen_ticks() -> [f64; 2] {
    const STEAL: usize = 7;
    let stat = fs::read_to_string("/proc/stat").unwrap_or_default();
    let ticks: Vec<f64> = stat.split_whitespace().skip(1).map_while(|it| it.parse().ok()).collect();
    [ticks.get(STEAL).copied().unwrap_or(f64::NAN), ticks.iter().take(STEAL + 1).sum()]
}

/// The median of each figure, except that a loss in any trial is shown. NaN without trials.
pub fn summary(trials: &[Figures]) -> Figures {
    let median = |figure: fn(&Figures) -> f64| {
        let mut values: Vec<_> = trials.iter().map(figure).collect();
        values.sort_by(f64::total_cmp);
        let middle = |index: usize| values.get(index).copied().unwrap_or(f64::NAN);
        f64::midpoint(middle(values.len().saturating_sub(1) / 2), middle(values.len() / 2))
    };
    Figures {
        rate: median(|f| f.rate),
        unsaturated: 2 * trials.iter().filter(|f| f.unsaturated).count() > trials.len(),
        lost: trials.iter().map(|f| f.lost).reduce(|a, b| a + b).unwrap_or(f64::NAN),
        gateway_cpu: median(|f| f.gateway_cpu),
        hub_cpu: median(|f| f.hub_cpu),
        uplink_bytes: median(|f| f.uplink_bytes),
        delay_p50: median(|f| f.delay_p50),
        delay_p99: median(|f| f.delay_p99),
        gateway_mib: median(|f| f.gateway_mib),
        hub_mib: median(|f| f.hub_mib),
    }
}

/// The trials of each case.
pub struct Results(pub Vec<(Case, Vec<Figures>)>);

impl Results {
    /// Each case once, next to the others with the same traffic.
    pub fn new(cases: impl Iterator<Item = Case>) -> Self {
        let mut all: Vec<(Case, _)> = Vec::new();
        for case in cases {
            if all.iter().all(|(known, _)| *known != case) {
                let last_alike = all.iter().rposition(|(known, _)| known.0 == case.0);
                all.insert(last_alike.map_or(all.len(), |index| index + 1), (case, Vec::new()));
            }
        }
        Self(all)
    }

    pub fn of(&self, traffic: Traffic, subject: Subject) -> Figures {
        let found = self.0.iter().find(|(case, _)| *case == (traffic, subject));
        summary(found.map_or(&[], |(_, trials)| trials))
    }

    pub fn print(&self) {
        for alike in self.0.chunk_by(|(a, _), (b, _)| a.0 == b.0) {
            let rows = alike.iter().map(|((_, name), trials)| (name.to_string(), summary(trials)));
            print_figures(&alike[0].0.0.to_string(), rows);
        }
    }
}

pub fn print_figures(title: &str, rows: impl Iterator<Item = (String, Figures)>) {
    let header = [
        "",
        "packets/s",
        "lost",
        "gateway µs",
        "hub µs",
        "uplink B",
        "p50 µs",
        "p99 µs",
        "gateway MiB",
        "hub MiB",
    ];
    let rows = rows.map(|(name, f)| {
        let figures = [
            (f.lost, 0),
            (f.gateway_cpu, 2),
            (f.hub_cpu, 2),
            (f.uplink_bytes, 1),
            (f.delay_p50, 0),
            (f.delay_p99, 0),
            (f.gateway_mib, 1),
            (f.hub_mib, 1),
        ];
        let rate = format!("{}{}", if f.unsaturated { "≥ " } else { "" }, number(f.rate, 0));
        [name, rate]
            .into_iter()
            .chain(figures.map(|(value, places)| number(value, places)))
            .collect()
    });
    print_table(title, &header, rows);
}

fn number(value: f64, places: usize) -> String {
    if value.is_finite() { format!("{value:.places$}") } else { "-".to_owned() }
}

fn print_table(title: &str, header: &[&str], rows: impl Iterator<Item = Vec<String>>) {
    let mut table = Table::new();
    table.load_style(presets::ASCII_MARKDOWN).set_header(header).add_rows(rows);
    table
        .column_iter_mut()
        .skip(1)
        .for_each(|column| column.set_cell_alignment(CellAlignment::Right));
    println!("\n### {title}\n\n{table}");
}

/// Measured figures, each beside the limit that it should keep.
#[derive(Default)]
pub struct Targets(Vec<Vec<String>>);

impl Targets {
    pub fn at_most(&mut self, what: impl Into<String>, measured: f64, limit: f64) {
        let verdict = match measured {
            _ if measured.is_nan() => "not measured",
            _ if measured <= limit => "met",
            _ => "MISSED",
        };
        self.0.push(vec![what.into(), number(measured, 3), format!("≤ {limit}"), verdict.into()]);
    }

    /// A figure that has no limit.
    pub fn note(&mut self, what: impl Into<String>, measured: f64) {
        self.0.push(vec![what.into(), number(measured, 3), String::new(), String::new()]);
    }

    pub fn print(self) {
        print_table("Targets", &["", "measured", "target", ""], self.0.into_iter());
    }
}
