//! A policy from YAML, and back.

use std::time::Duration;

use serde::ser::{Serialize, Serializer};
use serde_json::Value as Json;

use super::node::{Map, Node, Value, one_of};
use super::units::{self, Parsed, show_duration};
use super::{Problem, yaml};
use crate::aggregate::{Fill, Policy, Slot, Thresholds};
use crate::engine::Mtu;
use crate::packet::udp_overhead;

type Reader = fn(&Map) -> Result<Policy, Problem>;

pub const TYPES: [(&str, (Reader, &[&str])); 7] = [
    ("bypass", (|_| Ok(Policy::Bypass), &[])),
    ("mt", (timed, &["max_wait", "max_packets"])),
    ("ms", (sized, &["max_size", "max_packets"])),
    ("mtms", (timed, &["max_wait", "max_size", "max_packets"])),
    ("count", (count, &["packets"])),
    ("slot", (slot, &["interval", "size", "fill", "availability", "max_wait", "pad"])),
    ("adaptive", (adaptive, &["delay_budget"])),
];
const FILLS: [(&str, Fill); 2] = [("any", Fill::Any), ("full", Fill::Full)];
/// What a frame adds to its records, outer IP and UDP headers aside.
const FRAME_HEADER: usize = 24;

/// Reads a policy from a command line: `{ type: mt, max_wait: 2s }`. The braces are optional.
pub fn parse_policy(text: &str) -> Result<Policy, Problem> {
    read(&yaml::parse_argument("--policy", text)?)
}

pub fn read(node: &Node) -> Result<Policy, Problem> {
    if let Value::Text(text) = &node.value {
        // `policy: bypass` is short for `policy: { type: bypass }`.
        let (place, value) = (node.place.clone(), Value::Text(text.clone()));
        let entries =
            vec![(place.clone(), Node { key: "type".into(), place: place.clone(), value })];
        return read(&Node { key: node.key.clone(), place, value: Value::Map(entries) });
    }
    let (reader, map) = node.typed_map("policy", &TYPES)?;
    reader(&map)
}

fn timed(map: &Map) -> Result<Policy, Problem> {
    Ok(Policy::Threshold(Thresholds {
        max_wait: Some(map.require("max_wait", units::wait)?),
        max_size: map.get("max_size", units::frame_size)?,
        max_packets: map.get("max_packets", packets)?,
    }))
}

fn sized(map: &Map) -> Result<Policy, Problem> {
    Ok(Policy::Threshold(Thresholds {
        max_wait: None,
        max_size: Some(map.require("max_size", units::frame_size)?),
        max_packets: map.get("max_packets", packets)?,
    }))
}

fn count(map: &Map) -> Result<Policy, Problem> {
    Ok(Policy::Count { packets: map.require("packets", packets)? })
}

fn slot(map: &Map) -> Result<Policy, Problem> {
    let interval = units::duration(Duration::from_micros(1)..=units::DAY);
    Ok(Policy::Slot(Slot {
        interval: map.require("interval", interval)?,
        size: map.require("size", units::frame_size)?,
        fill: map.get("fill", |text| one_of(text, &FILLS))?.unwrap_or(Fill::Any),
        availability: map.get("availability", units::probability(0.001..=1.0))?.unwrap_or(1.0),
        max_wait: map.get("max_wait", units::wait)?,
        pad: map.get("pad", units::boolean)?.unwrap_or(false),
    }))
}

fn adaptive(map: &Map) -> Result<Policy, Problem> {
    let budget = units::duration(Duration::from_micros(100)..=units::DAY);
    Ok(Policy::Adaptive { delay_budget: map.require("delay_budget", budget)? })
}

fn packets(text: &str) -> Parsed<u32> {
    units::integer(1..=65_535)(text)
}

/// The record bytes that a packet of `mtu` bytes can hold.
pub fn frame_capacity(mtu: u16, ipv6: bool) -> usize {
    usize::from(mtu) - udp_overhead(ipv6) - FRAME_HEADER
}

