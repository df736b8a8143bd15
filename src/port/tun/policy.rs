//! The routes and rules that lead packets into a `tun` port.
//!
//! ```text
//! 32765: fwmark MARK goto 32766           the uplink's frames
//! 32765: iif lo to ENDPOINT goto 32766    the host's own packets to a peer or a name server
//! 32765: lookup TABLE                     the peers' routes, cut around the host's
//! 32766: lookup main
//! ```
//!
//! The same stands in front of every other rule that would take these packets.
//!
//! `throw` routes would be shorter than the pieces. But some of the kernel's IPv6 lookups take one
//! for a refusal, and other programs could then not add their routes.
//!
//! Routes go with their device. The rules that SIGKILL leaves only look into an empty table.

use std::collections::{BTreeMap, BTreeSet};

use ipnet::IpNet;

use crate::host::prefixes::without;
use crate::host::{Action, Claim, Conflict, MARK, Route, Routing, Rule, Selector, UplinkNeeds};

/// What the policy of one address family is made from.
pub struct Inputs<'a> {
    pub table: u32,
    /// Each of the peers' routes in this family, with the index of its worker's device.
    pub routes: BTreeMap<IpNet, u32>,
    pub is_ipv6: bool,
    pub claim: &'a Claim,
    pub needs: &'a UplinkNeeds,
    pub routing: &'a Routing,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Policy {
    /// The peers' routes, whole.
    pub prefixes: Vec<IpNet>,
    pub routes: BTreeSet<Route>,
    /// In order.
    pub rules: Vec<Rule>,
    /// Whether a rule of another program comes first all the same.
    pub is_outranked: bool,
}

