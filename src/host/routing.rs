//! The host's routes and rules at one moment, and which of them compete with the peers' routes.

use std::io;
use std::net::{IpAddr, Ipv4Addr};
use std::ops::Range;

use ipnet::IpNet;

use super::netlink::Netlink;
use super::prefixes::Ranges;
use super::{Action, Feature, Route, RouteKind, Rule, Selector};

/// The tables of `tun` ports, this daemon's and any other's.
const SHEAF_TABLES: Range<u32> = 74_200_000..74_300_000;

/// The table of the `tun` port with this name. It is the same at every start, so a daemon finds
/// what a killed one has left.
pub fn table_for(device: &str) -> u32 {
    let fnv = |hash: u32, byte: u8| (hash ^ u32::from(byte)).wrapping_mul(0x0100_0193);
    SHEAF_TABLES.start + device.bytes().fold(0x811c_9dc5, fnv) % SHEAF_TABLES.len() as u32
}

pub struct Routing {
    pub routes: Vec<Route>,
    /// In the order in which each family tries them.
    pub rules: Vec<Rule>,
}

impl Routing {
    /// Leaves out the routes that cannot matter to `prefixes`, of which a router may have a million.
    pub fn read(prefixes: &[IpNet]) -> io::Result<Self> {
        let (netlink, addresses) = (Netlink::open(libc::NETLINK_ROUTE)?, Ranges::of(prefixes));
        let routes = Route::all(&netlink, |route| {
            addresses.overlaps(route.to)
                || route.table == Route::LOCAL_TABLE
                || route.protocol == Route::OWN_PROTOCOL
                || SHEAF_TABLES.contains(&route.table)
        })?;
        let mut rules = Vec::new();
        for is_ipv6 in [false, true] {
            if Feature::policy_routing(is_ipv6).probe() {
                rules.extend(Rule::all(&netlink, is_ipv6)?);
            } else {
                let (selector, table) = (Selector::all(is_ipv6), Route::MAIN_TABLE);
                let action = Action::Lookup { least_prefix: 0 };
                rules.push(Rule { priority: Rule::MAIN_PRIORITY, selector, action, table });
            }
        }
        Ok(Self { routes, rules })
    }

    /// The addresses at which the host itself is reached.
    pub fn own_addresses(&self) -> Vec<IpNet> {
        let local = self.local(RouteKind::LOCAL).chain(self.local(RouteKind::ANYCAST));
        local.map(|route| route.to).collect()
    }

    /// Whether a packet to `address` goes to all hosts of a network.
    pub fn is_broadcast(&self, address: IpAddr) -> bool {
        address == Ipv4Addr::BROADCAST
            || self.local(RouteKind::BROADCAST).any(|route| route.to.contains(&address))
    }

    fn local(&self, kind: RouteKind) -> impl Iterator<Item = &Route> {
        self.routes.iter().filter(move |it| it.table == Route::LOCAL_TABLE && it.kind == kind)
    }

    /// The routes by which the host may forward a packet, each narrowed to what its rule selects.
    /// Those of `own_table`, and those into `own_devices`, are left out.
    pub fn competing(&self, own_table: Option<u32>, own_devices: &[u32]) -> Vec<Route> {
        // The rule with priority 0 comes before any of Sheaf's, and finds the host's own addresses.
        let is_ahead = |rule: &Rule| rule.priority == 0 && rule.table == Route::LOCAL_TABLE;
        let rules = self.rules.iter().filter(|rule| {
            Some(rule.table) != own_table && !is_ahead(rule) && !self.is_for_own_packets(rule)
        });
        let routes = rules.flat_map(|rule| self.routes_of(rule));
        routes.filter(|route| !own_devices.contains(&route.interface)).collect()
    }

    /// The first rule that Sheaf's must come before: one that looks up the main table, or that
    /// would take one of `prefixes` by a route that is no more specific.
    pub fn first_rival(&self, is_ipv6: bool, prefixes: &[IpNet]) -> Option<&Rule> {
        let covers_one = |route: Route| {
            route.kind == RouteKind::UNICAST && prefixes.iter().any(|net| route.to.contains(net))
        };
        let is_rival = |rule: &&Rule| match rule.action {
            Action::Lookup { .. } if rule.table == Route::MAIN_TABLE => {
                prefixes.iter().any(|&net| narrowed(net, rule).is_some())
            }
            _ => !self.is_for_own_packets(rule) && self.routes_of(rule).any(covers_one),
        };
        self.other_programs_rules(is_ipv6).find(is_rival)
    }

    /// The rules of one family that no Sheaf daemon made.
    fn other_programs_rules(&self, is_ipv6: bool) -> impl Iterator<Item = &Rule> {
        self.rules
            .iter()
            .filter(move |rule| rule.selector.is_ipv6() == is_ipv6 && !rule.is_sheafs())
    }

    fn routes_of(&self, rule: &Rule) -> impl Iterator<Item = Route> {
        self.routes.iter().filter_map(move |route| {
            let Action::Lookup { least_prefix } = rule.action else { return None };
            let is_found = route.table == rule.table
                && route.to.prefix_len() >= least_prefix
                && ![RouteKind::THROW, RouteKind::BROADCAST, RouteKind::MULTICAST]
                    .contains(&route.kind);
            is_found.then(|| Some(Route { to: narrowed(route.to, rule)?, ..*route }))?
        })
    }

    /// Whether a rule only steers the host's own packets. The usual one sends answers out of the
    /// interface that was called, and an operator's way in may depend on it.
    fn is_for_own_packets(&self, rule: &Rule) -> bool {
        let Selector { from, ref incoming, picks_sockets, is_inverted, .. } = rule.selector;
        let is_answered_from = |address: &Route| {
            let is_its_default =
                |it: Route| it.to.prefix_len() == 0 && it.interface == address.interface;
            address.to == from
                || from.contains(&address.to) && self.routes_of(rule).any(is_its_default)
        };
        let picks_own_source =
            from.prefix_len() > 0 && self.local(RouteKind::LOCAL).any(is_answered_from);
        !is_inverted && (picks_sockets || incoming.as_deref() == Some("lo") || picks_own_source)
    }
}

impl Rule {
    /// That of the kernel's own rule for the main table.
    pub const MAIN_PRIORITY: u32 = 32766;

    pub fn is_sheafs(&self) -> bool {
        SHEAF_TABLES.contains(&self.table)
    }
}

/// The part of `net` to which a rule applies.
fn narrowed(net: IpNet, rule: &Rule) -> Option<IpNet> {
    let to = rule.selector.to;
    if rule.selector.is_inverted {
        return (to.addr().is_ipv4() == net.addr().is_ipv4()).then_some(net);
    }
    [(to, net), (net, to)]
        .into_iter()
        .find_map(|(wide, narrow)| wide.contains(&narrow).then_some(narrow))
}
