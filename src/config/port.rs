//! The `ports` section.

use std::net::SocketAddr;

use super::node::{Map, Node, closest, duplicate, one_of};
use super::peer::Peer;
use super::{CaptureMode, Placed, Port, PortKind, Problem, address, units};

/// A port's reader returns the key that names what the port holds open.
type Reader = fn(&Map, &[Peer]) -> Result<(PortKind, &'static str), Problem>;

pub const TYPES: [(&str, (Reader, &[&str])); 3] = [
    ("udp", (udp, &["listen", "interface", "to", "peer"])),
    ("capture", (capture, &["interface", "mode"])),
    ("tun", (tun, &["name", "mtu", "address"])),
];
const MAX_PORTS: usize = 1024;

pub fn read_all(
    nodes: &[Node],
    peers: &[Peer],
    uplink: Option<&Placed<SocketAddr>>,
) -> Result<Vec<Port>, Problem> {
    if let Some(extra) = nodes.get(MAX_PORTS) {
        let remedy = "one `capture` or `tun` port carries any number of UDP ports";
        return Err(extra.place.problem(format!("there are over {MAX_PORTS} ports"), remedy));
    }
    let mut ports: Vec<Port> = Vec::new();
    for node in nodes {
        let (reader, map) = node.typed_map("port", &TYPES)?;
        let (kind, key) = reader(&map, peers)?;
        let place = map.place_of(key).clone();
        if let (PortKind::Udp { listen, .. }, Some(uplink)) = (&kind, uplink)
            && overlap(*listen, uplink.value)
        {
            let remedy = "devices and peers need different ports: change one";
            return Err(duplicate(
                format!("port {}", listen.port()),
                &place,
                &uplink.place,
                remedy,
            ));
        }
        for other in &ports {
            if let Some((what, remedy)) = conflict(&kind, &other.kind) {
                return Err(duplicate(what, &place, &other.place, remedy));
            }
        }
        let mut label = label(&kind);
        // Only ports that listen on port 0 can get this far with one label.
        if ports.iter().any(|other| other.label == label) {
            label = format!("{label}#{}", ports.len() + 1);
        }
        ports.push(Port { label, kind, place });
    }
    Ok(ports)
}

fn label(kind: &PortKind) -> String {
    match kind {
        PortKind::Udp { listen, interface: None, .. } => format!("udp:{listen}"),
        PortKind::Udp { listen, interface: Some(name), .. } => format!("udp:{listen}@{name}"),
        PortKind::Capture { interface, .. } => format!("capture:{interface}"),
        PortKind::Tun { name, .. } => format!("tun:{name}"),
    }
}

/// What two ports would both need, and the remedy.
fn conflict(a: &PortKind, b: &PortKind) -> Option<(String, &'static str)> {
    use PortKind::{Capture, Tun, Udp};
    match (a, b) {
        (Udp { interface: Some(a), .. }, Udp { interface: Some(b), .. }) if a != b => None,
        (Udp { listen: a, .. }, Udp { listen: b, .. }) if overlap(*a, *b) => {
            Some((format!("port {}", a.port()), "give each `udp` port its own `listen`"))
        }
        (Tun { .. }, Tun { .. }) => {
            Some(("the type `tun`".to_owned(), "keep one: it takes the routes of every peer"))
        }
        (
            Capture { interface: a, .. } | Tun { name: a, .. },
            Capture { interface: b, .. } | Tun { name: b, .. },
        ) if a == b => Some((format!("the interface {a}"), "keep one port for each interface")),
        _ => None,
    }
}

fn overlap(a: SocketAddr, b: SocketAddr) -> bool {
    let any = a.is_ipv4() == b.is_ipv4() && (a.ip().is_unspecified() || b.ip().is_unspecified());
    a.port() == b.port() && a.port() != 0 && (a == b || any)
}

/// A `udp` port's address, with the interface that it is on if it needs one.
fn listen(map: &Map) -> Result<(SocketAddr, Option<String>), Problem> {
    let (listen, zone) = map.require("listen", |text| match address::with_zone(text) {
        Some((address, zone)) => Ok((address, Some(zone))),
        None => address::local(text).map(|address| (address, None)),
    })?;
    let (interface, needs_zone) =
        (map.get("interface", address::interface)?, address::needs_zone(listen));
    let refuse = |key, cause: &str, remedy| Err(map.place_of(key).problem(cause, remedy));
    match (zone, interface) {
        (Some(zone), Some(interface)) if zone != interface => {
            refuse("interface", "`listen` names another interface", "remove one of the two")
        }
        (None, None) if needs_zone => refuse(
            "listen",
            "a link-local address means nothing without its interface",
            "add one, as in `interface: lan0`",
        ),
        (None, Some(_)) if !needs_zone && !listen.ip().is_multicast() => refuse(
            "interface",
            "`interface` is for a multicast group or a link-local IPv6 address",
            "remove it, and write that interface's address in `listen`",
        ),
        (zone, interface) => Ok((listen, zone.or(interface))),
    }
}

fn udp(map: &Map, peers: &[Peer]) -> Result<(PortKind, &'static str), Problem> {
    let ((listen, interface), to) = (listen(map)?, map.require("to", address::destination)?);
    let names: Vec<&str> = peers.iter().map(|peer| peer.settings.name.as_str()).collect();
    let named = map.get("peer", |text| match closest(text, &names) {
        _ if names.contains(&text) => Ok(text.to_owned()),
        Some(meant) => Err(format!("did you mean `{meant}`?")),
        None => Err("write the `name` of one of the `peers`".to_owned()),
    })?;
    let peer = named.or_else(|| routed(to, peers)).ok_or_else(|| {
        let remedy = match peers {
            [] => "add the node at the other end of the link under `peers`",
            _ => "add it to a peer's `routes`, or name this port's `peer`",
        };
        map.place_of("to").problem(format!("no peer has a route to {}", to.ip()), remedy)
    })?;
    Ok((PortKind::Udp { listen, interface, to, peer }, "listen"))
}

/// The only peer, or else the first with the longest route to `to`.
fn routed(to: SocketAddr, peers: &[Peer]) -> Option<String> {
    if let [only] = peers {
        return Some(only.settings.name.clone());
    }
    let routes = peers.iter().flat_map(|peer| peer.settings.routes.iter().map(move |r| (r, peer)));
    let matching = routes.filter(|(route, _)| route.contains(&to.ip()));
    let (_, peer) = matching.min_by_key(|(route, _)| std::cmp::Reverse(route.prefix_len()))?;
    Some(peer.settings.name.clone())
}

fn capture(map: &Map, _: &[Peer]) -> Result<(PortKind, &'static str), Problem> {
    let interface = map.require("interface", address::interface)?;
    let modes = [("divert", CaptureMode::Divert), ("mirror", CaptureMode::Mirror)];
    let mode = map.get("mode", |text| one_of(text, &modes))?.unwrap_or(CaptureMode::Divert);
    Ok((PortKind::Capture { interface, mode }, "interface"))
}

fn tun(map: &Map, peers: &[Peer]) -> Result<(PortKind, &'static str), Problem> {
    const LEAST_FOR_IPV6: u16 = 1280;
    let name = map.get("name", address::interface)?.unwrap_or_else(|| "sheaf0".to_owned());
    let mtu = map.get("mtu", units::integer(576..=u16::MAX))?.unwrap_or(1500);
    let addresses = map.list("address", address::interface_address)?;
    let mut nets = addresses.iter().chain(peers.iter().flat_map(|peer| &peer.settings.routes));
    if mtu < LEAST_FOR_IPV6 && nets.any(|net| net.addr().is_ipv6()) {
        return Err(map.place_of("mtu").problem(
            format!("an interface with an MTU of {mtu} cannot carry IPv6"),
            format!("write {LEAST_FOR_IPV6} or more; Sheaf splits what a frame cannot hold"),
        ));
    }
    Ok((PortKind::Tun { name, mtu, addresses }, "name"))
}
