//! The host's routes and rules at one moment, and which of them compete with the peers' routes.

mod precedence;

use std::io;
use std::net::{IpAddr, Ipv4Addr};

use ipnet::IpNet;

use super::netlink::Netlink;
use super::prefixes::Ranges;
use super::rules::SHEAF_TABLES;
use super::{Action, Feature, Route, RouteKind, Rule, Selector};
pub use precedence::Precedence;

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
                let action = Action::Lookup { min_prefix_len: 0 };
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
    /// Another daemon's routes are given whole, and those into `own_devices` are left out.
    pub fn competing(&self, own_devices: &[u32]) -> Vec<Route> {
        // The rule with priority 0 comes before any of Sheaf's, and finds the host's own addresses.
        let is_ahead = |rule: &Rule| rule.priority == 0 && rule.table == Route::LOCAL_TABLE;
        let rules =
            self.rules.iter().filter(|it| !is_ahead(it) && !self.is_only_for_own_packets(it));
        let routes = rules.flat_map(|rule| self.routes_of(rule));
        let whole = |route: Route| match SHEAF_TABLES.contains(&route.table) {
            true => Route { to: route.cut_from(), ..route },
            false => route,
        };
        let routes = routes.filter(|route| !own_devices.contains(&route.interface));
        // What another program puts into Sheaf's table is removed, and must not compete meanwhile.
        let is_stray =
            |it: &Route| SHEAF_TABLES.contains(&it.table) && it.protocol != Route::OWN_PROTOCOL;
        routes.filter(|route| !is_stray(route)).map(whole).collect()
    }

    fn routes_of(&self, rule: &Rule) -> impl Iterator<Item = Route> {
        self.routes.iter().filter_map(move |route| {
            let Action::Lookup { min_prefix_len } = rule.action else { return None };
            let is_found = route.table == rule.table
                && route.to.prefix_len() >= min_prefix_len
                && ![RouteKind::THROW, RouteKind::BROADCAST, RouteKind::MULTICAST]
                    .contains(&route.kind);
            is_found.then(|| Some(Route { to: narrowed(route.to, rule)?, ..*route }))?
        })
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
