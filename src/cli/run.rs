//! `sheaf run`.

use std::io::{self, IsTerminal};
use std::path::PathBuf;

use tracing::Level;

use super::{Failure, Outcome};
use crate::{config, daemon};

#[derive(clap::Args)]
pub struct Args {
    /// The configuration, which SIGHUP reads again
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// The least that is logged: error, warn, info or debug
    #[arg(long, value_name = "LEVEL", default_value = "info")]
    log: Level,
}

pub fn run(args: Args) -> Outcome {
    let config = config::load(&args.config).map_err(Failure::usage)?;
    log_to_stderr(args.log);
    daemon::run(config, &args.config).map_err(Failure::failed)
}

pub fn log_to_stderr(level: Level) {
    let colour = io::stderr().is_terminal() && std::env::var_os("NO_COLOR").is_none();
    let log = tracing_subscriber::fmt()
        .with_writer(io::stderr)
        .with_max_level(level)
        .with_target(false)
        .with_ansi(colour)
        // Its complaint about a closed stderr would go to stderr, and panic.
        .log_internal_errors(false);
    // The journal has a clock of its own.
    match std::env::var_os("JOURNAL_STREAM") {
        Some(_) => log.without_time().init(),
        None => log.init(),
    }
}
