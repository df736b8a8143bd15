//! Keeping the kernel's routes and rules as the [`Policy`] wants them, whatever other programs do.

use std::collections::{BTreeMap, BTreeSet};
use std::io;

use ipnet::IpNet;

use super::announce;
use super::policy::{Inputs, Policy};
use crate::host::netlink::{Change, Netlink};
use crate::host::{self, Action, Feature, Route, Routing, Rule};
use crate::port::abridged;
use crate::port::throttle::Throttle;
use crate::port::{Refusal, Steering};

pub struct RouteTable {
    pub(super) number: u32,
    /// That of the port's first device.
    name: String,
    /// What was last applied, for IPv4 and IPv6.
    applied: [Policy; 2],
    repairs: Throttle,
    /// Whether another program's change may have let packets bypass the port. The reader clears it.
    pub(super) was_disturbed: bool,
}

impl RouteTable {
    pub fn new(name: &str) -> Self {
        let (applied, repairs) = Default::default();
        Self {
            number: host::table_for(name),
            name: name.to_owned(),
            applied,
            repairs,
            was_disturbed: false,
        }
    }

    /// Routes each worker's prefixes into that worker's device.
    pub fn apply(&mut self, steering: &Steering, devices: &[u32]) -> Result<(), Refusal> {
        let Steering { claim, needs, routing, .. } = steering;
        for is_ipv6 in [false, true] {
            let routes = routes_of_family(steering.routes, devices, is_ipv6);
            let inputs = Inputs { table: self.number, routes, is_ipv6, claim, needs, routing };
            let wanted =
                match inputs.routes.is_empty() || Feature::policy_routing(is_ipv6).is_present() {
                    true => inputs.in_own_table(|| Feature::PortRules.is_present()),
                    false => inputs.in_main_table(),
                };
            let present = self.present(routing, devices, is_ipv6);
            if let Some(what) = self.disturbance(&present, &wanted, is_ipv6) {
                self.repairs.warn(format_args!(
                    "{what}, so packets for {} may have left unencrypted: taking them back",
                    self.name
                ));
                self.was_disturbed = true;
            }
            if let Err(error) = converge(&present, &wanted, routing) {
                // What is missing from now on is not another program's doing.
                self.applied[usize::from(is_ipv6)] = Policy::default();
                return Err(self.refusal(&error, is_ipv6));
            }
            announce::changes(&self.name, &inputs, &self.applied[usize::from(is_ipv6)], &wanted);
            self.applied[usize::from(is_ipv6)] = wanted;
        }
        Ok(())
    }

    /// Removes every route and rule.
    pub fn clear(&mut self, devices: &[u32]) -> io::Result<()> {
        let routing = Routing::read(&[])?;
        self.applied = Default::default();
        let clear = |is_ipv6| {
            converge(&self.present(&routing, devices, is_ipv6), &Policy::default(), &routing)
        };
        clear(false).and(clear(true))
    }

    /// The routes and rules of this port that the kernel has.
    fn present(&self, routing: &Routing, devices: &[u32], is_ipv6: bool) -> Policy {
        let is_ours = |route: &&Route| {
            let is_into_our_device =
                route.protocol == Route::OWN_PROTOCOL && devices.contains(&route.interface);
            route.to.addr().is_ipv6() == is_ipv6
                && (route.table == self.number || is_into_our_device)
        };
        let rules = routing.rules.iter().filter(|rule| rule.selector.is_ipv6() == is_ipv6);
        Policy {
            routes: routing.routes.iter().filter(is_ours).copied().collect(),
            rules: rules.filter(|rule| rule.table == self.number).cloned().collect(),
            ..Policy::default()
        }
    }

