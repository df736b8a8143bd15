//! YAML to validated settings.
//!
//! A file becomes a tree whose every node knows its place, and each section's reader takes what
//! it needs from the tree. So an error about meaning points at its line as one about syntax does.

pub mod address;
mod advice;
mod class;
pub mod document;
mod embed;
mod key;
mod limits;
mod node;
mod peer;
mod policy;
mod port;
mod problem;
mod root;
mod server;
mod starter;
mod state_dir;
#[cfg(test)]
mod tests;
mod text;
mod types;
pub mod units;
mod yaml;

use std::path::Path;

pub use class::{compress as parse_compress, parse_repair};
pub use embed::ConfigError;
pub use key::{random_key, read_key};
pub use peer::{mtu as parse_mtu, rate as parse_rate};
pub use policy::{check_slot_size, frame_capacity, parse_policy, policy_yaml};
pub use problem::{Place, Placed, Problem};
pub use starter::Starter;
pub use types::{
    CaptureMode, Config, Endpoint, ModelSettings, Port, PortKind, Server, SocketLimits,
};

use key::KeySource;
use state_dir::StateSource;

/// Reads and validates a file, or standard input for `-`, and the key file that it names.
pub fn load(path: &Path) -> Result<Config, Problem> {
    let credentials = std::env::var_os("CREDENTIALS_DIRECTORY");
    let keys = KeySource::Files {
        base: path.parent().unwrap_or(Path::new("")),
        credentials: credentials.as_deref().map(Path::new),
    };
    read_file(path, keys)
}

fn read_file(path: &Path, keys: KeySource) -> Result<Config, Problem> {
    // systemd joins several with colons.
    let supplied =
        std::env::var_os("STATE_DIRECTORY").and_then(|all| std::env::split_paths(&all).next());
    let supplied = supplied.as_deref().filter(|path| path.is_absolute());
    let state = StateSource { base: path.parent(), supplied };
    root::read(&yaml::parse(text::read_file(path)?)?, keys, state)
}

/// [`load`] for work in virtual time, which needs no secret: the node gets a throwaway key.
pub fn load_without_key(path: &Path) -> Result<Config, Problem> {
    read_file(path, KeySource::Given(random_key()))
}

/// Validates YAML that is already in memory, for a node whose key is too. Messages call it `name`.
pub fn parse(name: &str, yaml: &str, key: crate::link::PrivateKey) -> Result<Config, Problem> {
    root::read(
        &yaml::parse(Place::file(name, yaml.to_owned()))?,
        KeySource::Given(key),
        StateSource::default(),
    )
}
