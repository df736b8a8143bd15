//! The `classes` section.

use std::time::Duration;

use super::node::{Map, Node, duplicate, name, one_of};
use super::units::{self, Parsed};
use super::{Problem, address, policy, yaml};
use crate::aggregate::{Class, Compress, Match, Policy, Repair, Slot};
use crate::packet::Protocol;

pub const KEYS: [&str; 13] = [
    "name",
    "match",
    "policy",
    "priority",
    "weight",
    "buffer",
    "max_age",
    "dscp",
    "compress",
    "repair",
    "reliable",
    "spool",
    "backlog_rate",
];
pub const MATCH_KEYS: [&str; 8] =
    ["dscp", "src", "dst", "src_port", "dst_port", "protocol", "min_size", "max_size"];

/// A class, with the map that it was read from.
pub struct Written<'a> {
    pub class: Class,
    pub map: Map<'a>,
}

/// Reads the classes in the order in which they are tried: `default` is last wherever it stands.
pub fn read_all(nodes: &[Node]) -> Result<Vec<Written<'_>>, Problem> {
    // One place is kept for `default`.
    if let Some(extra) = nodes.get(Class::MAX_COUNT - 1) {
        return Err(extra.place.problem(
            format!("there are over {} classes", Class::MAX_COUNT - 1),
            "join classes that share a policy: every `match` key takes a list",
        ));
    }
    let mut classes: Vec<Written> = Vec::new();
    for node in nodes {
        let new = read(node)?;
        if let Some(first) = classes.iter().find(|old| old.class.name == new.class.name) {
            let (place, first) = (new.map.place_of("name"), first.map.place_of("name"));
            let what = format!("the name `{}`", new.class.name);
            return Err(duplicate(what, place, first, "give each class a name of its own"));
        }
        classes.push(new);
    }
    classes.sort_by_key(|written| written.class.name == Class::DEFAULT_NAME);
    Ok(classes)
}

/// The classes for an engine, whose last must match everything.
pub fn complete(written: Vec<Written>) -> Vec<Class> {
    let mut classes: Vec<Class> = written.into_iter().map(|written| written.class).collect();
    if classes.last().is_none_or(|last| last.rule != Match::default()) {
        classes.push(Class::default());
    }
    classes
}

fn read(node: &Node) -> Result<Written<'_>, Problem> {
    let map = node.map("a class", &KEYS)?;
    let mut class = Class { name: map.require("name", name)?, ..Class::default() };
    if let Some(node) = map.node("match") {
        class.rule = rule(node)?;
    }
    if let Some(node) = map.node("policy") {
        class.policy = policy::read(node)?;
    }
    map.set("priority", &mut class.priority, units::integer(i32::MIN..=i32::MAX))?;
    map.set("weight", &mut class.weight, units::integer(1..=Class::MAX_WEIGHT))?;
    map.set("buffer", &mut class.buffer, units::buffer)?;
    let ages = Duration::from_millis(1)..=units::DAY * 30;
    class.max_age = map.get("max_age", units::duration(ages))?;
    map.set("dscp", &mut class.frame_dscp, dscp)?;
    map.set("compress", &mut class.compress, compress)?;
    class.repair = map.node("repair").map(repair).transpose()?;
    let largest_spool = usize::try_from(64u64 << 30).unwrap_or(usize::MAX - 1);
    class.spool = map.get("spool", units::size(64 << 10..=largest_spool))?.map(|it| it as u64);
    class.reliable = map.get("reliable", units::boolean)?.unwrap_or(class.spool.is_some());

    let packets =
        |text: &str| units::integer(1..=1_000_000)(text).map_err(|it| it + ", in packets a second");
    map.set("backlog_rate", &mut class.backlog_rate, packets)?;

    if class.spool.is_some() && !class.reliable {
        return Err(map.place_of("reliable").problem(
            "a class with a `spool` is always reliable",
            "remove `reliable`, or remove `spool`",
        ));
    }
    if class.name == Class::DEFAULT_NAME && class.rule != Match::default() {
        return Err(map.place_of("match").problem(
            "the class `default` takes whatever no other class matches, so it has no `match`",
            "remove the `match`, or rename the class",
        ));
    }
    if class.compress.is_on() && matches!(class.policy, Policy::Slot(Slot { pad: true, .. })) {
        return Err(map.place_of("compress").problem(
            "`pad` makes every frame full size, so `compress` would save nothing",
            "remove `compress` to hide the traffic, or `pad` to save bytes",
        ));
    }
    Ok(Written { class, map })
}

