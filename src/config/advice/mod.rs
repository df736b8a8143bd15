//! Warnings: what is valid, but probably not what was meant.

mod destinations;

use std::collections::HashMap;
use std::ops::RangeInclusive;
use std::time::Duration;

use super::class::Written;
use super::node::Map;
use super::peer::Peer;
use super::policy::frame_capacity;
use super::units::{show_duration, show_rate, show_size};
use super::{Port, PortKind, Problem, Server};
use crate::aggregate::{Compress, Fill, Match, Policy, Slot, Thresholds};
use crate::engine::{Deliver, Limits, Mtu, PeerSettings};
use crate::wire::MAX_MESSAGE;

/// What `mtu: auto` grows to.
const LARGEST_AUTO_MTU: u16 = 1500;
/// A record with a payload of one byte.
const SMALL_RECORD: usize = 4;

/// The sections of a valid file.
pub struct Review<'a> {
    pub root: &'a Map<'a>,
    pub peers: &'a [Peer<'a>],
    pub ports: &'a [Port],
    pub servers: &'a [Server],
    pub classes: &'a [Written<'a>],
    pub limits: Limits,
    pub workers: u8,
}

impl Review<'_> {
    pub fn warnings(&self) -> Vec<Problem> {
        let node = [self.no_peers(), self.idle_workers(), self.short_memory(), self.no_routes()];
        let peers = self.peers.iter().flat_map(|peer| [self.unreachable(peer), self.mute(peer)]);
        let classes = self.classes.iter().enumerate().flat_map(|(index, written)| {
            [
                never_matched(written, &self.classes[..index]),
                unbounded_wait(written),
                early_expiry(written),
                small_buffer(written),
                self.no_model(written),
                self.beyond_mtu(written),
                self.beyond_rate(written),
            ]
        });
        let others = self.shared_routes().into_iter().chain(self.of_destinations());
        node.into_iter().chain(peers).chain(classes).flatten().chain(others).collect()
    }

    fn no_peers(&self) -> Option<Problem> {
        let remedy = "add the node at the other end of the link under `peers`";
        self.peers.is_empty().then(|| {
            self.root.place.at(0, 0).problem("there are no peers, so nothing is carried", remedy)
        })
    }

    fn idle_workers(&self) -> Option<Problem> {
        let useful = self.peers.len().max(1);
        (usize::from(self.workers) > useful).then(|| {
            self.root.place_of("workers").problem(
                "each peer is served by one worker, so some of these would have nothing to do",
                format!("write `workers: {useful}`"),
            )
        })
    }

    fn short_memory(&self) -> Option<Problem> {
        let has_default =
            self.classes.last().is_some_and(|last| last.class.rule == Match::default());
        let lanes = self.peers.len() * (self.classes.len() + usize::from(!has_default));
        let share = self.limits.memory.checked_div(lanes)?;
        let asked = self.classes.iter().filter(|written| written.map.node("buffer").is_some());
        let Written { class, map } = asked.max_by_key(|written| written.class.buffer)?;
        (class.buffer > share).then(|| {
            let needed = class.buffer.saturating_mul(lanes).div_ceil(1 << 20);
            map.place_of("buffer").problem(
                format!("`limits.memory` leaves each of {lanes} lanes only {share} bytes"),
                format!("lower `buffer`, or raise `limits.memory` to {needed}MiB"),
            )
        })
    }

    fn no_routes(&self) -> Option<Problem> {
        let port = self.ports.iter().find(|port| !matches!(port.kind, PortKind::Udp { .. }))?;
        self.peers.iter().all(|peer| peer.settings.routes.is_empty()).then(|| {
            port.place.problem(
                "this port takes packets bound for a peer's `routes`, and there are none",
                "list the networks behind the peer in its `routes`",
            )
        })
    }

    fn unreachable(&self, peer: &Peer) -> Option<Problem> {
        (peer.endpoints.is_empty() && self.root.node("listen").is_none()).then(|| {
            peer.map.place.problem(
                "this node cannot call the peer, and has no fixed port on which to be called",
                "give the peer an `endpoint`, or this node a `listen`",
            )
        })
    }

    fn mute(&self, Peer { settings, map, .. }: &Peer) -> Option<Problem> {
        if settings.allow.is_empty() && self.ports.is_empty() {
            return Some(map.place.problem(
                "every packet from this peer would be dropped: it may send nowhere",
                "list its destinations, as in `allow: [\"10.0.3.2:5683\"]`",
            ));
        }
        (settings.deliver == Deliver::Transparent && settings.routes.is_empty()).then(|| {
            map.place_of("deliver").problem(
                "transparent delivery drops packets from outside the peer's `routes`: it has none",
                "list the devices' networks in `routes`",
            )
        })
    }

    /// Sites may overlap while only sockets deliver; the routes then decide nothing.
    fn shared_routes(&self) -> Vec<Problem> {
        let is_transparent = |peer: &Peer| peer.settings.deliver == Deliver::Transparent;
        if self.ports.is_empty() && !self.peers.iter().any(is_transparent) {
            return Vec::new();
        }
        let (mut owners, mut warnings) = (HashMap::new(), Vec::new());
        for Peer { settings: PeerSettings { name, routes, .. }, map, .. } in self.peers {
            for (route, node) in routes.iter().zip(map.items("routes")) {
                let owner = *owners.entry(route).or_insert(name);
                if owner != name {
                    warnings.push(node.place.problem(
                        format!(
                            "{route} is also a route of `{owner}`; only one peer gets its packets"
                        ),
                        "give each network to one peer",
                    ));
                }
            }
        }
        warnings
    }

    fn no_model(&self, Written { class, map }: &Written) -> Option<Problem> {
        let share = self.limits.model_share(self.peers.len(), self.workers);
        (class.compress == Compress::Best && share.rate == 0).then(|| {
            map.place_of("compress").problem(
                "the limits leave no room for a model for each peer, so `best` acts as `fast`",
                "raise `limits.model_memory` or `limits.model_rate`, or write `compress: fast`",
            )
        })
    }

    fn beyond_mtu(&self, Written { class, map }: &Written) -> Option<Problem> {
        let Policy::Threshold(Thresholds { max_size: Some(size), .. }) = class.policy else {
            return None;
        };
        let capacity = |peer: &Peer| frame_capacity(largest_mtu(peer), peer.is_ipv6_only());
        let most = self.peers.iter().map(capacity).max()?;
        let place = || map.place_within("policy", "max_size");
        if class.compress.is_on() {
            return (size > MAX_MESSAGE).then(|| {
                place().problem(
                    format!("a compressed frame holds at most {MAX_MESSAGE} bytes of records"),
                    format!("write `max_size: {MAX_MESSAGE}`"),
                )
            });
        }
        (size > most).then(|| {
            place().problem(
                format!("the MTU closes a frame at {most} bytes, before it reaches `max_size`"),
                format!("write `max_size: {most}`, or raise the peer's `mtu`"),
            )
        })
    }

    fn beyond_rate(&self, Written { class, map }: &Written) -> Option<Problem> {
        self.peers.iter().find_map(|peer| {
            let (rate, mtu) = (peer.settings.rate.fixed()?, largest_mtu(peer));
            let time_for =
                |bytes: usize| Duration::from_micros((bytes as u64 * 8_000_000).div_ceil(rate));
            let (key, given, needed) = match class.policy {
                // A packet may arrive just as a full frame takes the link.
                Policy::Adaptive { delay_budget } => {
                    ("delay_budget", delay_budget, time_for(mtu.into()))
                }
                Policy::Slot(Slot { interval, size, .. }) => {
                    let headers = usize::from(mtu) - frame_capacity(mtu, peer.is_ipv6_only());
                    ("interval", interval, time_for(size + headers))
                }
                _ => return None,
            };
            (given < needed).then(|| {
                let least =
                    show_duration(Duration::from_millis(needed.as_micros().div_ceil(1000) as u64));
                let (rate, name) = (show_rate(rate), &peer.settings.name);
                map.place_within("policy", key).problem(
                    format!("at {rate} to `{name}`, one full frame takes longer than this `{key}`"),
                    format!("the smallest that can be met is `{key}: {least}`"),
                )
            })
        })
    }
}