    /// What another program has done to the policy that was last applied.
    fn disturbance(&self, present: &Policy, wanted: &Policy, is_ipv6: bool) -> Option<String> {
        let applied = &self.applied[usize::from(is_ipv6)];
        if *applied == Policy::default() {
            None
        } else if present.routes != applied.routes {
            let changed =
                present.routes.symmetric_difference(&applied.routes).map(|route| route.to);
            Some(format!(
                "the routes to {} were removed or replaced",
                abridged(BTreeSet::from_iter(changed))
            ))
        } else if present.rules != applied.rules {
            Some(format!("the rules for table {} were changed", self.number))
        } else {
            let is_new = |rule: &Rule| is_lookup(rule) && !applied.rules.contains(rule);
            let was_outranked =
                wanted.prefixes == applied.prefixes && wanted.rules.iter().any(is_new);
            was_outranked.then(|| "a rule of another program came before Sheaf's".to_owned())
        }
    }

    fn refusal(&self, error: &io::Error, is_ipv6: bool) -> Refusal {
        let refusal =
            Refusal::needing("CAP_NET_ADMIN", format_args!("route into {}", self.name), error);
        match error.raw_os_error() {
            Some(libc::EACCES | libc::EAFNOSUPPORT | libc::EOPNOTSUPP) if is_ipv6 => {
                refusal.instead("turn IPv6 on, or take it out of `routes`")
            }
            _ => refusal,
        }
    }
}

/// Of two workers with the same route, the last gets it.
fn routes_of_family(
    by_worker: &[Vec<IpNet>],
    devices: &[u32],
    is_ipv6: bool,
) -> BTreeMap<IpNet, u32> {
    let all = by_worker
        .iter()
        .zip(devices)
        .flat_map(|(nets, &device)| nets.iter().map(move |&net| (net, device)));
    all.filter(|(net, _)| net.addr().is_ipv6() == is_ipv6).collect()
}

/// Adds before it removes, so that no packet finds neither the old route nor the new.
fn converge(present: &Policy, wanted: &Policy, routing: &Routing) -> io::Result<()> {
    let netlink = Netlink::open(libc::NETLINK_ROUTE)?;
    let added: Vec<&Route> = wanted.routes.difference(&present.routes).collect();
    added.iter().try_for_each(|route| route.apply(&netlink, Change::Add))?;
    if present.rules != wanted.rules || is_skipping_a_rule(&wanted.rules, routing) {
        wanted.rules.iter().try_for_each(|rule| rule.apply(&netlink, Change::Add))?;
        // Old lookups are removed first, so that none is left without its bypasses. A removal takes
        // the first match, which is the old rule, since the new ones were added behind it.
        let (lookups, bypasses): (Vec<_>, Vec<_>) =
            present.rules.iter().partition(|it| is_lookup(it));
        lookups
            .iter()
            .chain(&bypasses)
            .try_for_each(|rule| rule.apply(&netlink, Change::Remove))?;
    }
    // A route that was just replaced is not deleted, since IPv6 could delete the new one.
    let slot =
        |route: &Route| (route.table != Route::MAIN_TABLE).then_some((route.to, route.metric));
    let replaced: BTreeSet<_> = added.iter().filter_map(|route| slot(route)).collect();
    let unwanted = present.routes.difference(&wanted.routes);
    let mut removed = unwanted.filter(|route| slot(route).is_none_or(|it| !replaced.contains(&it)));
    removed.try_for_each(|route| route.apply(&netlink, Change::Remove))
}

fn is_lookup(rule: &Rule) -> bool {
    matches!(rule.action, Action::Lookup { .. })
}

/// Whether another program has put a rule behind one of `ours` with the same priority, where a
/// bypass would jump over it.
fn is_skipping_a_rule(ours: &[Rule], routing: &Routing) -> bool {
    routing.rules.windows(2).any(|pair| {
        let [earlier, later] = pair else { return false };
        let place = |rule: &Rule| (rule.priority, rule.selector.is_ipv6());
        ours.contains(earlier) && !later.is_sheafs() && place(earlier) == place(later)
    })
}
