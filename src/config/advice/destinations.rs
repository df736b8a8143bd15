//! Warnings about destinations that cannot be reached as written, or whose protocol Sheaf would harm.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use super::Review;
use crate::aggregate::{Class, Match, Policy};
use crate::config::peer::Peer;
use crate::config::units::show_duration;
use crate::config::{CaptureMode, Place, Port, PortKind, Problem, Server};
use crate::packet::{FlowKey, Protocol};

const NTP: u16 = 123;
const TFTP: u16 = 69;
/// A wait in one direction sets a clock wrong by half as much. A link's two directions often differ by this much.
const HARMLESS_WAIT: Duration = Duration::from_millis(10);

/// The NTP packets that a node sends to its peers.
#[derive(Clone, Copy)]
enum Ntp {
    /// To a server, if its address is known.
    Requests(Option<IpNet>),
    /// From a server.
    Replies(IpNet),
}

impl Review<'_> {
    pub(super) fn of_destinations(&self) -> Vec<Problem> {
        let ports = self.ports.iter().flat_map(|port| [tftp(port), link_local_server(port)]);
        let servers = self.servers.iter().map(|server| self.forbidden(server));
        let ntp = self.ntp().into_iter().find_map(|(place, ntp)| self.delayed(place, ntp));
        ports
            .chain(servers)
            .chain(self.peers.iter().map(tftp_server))
            .chain([ntp])
            .flatten()
            .collect()
    }

    fn forbidden(&self, Server { address, .. }: &Server) -> Option<Problem> {
        let flow = FlowKey::udp(address.value, address.value);
        let mut rules = self.peers.iter().flat_map(|peer| &peer.settings.allow);
        (!rules.any(|rule| rule.permits(&flow))).then(|| {
            let remedy = format!("add \"{}\" to a peer's `allow`", address.value);
            address.place.problem("no peer may send to this address", remedy)
        })
    }

    /// The places that show that the node carries NTP.
    fn ntp(&self) -> Vec<(&Place, Ntp)> {
        let mut found = Vec::new();
        let mut takes_routes = false;
        for Port { kind, place, .. } in self.ports {
            match kind {
                PortKind::Udp { to, .. } if to.port() == NTP => {
                    found.push((place, Ntp::Requests(Some(to.ip().into()))));
                }
                PortKind::Udp { .. } | PortKind::Capture { mode: CaptureMode::Mirror, .. } => {}
                PortKind::Capture { .. } | PortKind::Tun { .. } => takes_routes = true,
            }
        }
        for peer in self.peers {
            if takes_routes && peer.settings.routes.iter().any(|net| net.prefix_len() == 0) {
                found.push((peer.map.place_of("routes"), Ntp::Requests(None)));
            }
            let allowed = peer.settings.allow.iter().zip(peer.map.items("allow"));
            let servers = allowed.filter(|(rule, _)| rule.ports == Some(NTP..=NTP));
            found.extend(servers.map(|(rule, node)| (&node.place, Ntp::Replies(rule.net))));
        }
        found
    }

    fn delayed(&self, place: &Place, ntp: Ntp) -> Option<Problem> {
        let (default, mut classes) = (Class::default(), self.classes.iter().map(|it| &it.class));
        // The class called `default` is tried last, wherever it stands.
        let named = classes.clone().find(|it| it.name != default.name && ntp.is_meant_by(&it.rule));
        let class =
            named.or_else(|| classes.find(|it| ntp.is_meant_by(&it.rule))).unwrap_or(&default);
        let wait = match class.policy {
            Policy::Slot(slot) => Some(slot.interval),
            other => other.max_wait(),
        };
        let how_long = match wait {
            Some(wait) if wait <= HARMLESS_WAIT => return None,
            Some(wait) => format!("up to {}", show_duration(wait)),
            None => "without a bound".to_owned(),
        };
        let key = if matches!(ntp, Ntp::Requests(_)) { "dst_port" } else { "src_port" };
        Some(place.problem(
            format!(
                "NTP would wait {how_long} in the class `{}`, which sets clocks wrong by up to half of that",
                class.name
            ),
            format!("add a first class `{{ name: ntp, match: {{ {key}: {NTP} }}, policy: bypass, priority: 1 }}`"),
        ))
    }
}

impl Ntp {
    /// Whether a rule takes all of these packets, or was plainly written for them.
    fn is_meant_by(self, rule: &Match) -> bool {
        const PAYLOAD: usize = 48;
        let (server, (servers, server_ports), (clients, client_ports)) = match self {
            Self::Requests(to) => (to, (&rule.dst, &rule.dst_port), (&rule.src, &rule.src_port)),
            Self::Replies(from) => {
                (Some(from), (&rule.src, &rule.src_port), (&rule.dst, &rule.dst_port))
            }
        };
        let has_ntp =
            |ports: &[RangeInclusive<u16>]| ports.iter().any(|ports| ports.contains(&NTP));
        let has_server =
            server.is_some_and(|server| servers.iter().any(|net| net.contains(&server)));
        let can_match = (rule.protocol.is_empty() || rule.protocol.contains(&Protocol::UDP))
            && (servers.is_empty() || has_server || server.is_none())
            && (server_ports.is_empty() || has_ntp(server_ports))
            && rule.matches_size(PAYLOAD);
        let takes_all = (servers.is_empty() || has_server)
            && clients.is_empty()
            && client_ports.is_empty()
            && rule.dscp.is_empty();
        can_match && (takes_all || has_ntp(server_ports))
    }
}

fn tftp(Port { kind, place, .. }: &Port) -> Option<Problem> {
    matches!(kind, PortKind::Udp { to, .. } if to.port() == TFTP).then(|| {
        place.problem(
            "a TFTP server answers from a new port, which a `udp` port cannot carry",
            "use a `capture` or `tun` port, as in the TFTP recipe",
        )
    })
}

fn tftp_server(Peer { settings, map, .. }: &Peer) -> Option<Problem> {
    let mut allowed = settings.allow.iter().zip(map.items("allow"));
    let (_, node) = allowed.find(|(rule, _)| rule.ports == Some(TFTP..=TFTP))?;
    Some(node.place.problem(
        "a TFTP transfer goes on from a new port, so allowing port 69 is not enough",
        "allow the server on every port and deliver transparently, as in the TFTP recipe",
    ))
}

fn link_local_server(Port { kind, place, .. }: &Port) -> Option<Problem> {
    let PortKind::Udp { to: SocketAddr::V6(to), .. } = kind else { return None };
    to.ip().is_unicast_link_local().then(|| {
        place.problem(
            "`to` is a link-local address, and the peer is not told its interface",
            format!(
                "give the peer an entry in `servers` that leads to \"[{}%lan0]:{}\"",
                to.ip(),
                to.port()
            ),
        )
    })
}
