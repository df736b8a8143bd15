//! The `peers` section.

use std::collections::HashMap;

use super::node::{Map, Node, duplicate, name, one_of};
use super::units::{self, Parsed};
use super::{Endpoint, Placed, Problem, address};
use crate::engine::{Deliver, Mtu, PeerSettings, Rate};
use crate::link::{PrivateKey, PublicKey};

pub const KEYS: [&str; 10] = [
    "name",
    "public_key",
    "endpoint",
    "routes",
    "allow",
    "deliver",
    "mtu",
    "rate",
    "keepalive",
    "short_tags",
];

/// A peer, with the map that it was read from.
pub struct Peer<'a> {
    pub settings: PeerSettings,
    pub endpoints: Vec<Placed<Endpoint>>,
    pub map: Map<'a>,
}

impl Peer<'_> {
    /// Whether every frame to the peer is known to travel over IPv6.
    pub fn is_ipv6_only(&self) -> bool {
        let is_ipv6 = |it: &Placed<_>| matches!(it.value, Endpoint::Address(at) if at.is_ipv6());
        !self.endpoints.is_empty() && self.endpoints.iter().all(is_ipv6)
    }
}

pub fn read_all<'a>(nodes: &'a [Node], own: &PrivateKey) -> Result<Vec<Peer<'a>>, Problem> {
    let own_public = own.public_key();
    let (mut names, mut keys, mut peers) = (HashMap::new(), HashMap::new(), Vec::new());
    for node in nodes {
        let peer = read(node)?;
        let PeerSettings { name, public_key, .. } = &peer.settings;
        let place = peer.map.place_of("name");
        if let Some(first) = names.insert(name.clone(), place) {
            let remedy = "give each peer a name of its own";
            return Err(duplicate(format!("the name `{name}`"), place, first, remedy));
        }
        let place = peer.map.place_of("public_key");
        if let Some(first) = keys.insert(*public_key, place) {
            let remedy = "give each node a key of its own; to fail over between hubs that share \
                          a key, list them in one peer's `endpoint`";
            return Err(duplicate("this public key", place, first, remedy));
        }
        let remedy = "run `sheaf pubkey < KEY_FILE` on the peer, and put what it prints here";
        if *public_key == own_public {
            return Err(place.problem("this is the node's own public key", remedy));
        }
        if public_key.to_string() == *own.reveal() {
            return Err(place.problem("this is the node's own private key", remedy));
        }
        peers.push(peer);
    }
    Ok(peers)
}

fn read(node: &Node) -> Result<Peer<'_>, Problem> {
    let map = node.map("a peer", &KEYS)?;
    let mut settings =
        PeerSettings::new(&map.require("name", name)?, map.require("public_key", public_key)?);
    let endpoints = map.items("endpoint").iter().map(|node| node.placed(address::endpoint));
    let endpoints = endpoints.collect::<Result<Vec<_>, _>>()?;
    settings.endpoints.extend(endpoints.iter().filter_map(|endpoint| match endpoint.value {
        Endpoint::Address(address) => Some(address),
        Endpoint::Name { .. } => None,
    }));
    settings.routes = map.list("routes", address::network)?;
    settings.allow = map.list("allow", address::allow)?;
    map.set("deliver", &mut settings.deliver, |text| {
        one_of(text, &[("socket", Deliver::Socket), ("transparent", Deliver::Transparent)])
    })?;
    map.set("mtu", &mut settings.mtu, mtu)?;
    map.set("rate", &mut settings.rate, rate)?;
    settings.keepalive = map.get("keepalive", units::keepalive)?;
    map.set("short_tags", &mut settings.short_tags, units::boolean)?;
    Ok(Peer { settings, endpoints, map })
}

fn public_key(text: &str) -> Parsed<PublicKey> {
    text.parse().map_err(|_| {
        "write the 44 characters, ending in `=`, that `sheaf pubkey < KEY_FILE` prints on the peer"
            .to_owned()
    })
}

/// Bits a second, `auto` or `off`.
pub fn rate(text: &str) -> Parsed<Rate> {
    match text.to_ascii_lowercase().as_str() {
        "auto" => Ok(Rate::Auto),
        // A program that rewrites YAML 1.1 turns `off` into `false`.
        "off" | "false" => Ok(Rate::Off),
        _ => units::rate(text)
            .map(Rate::Fixed)
            .map_err(|advice| advice + "; or write `auto` or `off`"),
    }
}

/// A number of bytes, or `auto`.
pub fn mtu(text: &str) -> Parsed<Mtu> {
    if text.eq_ignore_ascii_case("auto") {
        return Ok(Mtu::Auto);
    }
    units::integer(Mtu::RANGE)(text).map(Mtu::Fixed).map_err(|advice| advice + ", or `auto`")
}
