//! Sheaf beside its peers and the kernel's floors, in four network namespaces.
//!
//! `docs/performance.md` explains the method. Run it as root:
//!
//! ```text
//! cargo bench --bench network -- --help
//! ```

mod fleet;
mod floor;
mod load;
mod predictions;
mod report;
mod scenario;
mod subject;
mod targets;
mod trial;

// A floor needs a mapped ring, and the daemon's system calls are the project's only `unsafe`.
#[expect(dead_code, unused_imports, reason = "only the ring is borrowed")]
#[path = "../../src/sys/mod.rs"]
mod sys;
#[expect(dead_code, reason = "only `sys` needs it")]
#[path = "../../src/time.rs"]
mod time;

use std::path::PathBuf;
use std::process::ExitCode;
use std::time::Duration;

use clap::{Parser, ValueEnum};
use sheaf_lab::{NGINX, Need};

use crate::floor::Floor;
use crate::report::Targets;
use crate::scenario::Scenario;

/// Measures Sheaf beside its peers and the kernel's floors. Needs root and two processors.
#[derive(Parser)]
#[command(name = "network", bin_name = "cargo bench --bench network --")]
struct Options {
    /// What to measure [default: all but `soak`]
    scenarios: Vec<Scenario>,
    /// The length of one trial
    #[arg(long, default_value = "1", value_parser = seconds)]
    seconds: Duration,
    /// Trials of each case, of which the median is reported
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// The length of `soak`
    #[arg(long, default_value = "20m", value_parser = humantime::parse_duration)]
    soak: Duration,
    /// Run only the subjects whose name contains one of these words
    #[arg(long, value_name = "WORDS", value_delimiter = ',')]
    only: Vec<String>,
    /// A `sheaf` binary, in place of the one just built
    #[arg(long, value_name = "PATH", value_parser = program)]
    sheaf: Option<PathBuf>,
    /// Simplemux's binary
    #[arg(long, value_name = "PATH", value_parser = program)]
    simplemux: Option<PathBuf>,
    /// UDPspeeder's binary
    #[arg(long, value_name = "PATH", value_parser = program)]
    udpspeeder: Option<PathBuf>,
    /// Cargo passes this under `cargo bench`, and not under `cargo test`.
    #[arg(long, hide = true)]
    bench: bool,
    /// The benchmark starts itself with this to be a floor.
    #[arg(long, hide = true)]
    floor: Option<Floor>,
    #[arg(long, hide = true, default_value_t = 0)]
    floor_rate: u32,
}

fn seconds(text: &str) -> Result<Duration, &'static str> {
    let seconds = text.parse().ok().filter(|seconds| (0.1..=600.0).contains(seconds));
    seconds.map(Duration::from_secs_f64).ok_or("give a number from 0.1 to 600")
}

fn program(path: &str) -> std::io::Result<PathBuf> {
    std::fs::canonicalize(path)
}

fn main() -> ExitCode {
    // A test runner asks every target for its tests, and this one has none.
    if !std::env::args().any(|argument| argument == "--bench") {
        return ExitCode::SUCCESS;
    }
    let mut options = Options::parse();
    if let Some(floor) = options.floor {
        floor.run(options.floor_rate);
    }
    let needs = [Need::Root, NGINX];
    if let Some(lack) = needs.iter().find_map(|need| need.lack()).or_else(load::lacks_processors) {
        eprintln!("The network benchmark cannot run: {lack}.");
        return ExitCode::FAILURE;
    }
    sheaf_lab::use_binary(options.sheaf.take().unwrap_or(env!("CARGO_BIN_EXE_sheaf").into()));
    if options.scenarios.is_empty() {
        options.scenarios = Scenario::value_variants().to_vec();
        options.scenarios.retain(|&scenario| scenario != Scenario::Soak);
    }

    println!("{}", report::machine());
    let cases = options.scenarios.iter().flat_map(|scenario| scenario.cases());
    let before = report::stolen_ticks();
    let results = trial::interleave(cases, &options);
    results.print();
    let mut targets = Targets::default();
    for scenario in &options.scenarios {
        scenario.judge(&results, &options, &mut targets);
    }
    let after = report::stolen_ticks();
    let stolen = (after[0] - before[0]) / (after[1] - before[1]);
    targets.note("% of the time stolen by a hypervisor, which spoils delays", 100.0 * stolen);
    targets.print();
    ExitCode::SUCCESS
}
