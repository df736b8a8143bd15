//! Where Sheaf's rules stand among those of other programs.

use ipnet::IpNet;

use super::{Routing, narrowed};
use crate::host::{Action, Route, RouteKind, Rule, Selector};

/// The place for Sheaf's rules of one family.
#[derive(Debug, PartialEq, Eq)]
pub struct Precedence {
    pub priority: u32,
    /// The priority of the next rule of another program, at which a bypass goes on.
    pub next: u32,
    /// Whether a rule that takes Sheaf's packets stays in front, because its priority is 0.
    pub is_outranked: bool,
    /// The sources for which a later rule sends the host's answers out of the interface that was
    /// called. They must bypass Sheaf, since an operator's way in may depend on that.
    pub return_paths: Vec<IpNet>,
}

impl Routing {
    /// Sheaf goes just before the first rule that would take packets for `prefixes` from it.
    pub fn precedence(&self, is_ipv6: bool, prefixes: &[IpNet]) -> Precedence {
        let is_foreign = |rule: &&Rule| rule.selector.is_ipv6() == is_ipv6 && !rule.is_sheafs();
        let rules: Vec<&Rule> = self.rules.iter().filter(is_foreign).collect();
        let applies = |rule: &Rule| {
            !self.is_only_for_own_packets(rule)
                && prefixes.iter().any(|&net| narrowed(net, rule).is_some())
        };
        let takes = |rule: &&&Rule| applies(rule) && self.would_take(rule, prefixes);
        let mut before = rules.iter().find(takes).map_or(Rule::MAIN_PRIORITY, |rule| rule.priority);
        for rule in rules.iter().rev() {
            let jumps_over = matches!(rule.action, Action::Goto(target) if target >= before);
            if rule.priority < before && jumps_over && applies(rule) {
                before = rule.priority;
            }
        }
        let priority = before.saturating_sub(1);
        let later = || rules.iter().filter(move |rule| rule.priority > priority);
        let return_paths = later().filter(|rule| self.is_return_path(rule));
        Precedence {
            priority,
            next: later().next().map_or(Rule::MAIN_PRIORITY, |rule| rule.priority),
            is_outranked: before == 0,
            return_paths: return_paths.map(|rule| rule.selector.from).collect(),
        }
    }

    /// Whether a rule looks up the main table, or one with a route that covers a whole prefix.
    fn would_take(&self, rule: &Rule, prefixes: &[IpNet]) -> bool {
        let covers_one = |route: Route| {
            route.kind == RouteKind::UNICAST && prefixes.iter().any(|net| route.to.contains(net))
        };
        matches!(rule.action, Action::Lookup { .. }) && rule.table == Route::MAIN_TABLE
            || self.routes_of(rule).any(covers_one)
    }

    /// Whether no forwarded packet can match a rule, outside a VRF.
    pub(super) fn is_only_for_own_packets(&self, rule: &Rule) -> bool {
        let Selector { from, ref incoming, needs_socket_or_vrf, is_inverted, .. } = rule.selector;
        let is_own_source = self.local(RouteKind::LOCAL).any(|address| address.to == from);
        !is_inverted && (needs_socket_or_vrf || incoming.as_deref() == Some("lo") || is_own_source)
    }

    /// Whether a rule is for one of the host's addresses, or for the network of one with a default
    /// route out of the same interface.
    fn is_return_path(&self, rule: &Rule) -> bool {
        let Selector { from, is_inverted, .. } = rule.selector;
        let is_answered_from = |address: &Route| {
            let is_its_default =
                |it: Route| it.to.prefix_len() == 0 && it.interface == address.interface;
            address.to == from
                || from.contains(&address.to) && self.routes_of(rule).any(is_its_default)
        };
        !is_inverted && from.prefix_len() > 0 && self.local(RouteKind::LOCAL).any(is_answered_from)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const LOOKUP: Action = Action::Lookup { min_prefix_len: 0 };
    const WAN: u32 = 2;

    fn net(text: &str) -> IpNet {
        text.parse().unwrap()
    }

    fn rule(priority: u32, selector: Selector, action: Action, table: u32) -> Rule {
        Rule { priority, selector, action, table }
    }

    /// A host at 192.0.2.1 whose table 7 has a default route, and whose table 8 has another network.
    fn precedence(rules: &[Rule]) -> Precedence {
        let route = |table, to| Route::own(table, net(to), WAN, 0);
        let address = Route { kind: RouteKind::LOCAL, ..route(Route::LOCAL_TABLE, "192.0.2.1/32") };
        let routes = vec![address, route(7, "0.0.0.0/0"), route(8, "100.64.0.0/10")];
        let main = rule(Rule::MAIN_PRIORITY, Selector::all(false), LOOKUP, Route::MAIN_TABLE);
        Routing { routes, rules: [rules, &[main]].concat() }
            .precedence(false, &[net("10.0.3.0/24")])
    }

    #[test]
    fn sheaf_goes_before_exactly_the_rules_that_would_take_forwarded_packets() {
        let all = || Selector::all(false);
        let from = |text| Selector { from: net(text), ..all() };
        let (ahead, behind) = (99, Rule::MAIN_PRIORITY - 1);
        for (selector, action, table, expected) in [
            (all(), LOOKUP, 7, ahead),
            (all(), LOOKUP, 8, behind),
            (all(), Action::Lookup { min_prefix_len: 1 }, 7, behind),
            (all(), Action::Lookup { min_prefix_len: 1 }, Route::MAIN_TABLE, ahead),
            (all(), Action::Goto(Rule::MAIN_PRIORITY), 0, ahead),
            (all(), Action::Goto(200), 0, behind),
            (Selector { to: net("10.0.4.0/24"), ..all() }, LOOKUP, 7, behind),
            (Selector { to: net("10.0.3.7/32"), ..all() }, LOOKUP, 7, behind),
            (Selector { needs_socket_or_vrf: true, ..all() }, LOOKUP, 7, behind),
            (Selector::own(false), LOOKUP, 7, behind),
            (Selector { is_inverted: true, ..Selector::own(false) }, LOOKUP, 7, ahead),
            (from("192.0.2.1/32"), LOOKUP, Route::MAIN_TABLE, behind),
            (from("192.0.2.0/24"), LOOKUP, 7, ahead),
        ] {
            let rule = rule(100, selector, action, table);
            assert_eq!(precedence(std::slice::from_ref(&rule)).priority, expected, "{rule:?}");
        }
    }

    #[test]
    fn the_return_paths_that_sheaf_goes_before_are_bypassed() {
        let from = |priority, text| {
            rule(priority, Selector { from: net(text), ..Selector::all(false) }, LOOKUP, 7)
        };
        let found = precedence(&[
            from(50, "10.0.1.0/24"),
            from(60, "192.0.2.0/24"),
            from(70, "192.0.2.1/32"),
        ]);
        assert_eq!(
            (found.next, found.return_paths),
            (50, vec![net("192.0.2.0/24"), net("192.0.2.1/32")])
        );
    }

    #[test]
    fn behind_a_rule_with_priority_0_a_bypass_still_has_a_rule_to_go_to() {
        let found = precedence(&[rule(0, Selector::all(false), LOOKUP, 7)]);
        assert_eq!(
            (found.priority, found.next, found.is_outranked),
            (0, Rule::MAIN_PRIORITY, true)
        );
    }
}