impl Inputs<'_> {
    pub fn in_own_table(&self, can_select_ports: impl FnOnce() -> bool) -> Policy {
        if self.routes.is_empty() {
            return Policy::default();
        }
        let prefixes: Vec<IpNet> = self.routes.keys().copied().collect();
        let conflicts = self.routing.conflicts(self.is_ipv6, &prefixes);
        let mut bypasses = self.bypasses(can_select_ports);
        if prefixes.iter().any(|net| net.prefix_len() == 0) {
            // If each tunnel took the other's frames, neither would work.
            bypasses.extend(conflicts.iter().filter_map(|it| it.vpn_frames.clone()));
        }
        let groups = conflicts.chunk_by(|a, b| a.priority.max(1) == b.priority.max(1));
        Policy {
            routes: self.pieces(self.table, |net| self.exceptions_in(net).collect()),
            rules: groups.flat_map(|group| self.rules_before(group, &bypasses)).collect(),
            is_outranked: conflicts.iter().any(|conflict| conflict.priority == 0),
            prefixes,
        }
    }

    /// Sheaf's rules in front of conflicting ones of one priority.
    fn rules_before(&self, conflicts: &[Conflict], bypasses: &[Selector]) -> Vec<Rule> {
        let priority = conflicts[0].priority.saturating_sub(1);
        let is_later = |it: &&Rule| it.selector.is_ipv6() == self.is_ipv6 && it.priority > priority;
        let next = self.routing.rules.iter().filter(|it| !it.is_sheafs()).find(is_later);
        let next = next.map_or(Rule::MAIN_PRIORITY, |rule| rule.priority);
        let rule = |selector: &Selector, action| Rule {
            priority,
            selector: selector.clone(),
            action,
            table: self.table,
        };
        let skip = |selector: &Selector| rule(selector, Action::Goto(next));
        let look_up =
            |conflict: &Conflict| rule(&conflict.selector, Action::Lookup { min_prefix_len: 0 });

        let (for_all, for_forwarded): (Vec<_>, Vec<_>) =
            conflicts.iter().partition(|it| it.includes_own_packets);
        let mut rules: Vec<Rule> = bypasses.iter().map(skip).collect();
        rules.extend(for_all.into_iter().map(look_up));
        rules.extend((!for_forwarded.is_empty()).then(|| skip(&Selector::own(self.is_ipv6))));
        rules.extend(for_forwarded.into_iter().map(look_up));
        rules
    }

    /// The packets of the uplink, which must not look into Sheaf's table.
    fn bypasses(&self, can_select_ports: impl FnOnce() -> bool) -> Vec<Selector> {
        let (all, own) = (Selector::all(self.is_ipv6), Selector::own(self.is_ipv6));
        let mut bypasses = vec![Selector { mark: Some((MARK, MARK)), ..all.clone() }];
        // The mark would do for frames that leave, but reverse-path filtering does not see it.
        bypasses.extend(self.needed_addresses().map(|to| Selector { to, ..own.clone() }));
        let mut resolvers: Vec<Selector> = Vec::new();
        let own_addresses = self.routing.own_addresses();
        for &resolver in &self.needs.resolvers {
            // The host's own resolver may ask from any of the host's addresses.
            let is_own =
                resolver.is_loopback() || own_addresses.iter().any(|it| it.contains(&resolver));
            if is_own && !resolvers.contains(&own) {
                resolvers.push(own.clone());
            } else if !is_own && resolver.is_ipv6() == self.is_ipv6 {
                resolvers.push(Selector { from: resolver.into(), ..all.clone() });
            }
        }
        if !resolvers.is_empty() && can_select_ports() {
            for port in UplinkNeeds::DNS_PORTS {
                let queries = |it: &Selector| Selector { to_port: Some(port), ..it.clone() };
                bypasses.extend(resolvers.iter().map(queries));
            }
            // This one lets nothing more pass. But the kernel's reverse-path check reads ports only
            // if some rule without `iif lo` has one, and would otherwise drop the answers.
            bypasses
                .push(Selector { to_port: Some(UplinkNeeds::DNS_PORTS[0]), ..bypasses[0].clone() });
        }
        bypasses
    }

    pub fn needed_addresses(&self) -> impl Iterator<Item = IpNet> {
        let in_family = self.needs.addresses.iter().filter(|it| it.is_ipv6() == self.is_ipv6);
        in_family.filter(|&&it| self.claim.destinations.contains(it)).map(|&it| it.into())
    }

    /// For a kernel without policy routing. A route that holds an address which the uplink needs is
    /// cut into pieces around that, and around all longer routes, which the pieces would beat.
    pub fn in_main_table(&self) -> Policy {
        let needed: Vec<IpNet> = self.needed_addresses().collect();
        let holes = |net: IpNet| {
            let mut holes: Vec<IpNet> =
                needed.iter().copied().filter(|it| net.contains(it)).collect();
            if !holes.is_empty() {
                holes.extend(self.exceptions_in(net));
                holes.extend(self.routes.keys().filter(|&it| *it != net && net.contains(it)));
            }
            holes
        };
        let (prefixes, routes) =
            (self.routes.keys().copied().collect(), self.pieces(Route::MAIN_TABLE, holes));
        Policy { prefixes, routes, ..Policy::default() }
    }

    fn exceptions_in(&self, net: IpNet) -> impl Iterator<Item = IpNet> {
        self.claim.exceptions.range(net..).copied().take_while(move |it| net.contains(it))
    }

    /// The routes for `table` that cover each of the peers' routes, apart from its `holes`.
    fn pieces(&self, table: u32, holes: impl Fn(IpNet) -> Vec<IpNet>) -> BTreeSet<Route> {
        let mut routes: Vec<_> = self.routes.iter().collect();
        // Two routes can yield the same piece, and the longer must win.
        routes.sort_by_key(|(net, _)| net.prefix_len());
        let mut pieces = BTreeMap::new();
        for (&net, &device) in routes {
            pieces.extend(
                without(net, &holes(net))
                    .into_iter()
                    .map(|piece| (piece, Route::own(table, piece, device, net.prefix_len()))),
            );
        }
        pieces.into_values().collect()
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;
    use crate::host::prefixes::samples::{address, nets, seeded};

    proptest! {
        #![proptest_config(seeded())]
        #[test]
        fn either_table_gives_each_worker_its_claimed_destinations(
            peers in nets(false),
            hosts in nets(false),
            endpoint: u8,
        ) {
            let (claim, endpoint) = (Claim::new(&peers, &hosts, &[]), address(false, endpoint));
            let needs = UplinkNeeds { addresses: [endpoint].into(), ..UplinkNeeds::default() };
            let routing = Routing { routes: Vec::new(), rules: Vec::new() };
            let routes: BTreeMap<IpNet, u32> = peers.iter().copied().zip(1..).collect();
            let (claim, needs, routing) = (&claim, &needs, &routing);
            let inputs = Inputs { table: 0, routes, is_ipv6: false, claim, needs, routing };
            let entries = |policy: Policy| policy.routes.into_iter().map(|it| (it.to, it.interface));
            let own: Vec<_> = entries(inputs.in_own_table(|| true)).collect();
            let main = hosts.iter().map(|&net| (net, 0)).chain(entries(inputs.in_main_table()));
            let (main, peers): (Vec<_>, Vec<_>) = (main.collect(), inputs.routes.into_iter().collect());
            for probe in (0..=255).map(|last| address(false, last)) {
                // Of equal routes the last wins, as Sheaf's does in the kernel.
                let device = |table: &[(IpNet, u32)]| {
                    let matching = table.iter().filter(|(net, _)| net.contains(&probe));
                    matching.max_by_key(|(net, _)| net.prefix_len()).map_or(0, |&(_, device)| device)
                };
                let expected = if claim.destinations.contains(probe) { device(&peers) } else { 0 };
                prop_assert_eq!(device(&own), expected);
                prop_assert_eq!(device(&main), if probe == endpoint { 0 } else { expected });
            }
        }
    }
}
