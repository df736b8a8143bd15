//! Runs real `sheaf` daemons for tests and benchmarks, through the public interface alone.
//!
//! ```text
//! let server = Host::local().udp(local_address());
//! let (listen, to) = (local_address(), server.local_addr()?);
//! let mut pair = Pair::local();
//! pair.configure_gateway("", &format!("ports: [{{ type: udp, listen: '{listen}', to: '{to}' }}]"));
//! pair.configure_hub(&format!("allow: ['{to}']"), "");
//! pair.start();
//! ...
//! pair.hub.wait_for("sheaf_packets_delivered_total", 1.0);
//! ```
//!
//! Whatever is started here ends when its handle is dropped. Failures panic, and a process that
//! is dropped during a panic prints its log.

mod chain;
mod host;
mod metrics;
mod needs;
mod nginx;
mod node;
mod pair;
mod process;
mod slow_link;
mod wait;

pub use chain::Chain;
pub use host::{Host, local_address};
pub use metrics::{Metrics, Response};
pub use needs::{Need, available};
pub use nginx::NGINX;
pub use nix;
pub use nix::sys::signal::Signal;
pub use node::{Keys, Node, sheaf, use_binary};
pub use pair::Pair;
pub use process::Process;
pub use slow_link::{Datagram, Direction, LinkSettings, Outcome, SlowLink};
pub use wait::{PATIENCE, holds_within, wait_until};
