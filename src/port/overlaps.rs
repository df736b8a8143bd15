//! Saying in the log where the host's routes and the peers' overlap.

use std::collections::BTreeSet;

use ipnet::IpNet;

use super::{Steering, abridged};
use crate::host::{Route, RouteKind};

/// Logs each overlap when it first appears.
#[derive(Default)]
pub struct OverlapLog {
    exceptions: BTreeSet<IpNet>,
    in_connected_networks: BTreeSet<IpNet>,
    for_some_sources: BTreeSet<IpNet>,
}

impl OverlapLog {
    pub fn update(&mut self, steering: &Steering) {
        let is_lan = |index| steering.interfaces.iter().any(|it| it.index == index && it.is_lan());
        // DHCP clients and router advertisements give their routes other protocols than the kernel's.
        let is_connected = |it: &&Route| {
            it.is_direct() && (it.protocol == libc::RTPROT_KERNEL || is_lan(it.interface))
        };
        let connected: BTreeSet<IpNet> =
            steering.competing.iter().filter(is_connected).map(|it| it.to).collect();
        self.log_exceptions(steering, &connected);
        self.log_routes_in(steering, &connected);
        self.log_other_tables(steering);
    }

    fn log_other_tables(&mut self, steering: &Steering) {
        let routed = steering.routing.routed_for_some_sources(&steering.prefixes).into_iter();
        let claimed = routed.filter(|&net| steering.claim.destinations.overlaps(net)).collect();
        let new = &claimed - &self.for_some_sources;
        if !new.is_empty() {
            tracing::warn!(
                "a routing rule sends some packets for {} to another table, so they do not enter \
                 a `tun` port and are not encrypted; see `ip rule`",
                abridged(new)
            );
        }
        self.for_some_sources = claimed;
    }

    fn log_exceptions(&mut self, steering: &Steering, connected: &BTreeSet<IpNet>) {
        // Neither another daemon's routes nor the host's own addresses let packets out unencrypted.
        let is_safe =
            |it: &&Route| it.protocol == Route::OWN_PROTOCOL || it.kind == RouteKind::LOCAL;
        let safe: BTreeSet<IpNet> =
            steering.competing.iter().filter(is_safe).map(|it| it.to).collect();
        let new = &(&steering.claim.exceptions - &self.exceptions) - &safe;
        let (lans, others) = (&new & connected, &new - connected);
        if !lans.is_empty() {
            tracing::info!("leaving the directly connected {} to the host", abridged(lans));
        }
        if !others.is_empty() {
            tracing::warn!(
                "the host has more specific routes to {}, so those packets do not go through Sheaf \
                 and are not encrypted; if these networks lie behind a peer, add them to its `routes`",
                abridged(others)
            );
        }
        self.exceptions.clone_from(&steering.claim.exceptions);
    }

    fn log_routes_in(&mut self, steering: &Steering, connected: &BTreeSet<IpNet>) {
        // A default route without a gateway connects nothing.
        let is_inside =
            |net: &IpNet| connected.iter().any(|it| it.prefix_len() > 0 && it.contains(net));
        let inside = steering.prefixes.iter().copied().filter(is_inside).collect();
        let new = &inside - &self.in_connected_networks;
        if !new.is_empty() {
            tracing::warn!(
                "`routes` includes the directly connected {}, whose packets now go to the peer; \
                 `routes` should list only the networks behind the peer",
                abridged(new)
            );
        }
        self.in_connected_networks = inside;
    }
}
