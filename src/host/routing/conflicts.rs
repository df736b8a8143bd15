//! The rules of other programs that would take Sheaf's packets.
//!
//! Sheaf puts a copy of each in front of it, which looks up Sheaf's table. The order of the host's
//! rules is not otherwise touched, so prohibitions and return paths go on working.

use ipnet::IpNet;

use super::{Routing, narrowed};
use crate::host::{Action, Route, RouteKind, Rule, Selector};

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Conflict {
    pub priority: u32,
    pub selector: Selector,
    /// Whether Sheaf takes back the host's own packets too. A rule that picks some of those is most
    /// likely there to answer out of the interface that was called, which is an operator's way in.
    pub includes_own_packets: bool,
    /// The frames of a VPN, if the rule keeps one mark out of its table as wg-quick's does, or
    /// sends one mark to the main table as Tailscale's does.
    pub vpn_frames: Option<Selector>,
}

impl Routing {
    /// The rules that would take packets for `prefixes`, in order.
    pub fn conflicts(&self, is_ipv6: bool, prefixes: &[IpNet]) -> Vec<Conflict> {
        let mut conflicts: Vec<Conflict> = Vec::new();
        // From the end, since a `goto` conflicts if its target does.
        for rule in self.reached_rules(is_ipv6).iter().rev().filter(|rule| !rule.is_sheafs()) {
            let includes_own_packets = match rule.action {
                _ if prefixes.iter().all(|&net| narrowed(net, rule).is_none()) => continue,
                Action::Lookup { min_prefix_len }
                    if rule.table == Route::MAIN_TABLE
                        && (min_prefix_len == 0 || self.covers_any(rule, prefixes)) =>
                {
                    true
                }
                Action::Goto(target) => match conflicts.iter().rfind(|it| it.priority == target) {
                    Some(target) => target.includes_own_packets,
                    None => continue,
                },
                _ if self.is_only_for_own_packets(rule) || !self.covers_any(rule, prefixes) => {
                    continue;
                }
                // A multi-WAN manager marks every packet, so the host's own are taken back too. But
                // a peer's default route would then take the marked replies to outside callers.
                _ if rule.selector.is_by_mark_alone()
                    && prefixes.iter().all(|net| net.prefix_len() > 0) =>
                {
                    true
                }
                _ => rule.selector.is_general(),
            };
            let (priority, selector) = (rule.priority, rule.selector.clone());
            let is_for_vpn = selector.is_inverted || rule.table == Route::MAIN_TABLE;
            let vpn_frames = (is_for_vpn && selector.is_by_mark_alone())
                .then(|| Selector { is_inverted: false, ..selector.clone() });
            conflicts.push(Conflict { priority, selector, includes_own_packets, vpn_frames });
        }
        conflicts.reverse();
        conflicts
    }

    /// Whether a rule finds a route that covers the whole of one of `prefixes`.
    pub(super) fn covers_any(&self, rule: &Rule, prefixes: &[IpNet]) -> bool {
        let covers = |route: &Route| prefixes.iter().any(|net| route.to.contains(net));
        self.routes_of(rule).any(|route| route.kind == RouteKind::UNICAST && covers(&route))
    }

