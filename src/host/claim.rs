//! Which destinations belong to Sheaf. `tun` and `capture` ports follow this one rule:
//!
//! A destination is Sheaf's if the longest of the peers' routes to it is at least as long as the
//! longest of the host's, and it is not an address of the host itself.

use std::collections::{BTreeMap, BTreeSet};
use std::iter::successors;
use std::sync::Arc;

use ipnet::IpNet;

use super::prefixes::Ranges;

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Claim {
    pub destinations: Arc<Ranges>,
    /// The host's routes that lie inside a peer's route, and so win.
    pub exceptions: BTreeSet<IpNet>,
}

impl Claim {
    pub fn new(peers_routes: &[IpNet], hosts_routes: &[IpNet], own_addresses: &[IpNet]) -> Self {
        let peers_routes: BTreeSet<IpNet> = peers_routes.iter().copied().collect();
        let is_inside = |net: &IpNet| {
            !peers_routes.contains(net)
                && successors(net.supernet(), IpNet::supernet).any(|it| peers_routes.contains(&it))
        };
        let exceptions: BTreeSet<IpNet> = hosts_routes.iter().copied().filter(is_inside).collect();

        // A whole network can be the host's own, as 127.0.0.0/8 is. A longer route beats that too.
        let taken = peers_routes.iter().map(|&net| (net, true));
        let left = exceptions.iter().chain(own_addresses).map(|&net| (net, false));
        let table: BTreeMap<IpNet, bool> = taken.chain(left).collect();
        Self { destinations: Arc::new(Ranges::by_longest_match(&table)), exceptions }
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
        fn a_destination_is_claimed_exactly_when_a_route_for_the_whole_prefix_would_win(
            (peers, hosts, own) in any::<bool>().prop_flat_map(|v6| (nets(v6), nets(v6), nets(v6))),
        ) {
            let own = &own[..own.len() / 4];
            let claim = Claim::new(&peers, &hosts, own);
            for probe in (0..=255).flat_map(|last| [address(false, last), address(true, last)]) {
                let longest = |routes: &[IpNet]| {
                    routes.iter().filter(|net| net.contains(&probe)).map(IpNet::prefix_len).max()
                };
                let wins = longest(&peers).is_some() && longest(&peers) >= longest(&hosts);
                prop_assert_eq!(claim.destinations.contains(probe), wins && longest(own) < longest(&peers));
            }
        }
    }
}
