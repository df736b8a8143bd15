//! The host's routes and rules at one moment, and which of them compete with the peers' routes.

mod conflicts;

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::netlink::Netlink;
use super::prefixes::Ranges;
use super::rules::SHEAF_TABLES;
use super::{Action, Feature, Interface, Route, RouteKind, Rule, Selector};
pub use conflicts::Conflict;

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

    /// The host's addresses on the interfaces that are `wanted`.
    pub fn addresses_on(&self, wanted: impl Fn(u32) -> bool) -> Vec<IpNet> {
        self.local(RouteKind::LOCAL).filter(|it| wanted(it.interface)).map(|it| it.to).collect()
    }

    /// The host's routes from which Sheaf's `prefixes` could take packets, each narrowed to the
    /// destinations of its rule. Another daemon's are given whole, and those into `own_devices` are
    /// left out.
    pub fn competing(
        &self,
        prefixes: &[IpNet],
        own_devices: &[u32],
        captured: &[&Interface],
    ) -> Vec<Route> {
        let competes = |rule: &&Rule| match rule.table {
            // With priority 0 it comes before any rule of Sheaf's.
            Route::LOCAL_TABLE if rule.priority == 0 => false,
            Route::MAIN_TABLE => rule.selector == Selector::all(rule.selector.is_ipv6()),
            _ if self.is_only_for_own_packets(rule) => false,
            // The kernel tries any other rule before Sheaf's, but only after a capture port.
            _ => {
                rule.selector.is_general()
                    || self.covers_any(rule, prefixes)
                    || captured.iter().any(|interface| self.is_for_devices_on(interface, rule))
            }
        };
        let rules = [self.reached_rules(false), self.reached_rules(true)].concat();
        let routes = rules.iter().filter(competes).flat_map(|rule| self.routes_of(rule));
        let as_it_counts = |route: Route| match SHEAF_TABLES.contains(&route.table) {
            // What another program puts into such a table is about to be removed.
            true => (route.protocol == Route::OWN_PROTOCOL)
                .then(|| Route { to: route.cut_from(), ..route }),
            false => Some(route),
        };
        routes
            .filter(|route| !own_devices.contains(&route.interface))
            .filter_map(as_it_counts)
            .collect()
    }

    /// The destinations that some forwarded packets reach by a table that neither competes nor
    /// conflicts with `prefixes`, because it is for few sources and holds no prefix whole.
    pub fn routed_for_some_sources(&self, prefixes: &[IpNet]) -> Vec<IpNet> {
        let is_left_alone = |rule: &&Rule| {
            !(rule.is_sheafs()
                || rule.table == Route::MAIN_TABLE
                || rule.selector.is_general()
                || self.is_only_for_own_packets(rule)
                || self.covers_any(rule, prefixes))
        };
        let rules = [self.reached_rules(false), self.reached_rules(true)].concat();
        let routes = rules.iter().filter(is_left_alone).flat_map(|rule| self.routes_of(rule));
        routes.filter(|route| route.kind == RouteKind::UNICAST).map(|route| route.to).collect()
    }

    /// Whether a rule picks packets by nothing but this interface or its network, and their destination.
    fn is_for_devices_on(&self, interface: &Interface, rule: &Rule) -> bool {
        let Selector { from, to, ref incoming, .. } = rule.selector;
        let incoming = incoming.clone().filter(|name| *name == interface.name);
        rule.selector == Selector { from, to, incoming, ..Selector::all(to.addr().is_ipv6()) }
            && (from.prefix_len() == 0
                || self
                    .addresses_on(|index| index == interface.index)
                    .iter()
                    .any(|it| from.contains(it)))
    }

    /// One family's rules up to and including `from all lookup main`, which is assumed if missing.
    /// Later rules do not matter, since a route in the main table would beat them too.
    fn reached_rules(&self, is_ipv6: bool) -> Vec<Rule> {
        let main = Rule::main(is_ipv6);
        let mut rules: Vec<Rule> =
            self.rules.iter().filter(|it| it.selector.is_ipv6() == is_ipv6).cloned().collect();
        match rules.iter().position(|rule| Rule { priority: main.priority, ..rule.clone() } == main)
        {
            Some(at) => rules.truncate(at + 1),
            None => {
                rules.retain(|rule| rule.priority < main.priority);
                rules.push(main);
            }
        }
        rules
    }

    fn routes_of(&self, rule: &Rule) -> impl Iterator<Item = Route> {
        self.routes.iter().filter_map(move |route| {
            let Action::Lookup { min_prefix_len } = rule.action else { return None };
            let is_found = route.table == rule.table
                && route.to.prefix_len() >= min_prefix_len
                && ![RouteKind::THROW, RouteKind::BROADCAST, RouteKind::MULTICAST]
                    .contains(&route.kind);
            narrowed(route.to, rule).filter(|_| is_found).map(|to| Route { to, ..*route })
        })
    }
}

/// The part of `net` to which a rule applies.
fn narrowed(net: IpNet, rule: &Rule) -> Option<IpNet> {
    let to = rule.selector.to;
    if rule.selector.is_inverted {
        let not_to = Selector { to, is_inverted: true, ..Selector::all(to.addr().is_ipv6()) };
        let is_excluded = rule.selector == not_to && to.contains(&net);
        return (to.addr().is_ipv4() == net.addr().is_ipv4() && !is_excluded).then_some(net);
    }
    [(to, net), (net, to)]
        .into_iter()
        .find_map(|(wide, narrow)| wide.contains(&narrow).then_some(narrow))
}
