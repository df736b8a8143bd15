//! Settings for a program that drives an engine itself.

use super::Problem;
use crate::engine::Settings;
use crate::link::PrivateKey;

/// A configuration that is not valid. Its text gives the place and the remedy.
#[derive(Debug, thiserror::Error)]
#[error("{0}")]
pub struct ConfigError(Box<Problem>);

impl Settings {
    /// Reads a configuration as `sheaf run` would, with `key` in place of its `key_file`.
    ///
    /// Whatever concerns I/O is checked but left to the caller: the ports, `listen`, and endpoints
    /// that are names, whose addresses go to [`Engine::set_endpoints`](crate::Engine::set_endpoints).
    /// An engine uses no disk, so a class with `spool` is only reliable.
    pub fn from_yaml(yaml: &str, key: &PrivateKey) -> Result<Self, ConfigError> {
        let config = super::parse("configuration", yaml, key.clone());
        config.map(|config| config.settings).map_err(|problem| ConfigError(problem.into()))
    }
}
