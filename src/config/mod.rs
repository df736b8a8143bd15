//! YAML to validated settings.
//!
//! A file becomes a tree whose every node knows its place, and each section's reader takes what
//! it needs from the tree. So an error about meaning points at its line as one about syntax does.

mod problem;
mod types;

pub use problem::{Place, Placed, Problem};
pub use types::{CaptureMode, Config, Endpoint, ModelSettings, Port, PortKind, SocketLimits};