fn largest_mtu(peer: &Peer) -> u16 {
    match peer.settings.mtu {
        Mtu::Auto => LARGEST_AUTO_MTU,
        Mtu::Fixed(mtu) => mtu,
    }
}

fn never_matched(Written { class, map }: &Written, earlier: &[Written]) -> Option<Problem> {
    let rule = &class.rule;
    let has_ports = !rule.src_port.is_empty() || !rule.dst_port.is_empty();
    if has_ports && !rule.protocol.is_empty() && !rule.protocol.iter().any(|it| it.has_ports()) {
        let cause = "no packet matches: only UDP and TCP have ports";
        return Some(map.place_of("match").problem(cause, "remove the ports, or the `protocol`"));
    }
    let wider = earlier.iter().find(|earlier| covers(&earlier.class.rule, rule))?;
    Some(map.place_of("name").problem(
        format!("no packet reaches this class: `{}` matches them all first", wider.class.name),
        "put the narrower class first, or narrow the other's `match`",
    ))
}

/// Whether `wide` plainly matches every packet that `narrow` does.
fn covers(wide: &Match, narrow: &Match) -> bool {
    fn all<T>(wide: &[T], narrow: &[T], holds: impl Fn(&T, &T) -> bool) -> bool {
        let is_held = |narrow| wide.iter().any(|wide| holds(wide, narrow));
        wide.is_empty() || (!narrow.is_empty() && narrow.iter().all(is_held))
    }
    let ports = |wide: &RangeInclusive<u16>, narrow: &RangeInclusive<u16>| {
        wide.contains(narrow.start()) && wide.contains(narrow.end())
    };
    all(&wide.dscp, &narrow.dscp, PartialEq::eq)
        && all(&wide.protocol, &narrow.protocol, PartialEq::eq)
        && all(&wide.src, &narrow.src, |wide, narrow| wide.contains(narrow))
        && all(&wide.dst, &narrow.dst, |wide, narrow| wide.contains(narrow))
        && all(&wide.src_port, &narrow.src_port, ports)
        && all(&wide.dst_port, &narrow.dst_port, ports)
        && wide.min_size.unwrap_or(0) <= narrow.min_size.unwrap_or(0)
        && wide.max_size.unwrap_or(usize::MAX) >= narrow.max_size.unwrap_or(usize::MAX)
}

