//! The settings that a reload cannot change.

use std::net::SocketAddr;

use crate::config::{Config, Placed};

/// The keys in which `new` differs from `old`, and which only a restart can apply.
pub fn needed_for(old: &Config, new: &Config) -> Vec<&'static str> {
    let address = |placed: &Option<Placed<SocketAddr>>| placed.as_ref().map(|it| it.value);
    let state_dir = |config: &Config| config.state_dir.as_ref().map(|it| it.value.clone());
    [
        ("`key_file`", old.settings.key != new.settings.key),
        ("`listen`", address(&old.listen) != address(&new.listen)),
        ("`admin`", address(&old.admin) != address(&new.admin)),
        ("`state_dir`", state_dir(old) != state_dir(new)),
        ("`workers`", old.workers != new.workers),
        ("`limits.flows`", old.settings.limits.flows != new.settings.limits.flows),
        ("`limits.send_buffer`", old.limits.send_buffer != new.limits.send_buffer),
        ("`limits.receive_buffer`", old.limits.receive_buffer != new.limits.receive_buffer),
    ]
    .into_iter()
    .filter_map(|(key, changed)| changed.then_some(key))
    .collect()
}
