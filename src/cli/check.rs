//! `sheaf check`.

use std::path::PathBuf;

use super::output::{Failure, Outcome, counted, note, print};
use crate::{config, daemon};

#[derive(clap::Args)]
pub struct Args {
    /// The YAML file, or `-` for standard input
    #[arg(short, long, value_name = "FILE")]
    config: PathBuf,
    /// Leave `key_file` and the host's routes unread, to check a file away from its node
    #[arg(long)]
    no_key: bool,
}

pub fn run(Args { config: path, no_key }: Args) -> Outcome {
    let load = if no_key { config::load_without_key } else { config::load };
    let config = load(&path).map_err(Failure::usage)?;
    // A host whose routes cannot be read is no fault of the file's.
    if !no_key && let Err(daemon::Error::Refused(problem)) = daemon::check_host(&config, None) {
        return Err(Failure::usage(problem));
    }
    for warning in &config.warnings {
        note(format_args!("warning: {warning}\n"));
    }
    let settings = &config.settings;
    print(format_args!(
        "The configuration is valid: {}, {}, {}, {}.",
        counted(settings.peers.len(), "peer", "peers"),
        counted(config.ports.len(), "port", "ports"),
        counted(settings.classes.len(), "class", "classes"),
        counted(config.warnings.len(), "warning", "warnings"),
    ))?;
    if no_key {
        return Ok(());
    }
    print(format_args!("This node's public key is {}", settings.key.public_key()))
}
