//! The live node.
//!
//! ```text
//! control thread (tokio): signals, HTTP, DNS, the host's routes, watchdog
//!        │ orders                      ▲ counters and samples
//!        ▼                             │
//! workers: ports ◄─► engine ◄─► uplink ┘
//! ```
//!
//! Packets never pass the control thread, and never wait for it.

pub mod demo;
mod dns;
mod node;
mod ports;
mod requirements;
mod restart;
mod service;
mod worker;

use std::io;

pub use requirements::check_host;
pub use service::run;

use crate::config::{Place, Problem};
use crate::port::Refusal;

/// Why a node did not start, or did not go on.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    /// The host refused something that the configuration asks for.
    #[error("{0}")]
    Refused(#[from] Problem),
    #[error("{0}")]
    Unplaced(#[from] Refusal),
    #[error("the daemon cannot run: {0}")]
    System(#[from] io::Error),
}

impl Error {
    /// The message on one line, for a log or a status page.
    fn summary(&self) -> String {
        match self {
            Self::Refused(problem) => problem.summary(),
            other => other.to_string(),
        }
    }
}

/// Points a refusal at the line that asked for the thing refused.
fn at(place: &Place) -> impl Fn(Refusal) -> Problem {
    |refusal| place.problem(refusal.cause, refusal.remedy)
}

/// Runs `control` on the calling thread.
fn block_on<T>(control: impl Future<Output = Result<T, Error>>) -> Result<T, Error> {
    crate::sys::process::refuse_huge_pages();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    let outcome = runtime.block_on(control);
    // A DNS lookup cannot be cancelled, and is not worth waiting for.
    runtime.shutdown_background();
    outcome
}
