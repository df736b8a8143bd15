//! Arguments and printing, a file a command.

mod capture;
mod check;
mod demo;
mod generate;
mod init;
mod keys;
mod manual;
mod model;
mod output;
mod plan;
mod progress;
mod replay;
mod run;
mod status;

use std::process::ExitCode;

use clap::{Parser, Subcommand};

use output::{Failure, Outcome};

/// Aggregates small UDP and IoT packets into few encrypted frames for metered links.
#[derive(Parser)]
#[command(name = "sheaf", version, max_term_width = 100)]
struct Cli {
    #[command(subcommand)]
    command: Command,
}

#[derive(Subcommand)]
enum Command {
    /// Run a gateway or a hub. SIGHUP reloads; SIGTERM sends what is waiting, then exits
    Run(run::Args),
    /// Show devices, a gateway, a hub and a server at work on loopback, without root or set-up
    Demo(demo::Args),
    /// Show a running node: peers, lanes, savings, and measured beside predicted
    Status(status::Args),
    /// Run a capture through a gateway and a hub in virtual time
    Replay(replay::Args),
    /// Validate a configuration, with the line, column and remedy of any fault
    Check(check::Args),
    /// Write a matching gateway and hub configuration, with keys
    Init(init::Args),
    /// Print a new private key
    Keygen,
    /// Read a private key on standard input and print its public key
    Pubkey,
    /// Work out what to configure for some traffic, and what that saves
    Plan(plan::Args),
    /// Make seeded test traffic, for a socket or a pcap file
    Generate(generate::Args),
    /// Ask one queueing model a question
    Model(model::Args),
    /// Print a shell's completion script
    Completions(manual::Completions),
    /// Write the man pages
    #[command(hide = true)]
    Man(manual::Man),
}

impl Command {
    fn run(self) -> Outcome {
        match self {
            Self::Run(args) => run::run(args),
            Self::Demo(args) => demo::run(args),
            Self::Status(args) => status::run(args),
            Self::Replay(args) => replay::run(args),
            Self::Check(args) => check::run(args),
            Self::Init(args) => init::run(args),
            Self::Keygen => keys::keygen(),
            Self::Pubkey => keys::pubkey(),
            Self::Plan(args) => plan::run(args),
            Self::Generate(args) => generate::run(args),
            Self::Model(args) => model::run(args),
            Self::Completions(args) => manual::completions(args),
            Self::Man(args) => manual::man(args),
        }
    }
}

/// Runs the `sheaf` command with the arguments of the process.
pub fn main() -> ExitCode {
    let (code, message) = match Cli::parse().command.run() {
        Ok(()) | Err(Failure::OutputClosed) => return ExitCode::SUCCESS,
        Err(Failure::Failed(message)) => (1, message),
        Err(Failure::Usage(message)) => (2, message),
    };
    output::note(format_args!("error: {message}"));
    ExitCode::from(code)
}
