//! What a configuration asks of the host.

use std::net::{IpAddr, SocketAddr};

use ipnet::IpNet;

use super::{Error, at};
use crate::config::{Config, PortKind};
use crate::engine::{Deliver, Shard};
use crate::packet::FlowKey;
use crate::port::refusal_for_own_lan;

/// Refuses routes that cannot work on this host as it stands, unless they are already `in_force`.
/// A start only warns of them: it may be an upgrade at a site that nobody can visit.
pub fn check_host(config: &Config, in_force: Option<&Config>) -> Result<(), Error> {
    // An unused network of a hub's, such as a container bridge, may have the addresses of a site.
    let is_gateway = config.endpoints.iter().any(|endpoints| !endpoints.is_empty());
    let tun = config.ports.iter().find(|port| matches!(port.kind, PortKind::Tun { .. }));
    let Some(tun) = tun.filter(|_| is_gateway) else { return Ok(()) };
    let known = in_force.filter(|old| has_tun_port(old)).map(|old| routes_by_worker(old).concat());
    let mut routes = routes_by_worker(config).concat();
    routes.retain(|route| known.as_ref().is_none_or(|known| !known.contains(route)));
    let endpoints = config.settings.peers.iter().flat_map(|peer| &peer.endpoints);
    let endpoints: Vec<IpAddr> = endpoints.map(SocketAddr::ip).collect();
    refusal_for_own_lan(&routes, &endpoints)?.map_or(Ok(()), |it| Err(at(&tun.place)(it).into()))
}

/// Whether a change in the host's network can matter to a port.
pub fn follows_host(config: &Config) -> bool {
    config.ports.iter().any(|port| match &port.kind {
        PortKind::Udp { listen, interface, .. } => {
            interface.is_some() || listen.ip().is_multicast()
        }
        PortKind::Capture { .. } | PortKind::Tun { .. } => true,
    })
}

/// Whether a port takes the packets for the peers' routes.
pub fn takes_routes(config: &Config) -> bool {
    config.ports.iter().any(|port| !matches!(port.kind, PortKind::Udp { .. }))
}

pub fn has_capture_port(config: &Config) -> bool {
    config.ports.iter().any(|port| matches!(port.kind, PortKind::Capture { .. }))
}

pub fn has_tun_port(config: &Config) -> bool {
    config.ports.iter().any(|port| matches!(port.kind, PortKind::Tun { .. }))
}

/// Whether the node may deliver a broadcast or a multicast that the port at `listen` hears. Sent
/// back to the peer, it could go round for ever.
pub fn could_hear_itself(listen: SocketAddr, config: &Config) -> bool {
    let mut rules = config.settings.peers.iter().flat_map(|peer| &peer.allow);
    rules.any(|rule| {
        let to = if listen.ip().is_multicast() {
            listen
        } else {
            (rule.net.addr(), listen.port()).into()
        };
        (rule.is_one_address() || to.ip().is_multicast()) && rule.permits(&FlowKey::udp(to, to))
    })
}

/// The addresses that have an entry of their own in the `allow` of a transparent peer.
pub fn named_by_transparent_peers(config: &Config) -> impl Iterator<Item = IpAddr> {
    let peers = config.settings.peers.iter().filter(|peer| peer.deliver == Deliver::Transparent);
    let rules = peers.flat_map(|peer| &peer.allow).filter(|rule| rule.is_one_address());
    rules.map(|rule| rule.net.addr())
}

/// `[::]` takes IPv4 too, unless the configuration listens for that separately.
pub fn is_dual_stack(address: SocketAddr, config: &Config) -> bool {
    let ports = config.ports.iter().filter_map(|port| match port.kind {
        PortKind::Udp { listen, .. } => Some(listen),
        _ => None,
    });
    let mut all = ports.chain(config.listen.as_ref().map(|listen| listen.value));
    address.port() == 0 || !all.any(|other| other.is_ipv4() && other.port() == address.port())
}

pub fn needs_raw_sockets(config: &Config) -> bool {
    let transparent = config.settings.peers.iter().any(|it| it.deliver == Deliver::Transparent);
    has_capture_port(config) || transparent && !has_tun_port(config)
}

pub fn routes_by_worker(config: &Config) -> Vec<Vec<IpNet>> {
    let (own, count) = (config.settings.key.public_key(), config.workers);
    let of_worker = |index| {
        let peers = config.settings.peers.iter();
        let owned = peers.filter(|peer| Shard { index, count }.owns(&own, &peer.public_key));
        owned.flat_map(|peer| peer.routes.iter().copied()).collect()
    };
    (0..count).map(of_worker).collect()
}