fn rule(node: &Node) -> Result<Match, Problem> {
    let map = node.map("a match", &MATCH_KEYS)?;
    if let Some(empty) =
        MATCH_KEYS.iter().filter_map(|key| map.node(key)).find(|n| n.items().is_empty())
    {
        let cause = format!("no packet can match an empty `{}`", empty.key);
        return Err(empty.place.problem(cause, "list at least one value, or remove the key"));
    }
    // A list is a choice, so of several bounds the loosest decides.
    let sizes = |key| map.list(key, units::size(0..=usize::from(u16::MAX)));
    let rule = Match {
        dscp: map.list("dscp", dscp)?,
        src: map.list("src", address::network)?,
        dst: map.list("dst", address::network)?,
        src_port: map.list("src_port", address::ports)?,
        dst_port: map.list("dst_port", address::ports)?,
        protocol: map.list("protocol", protocol)?,
        min_size: sizes("min_size")?.into_iter().min(),
        max_size: sizes("max_size")?.into_iter().max(),
    };
    match (rule.min_size, rule.max_size) {
        (Some(min), Some(max)) if min > max => Err(map.place_of("min_size").problem(
            format!("no packet has at least {min} bytes and at most {max}"),
            "swap `min_size` and `max_size`",
        )),
        _ => Ok(rule),
    }
}

/// Reads `repair` from a command line: `data: 10, parity: 2`, or `10+2` for short.
pub fn parse_repair(text: &str) -> Result<Repair, Problem> {
    let short =
        text.split_once(['+', ':', ',']).filter(|(data, _)| data.trim().parse::<u32>().is_ok());
    let long = short.map(|(data, parity)| format!("data: {data}, parity: {parity}"));
    repair(&yaml::parse_argument("--repair", long.as_deref().unwrap_or(text))?)
}

fn repair(node: &Node) -> Result<Repair, Problem> {
    let map = node.map("`repair`", &["data", "parity", "max_wait"])?;
    Ok(Repair {
        data: map.require("data", units::integer(1..=Repair::MAX_DATA))?,
        parity: map.require("parity", units::integer(1..=Repair::MAX_PARITY))?,
        max_wait: map.get("max_wait", units::wait)?,
    })
}

/// `fast`, `best`, or a truth value, of which `true` is `fast`.
pub fn compress(text: &str) -> Parsed<Compress> {
    match (text.to_ascii_lowercase().as_str(), units::boolean(text)) {
        ("best", _) => Ok(Compress::Best),
        ("fast", _) | (_, Ok(true)) => Ok(Compress::Fast),
        (_, Ok(false)) => Ok(Compress::Off),
        (_, Err(_)) => Err("write `best`, `fast`, `true` or `false`".to_owned()),
    }
}

/// A code point by number, or by its name in the IANA registry.
fn dscp(text: &str) -> Parsed<u8> {
    match text.to_ascii_lowercase().as_bytes() {
        b"be" | b"df" | b"default" => Ok(0),
        b"le" => Ok(1),
        b"va" | b"voice-admit" => Ok(44),
        b"ef" => Ok(46),
        &[b'c', b's', class @ b'0'..=b'7'] => Ok((class - b'0') * 8),
        &[b'a', b'f', class @ b'1'..=b'4', drop @ b'1'..=b'3'] => {
            Ok((class - b'0') * 8 + (drop - b'0') * 2)
        }
        _ => units::integer(0..=63)(text)
            .map_err(|advice| advice + ", or `ef`, `af11` to `af43`, `cs0` to `cs7`, `le` or `be`"),
    }
}

fn protocol(text: &str) -> Parsed<Protocol> {
    let names = [
        ("udp", Protocol::UDP),
        ("tcp", Protocol::TCP),
        ("icmp", Protocol::ICMP),
        ("icmpv6", Protocol::ICMPV6),
    ];
    let named = || one_of(text, &names).map_err(|advice| advice + ", or a number up to 255");
    text.parse().map(Protocol).or_else(|_| named())
}