    /// Whether no forwarded packet can match a rule, outside a VRF.
    pub(super) fn is_only_for_own_packets(&self, rule: &Rule) -> bool {
        let selector = &rule.selector;
        let is_own_source = self.local(RouteKind::LOCAL).any(|address| address.to == selector.from);
        !selector.is_inverted && (selector.needs_socket_or_vrf() || is_own_source)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOKUP: Action = Action::Lookup { min_prefix_len: 0 };
    const NO_DEFAULT: Action = Action::Lookup { min_prefix_len: 1 };

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    /// A host at 192.0.2.1 with one more rule. Table 7 has a default route, and tables 7 and 8 each
    /// have a route inside 10.0.3.0/24.
    fn host_with(selector: Selector, action: Action, table: u32) -> Routing {
        let route =
            |table, to| Route { protocol: libc::RTPROT_STATIC, ..Route::own(table, net(to), 2, 0) };
        let address = Route { kind: RouteKind::LOCAL, ..route(Route::LOCAL_TABLE, "192.0.2.1/32") };
        let defaults = [route(7, "0.0.0.0/0"), route(Route::MAIN_TABLE, "0.0.0.0/0")];
        let routes = [address, route(7, "10.0.3.7/32"), route(8, "10.0.3.8/32")];
        let rules = vec![Rule { priority: 100, selector, action, table }, Rule::main(false)];
        Routing { routes: [&routes[..], &defaults].concat(), rules }
    }

    fn all() -> Selector {
        Selector::all(false)
    }

    fn from(text: &str) -> Selector {
        Selector { from: net(text), ..all() }
    }

    #[test]
    fn sheaf_takes_back_the_packets_of_exactly_the_rules_that_would_take_its_own() {
        let marked = || Selector { mark: Some((7, u32::MAX)), ..all() };
        let not_to = |text| Selector { to: net(text), is_inverted: true, ..all() };
        let (both, forwarded, none) = (Some(true), Some(false), None);
        for (selector, action, table, prefix, expected) in [
            (all(), LOOKUP, 7, "10.0.3.0/24", both),
            (all(), LOOKUP, 8, "10.0.3.0/24", none),
            (all(), NO_DEFAULT, 7, "10.0.3.0/24", none),
            (all(), NO_DEFAULT, Route::MAIN_TABLE, "10.0.3.0/24", none),
            (not_to("10.0.4.0/24"), LOOKUP, 7, "10.0.3.0/24", both),
            (not_to("10.0.0.0/16"), LOOKUP, 7, "10.0.3.0/24", none),
            (all(), Action::Goto(Rule::MAIN_PRIORITY), 0, "10.0.3.0/24", both),
            (all(), Action::Goto(200), 0, "10.0.3.0/24", none),
            (Selector { to: net("10.0.4.0/24"), ..all() }, LOOKUP, 7, "10.0.3.0/24", none),
            (Selector { to: net("10.0.3.9/32"), ..all() }, LOOKUP, 7, "10.0.3.0/24", none),
            (Selector::own(false), LOOKUP, 7, "10.0.3.0/24", none),
            (from("192.0.2.1/32"), LOOKUP, 7, "10.0.3.0/24", none),
            (from("192.0.2.0/24"), LOOKUP, 7, "10.0.3.0/24", forwarded),
            (marked(), LOOKUP, 7, "10.0.3.0/24", both),
            (marked(), LOOKUP, 7, "0.0.0.0/0", forwarded),
            (Selector { is_inverted: true, ..marked() }, LOOKUP, 7, "0.0.0.0/0", both),
        ] {
            let host = host_with(selector, action, table);
            let conflicts = host.conflicts(false, &[net(prefix)]);
            let found =
                conflicts.iter().find(|it| it.priority == 100).map(|it| it.includes_own_packets);
            assert_eq!(found, expected, "{:?} beside {prefix}", host.rules[0]);
            assert_eq!(conflicts.last().unwrap().priority, Rule::MAIN_PRIORITY);
        }
    }

    #[test]
    fn the_frames_of_a_vpn_are_known_by_either_kind_of_rule() {
        let marked = Selector { mark: Some((7, u32::MAX)), ..all() };
        let unmarked = Selector { is_inverted: true, ..marked.clone() };
        for (selector, table, is_vpn) in
            [(&unmarked, 7, true), (&marked, Route::MAIN_TABLE, true), (&marked, 7, false)]
        {
            let host = host_with(selector.clone(), LOOKUP, table);
            let found = host.conflicts(false, &[net("0.0.0.0/0")]).remove(0).vpn_frames;
            assert_eq!(found, is_vpn.then(|| marked.clone()));
        }
    }

    #[test]
    fn a_table_that_takes_a_part_of_a_route_for_some_sources_is_noticed() {
        let found = |table| {
            let host = host_with(from("10.0.9.0/24"), LOOKUP, table);
            host.routed_for_some_sources(&[net("10.0.3.0/24")])
        };
        assert_eq!([found(8), found(7)], [vec![net("10.0.3.8/32")], vec![]]);
    }

    #[test]
    fn a_table_competes_only_if_sheaf_would_otherwise_take_its_packets() {
        let to_one = Selector { to: net("10.0.3.9/32"), ..all() };
        for (selector, table, expected) in [
            (all(), 8, vec![net("10.0.3.8/32")]),
            (to_one.clone(), 7, vec![net("10.0.3.9/32")]),
            (from("10.0.9.0/24"), 7, vec![net("10.0.3.7/32")]),
            (from("10.0.9.0/24"), 8, vec![]),
            (Selector { from: net("10.0.9.0/24"), ..to_one.clone() }, 7, vec![]),
            (Selector { to_port: Some(443), ..to_one }, Route::MAIN_TABLE, vec![]),
        ] {
            let host = host_with(selector, LOOKUP, table);
            let competing =
                host.competing(&[net("10.0.3.0/24")], &[], &[]).into_iter().map(|it| it.to);
            let inside: Vec<IpNet> = competing.filter(|net| net.prefix_len() > 24).collect();
            assert_eq!(inside, expected, "{:?}", host.rules[0]);
        }
    }
}
