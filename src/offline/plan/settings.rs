//! A plan's choice in the forms that a user needs: YAML for each end, and arguments for `replay`.

use super::input::Input;
use crate::aggregate::{Class, Repair};
use crate::config::policy_yaml;
use crate::config::units::{show_duration, show_rate, show_size};
use crate::engine::{Mtu, Rate};
use crate::offline::{Carry, Setup};
use crate::traffic::Direction;

/// The `classes` of the node that sends in `direction`, under a comment with the keys of its peer.
pub fn yaml(setup: &Setup, direction: Direction) -> String {
    let is_gateway = direction == Direction::ToHub;
    let mut keys = vec![format!("`mtu: {}`", mtu(setup))];
    keys.extend(rate(setup).map(|rate| format!("`rate: {rate}`")));
    let keepalive = setup.keepalive.filter(|_| is_gateway).map(show_duration);
    keys.extend(keepalive.map(|every| format!("`keepalive: {every}`")));
    let node = if is_gateway { "gateway" } else { "hub" };
    let Class { name, policy, compress, buffer, repair, reliable, .. } = &setup.classes[0];
    let mut lines = vec![
        format!("# For the {node}, with {} on its peer.", keys.join(" and ")),
        "classes:".to_owned(),
        format!("  - name: {name}"),
        format!("    policy: {}", policy_yaml(policy)),
        format!("    compress: {}", compress.name()),
        format!("    buffer: {}", show_size(*buffer)),
    ];
    let show =
        |Repair { data, parity, .. }| format!("    repair: {{ data: {data}, parity: {parity} }}");
    lines.extend(repair.map(show));
    lines.extend(reliable.then(|| "    reliable: true".to_owned()));
    lines.join("\n") + "\n"
}

/// What follows the files in a `replay` command that runs `setup`. Defaults are left out.
pub fn replay_args(setup: &Setup, input: &Input) -> Vec<String> {
    let (class, site) = (&setup.classes[0], &input.selection.site);
    let options = [
        ("--site", Some(if site.is_empty() { "none".to_owned() } else { site.to_string() })),
        ("--carry", (setup.carry == Carry::Datagrams).then(|| "datagrams".to_owned())),
        ("--policy", Some(policy_yaml(&class.policy))),
        ("--buffer", (class.buffer != Class::default().buffer).then(|| show_size(class.buffer))),
        ("--repair", class.repair.map(|it| format!("{}+{}", it.data, it.parity))),
        ("--mtu", (setup.mtu != Mtu::Fixed(Mtu::START)).then(|| mtu(setup))),
        ("--rate", rate(setup)),
        ("--keepalive", setup.keepalive.map(show_duration)),
    ];
    let flags = [
        (format!("--compress={}", class.compress.name()), class.compress.is_on()),
        ("--reliable".to_owned(), class.reliable),
        ("--broadcasts".to_owned(), input.selection.broadcasts),
        ("--keep-tunnels".to_owned(), input.options.keep_tunnels),
    ];
    let options = options.into_iter().filter_map(|(name, value)| Some([name.to_owned(), value?]));
    options.flatten().chain(flags.into_iter().filter(|flag| flag.1).map(|flag| flag.0)).collect()
}

fn mtu(setup: &Setup) -> String {
    match setup.mtu {
        Mtu::Fixed(mtu) => mtu.to_string(),
        Mtu::Auto => "auto".to_owned(),
    }
}

fn rate(setup: &Setup) -> Option<String> {
    match setup.rate {
        Rate::Fixed(rate) => Some(show_rate(rate)),
        _ => None,
    }
}