fn unbounded_wait(Written { class, map }: &Written) -> Option<Problem> {
    let remedy = match class.policy {
        Policy::Threshold(Thresholds { max_wait: None, .. }) => "use `mtms`, with a `max_wait`",
        Policy::Count { packets: 2.. } => "use `mt`, with a `max_wait` and `max_packets`",
        Policy::Slot(Slot { fill: Fill::Full, max_wait: None, pad: false, .. }) => {
            "add a `max_wait`"
        }
        _ => return None,
    };
    let cause = "the wait is unbounded: when traffic pauses, packets stay until more arrive";
    Some(map.place_of("policy").problem(cause, format!("to bound it, {remedy}")))
}

fn early_expiry(Written { class, map }: &Written) -> Option<Problem> {
    let wait = match class.policy {
        Policy::Slot(slot) => slot.max_wait.unwrap_or(slot.interval).min(slot.interval),
        other => other.max_wait()?,
    };
    (class.max_age? <= wait).then(|| {
        map.place_of("max_age").problem(
            "packets would expire while the policy is still holding them",
            format!("make `max_age` longer than {}", show_duration(wait)),
        )
    })
}

fn small_buffer(Written { class, map }: &Written) -> Option<Problem> {
    let (key, needed) = match class.policy {
        Policy::Threshold(Thresholds { max_size: Some(size), .. }) => ("max_size", size),
        Policy::Slot(slot) => ("size", slot.size),
        Policy::Count { packets } => ("packets", packets as usize * SMALL_RECORD),
        _ => return None,
    };
    (class.buffer < needed).then(|| {
        map.place_of("buffer").problem(
            format!("`buffer` overflows before the policy's `{key}` is reached"),
            format!("lower `{key}`, or raise `buffer` to at least {}", show_size(needed)),
        )
    })
}