/// Checks that a slot fits one frame, which for `mtu: auto` must hold before any probing.
/// The error is a cause and a remedy.
pub fn check_slot_size(policy: &Policy, mtu: Mtu, ipv6: bool) -> Result<(), (String, String)> {
    let (bytes, shown) = match mtu {
        Mtu::Auto => (Mtu::START, format!("an MTU that starts at {}", Mtu::START)),
        Mtu::Fixed(bytes) => (bytes, format!("an MTU of {bytes}")),
    };
    let capacity = frame_capacity(bytes, ipv6);
    match *policy {
        Policy::Slot(Slot { size, .. }) if size > capacity => {
            let needed = size + usize::from(bytes) - capacity;
            let mut remedy = format!("lower `size` to {capacity}");
            if needed <= usize::from(*Mtu::RANGE.end()) {
                remedy += &format!(", or set `mtu` to {needed} if the path carries that");
            }
            Err((format!("no frame can hold a slot `size` of {size} under {shown}"), remedy))
        }
        _ => Ok(()),
    }
}

/// The keys and values of a policy as a file has them, defaults left out.
fn entries(policy: &Policy) -> Vec<(&'static str, Json)> {
    let time = |duration: Duration| Json::from(show_duration(duration));
    let rest = match *policy {
        Policy::Bypass => vec![],
        Policy::Threshold(Thresholds { max_wait, max_size, max_packets }) => vec![
            ("max_wait", max_wait.map(time)),
            ("max_size", max_size.map(Json::from)),
            ("max_packets", max_packets.map(Json::from)),
        ],
        Policy::Count { packets } => vec![("packets", Some(packets.into()))],
        Policy::Slot(slot) => vec![
            ("interval", Some(time(slot.interval))),
            ("size", Some(slot.size.into())),
            (
                "fill",
                FILLS.iter().find(|(_, fill)| *fill == slot.fill).map(|&(name, _)| name.into()),
            ),
            ("availability", (slot.availability < 1.0).then(|| slot.availability.into())),
            ("max_wait", slot.max_wait.map(time)),
            ("pad", slot.pad.then_some(true.into())),
        ],
        Policy::Adaptive { delay_budget } => vec![("delay_budget", Some(time(delay_budget)))],
    };
    let given = rest.into_iter().filter_map(|(key, value)| Some((key, value?)));
    [("type", policy.name().into())].into_iter().chain(given).collect()
}

/// A policy on one line, as [`parse_policy`] and a class's `policy` read it.
pub fn policy_yaml(policy: &Policy) -> String {
    let pair = |(key, value): (_, Json)| match value {
        Json::String(text) => format!("{key}: {text}"),
        other => format!("{key}: {other}"),
    };
    format!("{{ {} }}", entries(policy).into_iter().map(pair).collect::<Vec<_>>().join(", "))
}

/// As in a configuration, so that a policy in JSON output can be pasted into one.
impl Serialize for Policy {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map(entries(self))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn every_policy_survives_yaml_and_json() {
        for text in [
            "{ type: bypass }",
            "{ type: mt, max_wait: 1500us, max_packets: 9 }",
            "{ type: ms, max_size: 1200 }",
            "{ type: mtms, max_wait: 2min, max_size: 600 }",
            "{ type: count, packets: 10 }",
            "{ type: slot, interval: 10ms, size: 500, fill: any }",
            "{ type: slot, interval: 1s, size: 64, fill: full, availability: 0.25, max_wait: 5s, pad: true }",
            "{ type: adaptive, delay_budget: 200ms }",
        ] {
            let policy = parse_policy(text).unwrap();
            assert_eq!(policy_yaml(&policy), text);
            assert_eq!(parse_policy(&serde_json::to_string(&policy).unwrap()).unwrap(), policy);
        }
    }

    #[test]
    fn a_command_line_needs_no_braces() {
        let two_seconds = Policy::max_wait_of(Duration::from_secs(2));
        assert_eq!(parse_policy("type: mt, max_wait: 2s").unwrap(), two_seconds);
        assert_eq!(parse_policy("type: mt\nmax_wait: 2s").unwrap(), two_seconds);
        assert_eq!(parse_policy("bypass").unwrap(), Policy::Bypass);
    }
}
