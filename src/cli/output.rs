//! How a command prints and how it fails. Unlike `println!`, nothing here panics on a closed pipe.

use std::fmt::Display;
use std::io::{self, Write};

pub type Outcome<T = ()> = Result<T, Failure>;

/// Why a command stopped. A message names the cause and the remedy.
#[derive(Debug)]
pub enum Failure {
    /// Exit 1.
    Failed(String),
    /// Bad usage or configuration: exit 2.
    Usage(String),
    /// The reader has seen enough, as `head` does: exit 0.
    OutputClosed,
}

impl Failure {
    pub fn failed(cause: impl Display) -> Self {
        Self::Failed(cause.to_string())
    }

    pub fn usage(cause: impl Display) -> Self {
        Self::Usage(cause.to_string())
    }
}

/// Prints a result, and a newline, to stdout.
pub fn print(text: impl Display) -> Outcome {
    writeln!(io::stdout(), "{text}").map_err(|error| match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Failed(format!("cannot write the output: {error}")),
    })
}

/// Prints one JSON object to stdout.
pub fn print_json(value: &impl serde::Serialize) -> Outcome {
    print(serde_json::to_string_pretty(value).map_err(Failure::failed)?)
}

/// Prints a warning or a remark to stderr.
pub fn note(text: impl Display) {
    // With stderr gone there is nowhere left to complain.
    let _ = writeln!(io::stderr(), "{text}");
}

/// A number with its noun: "1 class", "2 classes".
pub fn counted(count: usize, one: &str, many: &str) -> String {
    format!("{count} {}", if count == 1 { one } else { many })
}
