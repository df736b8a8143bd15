//! `sheaf completions` and `sheaf man`: both come from the arguments' definitions, so neither drifts.

use std::fs;
use std::path::PathBuf;

use clap::CommandFactory;
use clap_complete::Shell;

use super::Cli;
use super::output::{Failure, Outcome, print};

#[derive(clap::Args)]
pub struct Completions {
    /// The shell that will read the script
    shell: Shell,
}

#[derive(clap::Args)]
pub struct Man {
    /// Where to write sheaf.1 and a page for each command
    #[arg(value_name = "DIR")]
    directory: PathBuf,
}

pub fn completions(Completions { shell }: Completions) -> Outcome {
    // The generator would panic on a closed pipe.
    let mut script = Vec::new();
    clap_complete::generate(shell, &mut Cli::command(), "sheaf", &mut script);
    print(String::from_utf8_lossy(&script).trim_end())
}

pub fn man(Man { directory }: Man) -> Outcome {
    fs::create_dir_all(&directory)
        .and_then(|()| clap_mangen::generate_to(Cli::command(), &directory))
        .map_err(|error| {
            Failure::Failed(format!("cannot write to {}: {error}", directory.display()))
        })
}
