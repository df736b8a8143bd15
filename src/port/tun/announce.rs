//! Saying in the log what a new [`Policy`] changes on the host.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::policy::{Inputs, Policy};
use crate::host::Rule;
use crate::port::abridged;

/// `name` is that of the port's device.
pub fn changes(name: &str, inputs: &Inputs, old: &Policy, new: &Policy) {
    prefixes(name, old, new);
    if !new.rules.is_empty() {
        bypasses(name, inputs, old, new);
        priorities(name, old, new);
    }
    if new.is_outranked && !old.is_outranked {
        tracing::warn!(
            "a rule with priority 0 takes packets that should enter {name}, and they leave \
             unencrypted: give that rule a higher number"
        );
    }
}

fn prefixes(name: &str, old: &Policy, new: &Policy) {
    let [before, now] = [old, new].map(|policy| BTreeSet::from_iter(&policy.prefixes));
    if !now.is_subset(&before) {
        let how = match new.rules.last() {
            Some(Rule { table, priority, .. }) => {
                format!("table {table} and rules with priority {priority}")
            }
            None => "the main table".to_owned(),
        };
        tracing::info!("routing {} into {name} by {how}", abridged(&now - &before));
    }
    if !before.is_subset(&now) {
        tracing::info!("no longer routing {} into {name}", abridged(&before - &now));
    }
}

/// The rules in front of the last ones are there for conflicting rules of other programs.
fn priorities(name: &str, old: &Policy, new: &Policy) {
    let [before, mut now] =
        [old, new].map(|it| BTreeSet::from_iter(it.rules.iter().map(|rule| rule.priority)));
    now.pop_last();
    if !now.is_subset(&before) {
        let priorities = abridged(&now - &before);
        tracing::info!(
            "added rules with priority {priorities}, ahead of others that would take packets from {name}"
        );
    }
}

fn bypasses(name: &str, inputs: &Inputs, old: &Policy, new: &Policy) {
    let is_new = |to: &IpNet| old.rules.iter().all(|rule| rule.selector.to != *to);
    let needed: Vec<_> = inputs.needed_addresses().filter(is_new).map(|net| net.addr()).collect();
    if !needed.is_empty() {
        let needed = abridged(needed);
        tracing::info!(
            "the uplink needs {needed}, so the host's own packets to there bypass {name}"
        );
    }
    let family = if inputs.is_ipv6 { "IPv6" } else { "IPv4" };
    match [old, new].map(|policy| policy.rules.iter().any(|rule| rule.selector.to_port.is_some())) {
        [false, true] => {
            tracing::info!("the resolver's {family} queries bypass {name} until the peer is found")
        }
        [true, false] => tracing::info!("the resolver's {family} queries no longer bypass {name}"),
        _ => {}
    }
}
