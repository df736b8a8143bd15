//! What the `tun` and `capture` ports are to take, as the host now stands.

use std::collections::BTreeSet;
use std::io;

use ipnet::IpNet;

use crate::host::prefixes::abridged;
use crate::host::{Claim, Interface, Route, Routing, UplinkNeeds};

pub struct Steering<'a> {
    /// The routes of each worker's peers.
    pub routes: &'a [Vec<IpNet>],
    pub needs: &'a UplinkNeeds,
    pub interfaces: &'a [Interface],
    pub routing: Routing,
    pub claim: Claim,
    /// The host's routes that overlap the peers'.
    competing: Vec<Route>,
}

/// The routing table and the devices of the node's own `tun` port, whose routes are not the host's.
#[derive(Default)]
pub struct OwnRoutes {
    pub table: Option<u32>,
    pub devices: Vec<u32>,
}

impl<'a> Steering<'a> {
    pub fn read(
        routes: &'a [Vec<IpNet>],
        needs: &'a UplinkNeeds,
        interfaces: &'a [Interface],
        own: &OwnRoutes,
    ) -> io::Result<Self> {
        let prefixes = routes.concat();
        let routing = Routing::read(&prefixes)?;
        let competing = routing.competing(own.table, &own.devices);
        let hosts_routes: Vec<IpNet> = competing.iter().map(|route| route.to).collect();
        let claim = Claim::new(&prefixes, &hosts_routes, &routing.own_addresses());
        Ok(Self { routes, needs, interfaces, routing, claim, competing })
    }

    /// The networks on the host's own interfaces.
    fn connected(&self) -> impl Iterator<Item = IpNet> {
        self.competing.iter().filter(|route| route.is_connected()).map(|route| route.to)
    }
}

/// Logs each overlap between the host's routes and the peers' when it first appears.
#[derive(Default)]
pub struct OverlapLog {
    exceptions: BTreeSet<IpNet>,
    in_own_networks: BTreeSet<IpNet>,
}

impl OverlapLog {
    pub fn update(&mut self, steering: &Steering) {
        let connected: Vec<IpNet> = steering.connected().collect();
        let new = steering.claim.exceptions.difference(&self.exceptions);
        let (own, mut others): (Vec<&IpNet>, Vec<_>) = new.partition(|net| connected.contains(net));
        let is_another_daemons = |to: &IpNet| {
            steering.competing.iter().any(|it| it.to == *to && it.protocol == Route::OWN_PROTOCOL)
        };
        others.retain(|to| !is_another_daemons(to));
        if !own.is_empty() {
            tracing::info!("leaving {} to the host, which is on those networks", abridged(own));
        }
        if !others.is_empty() {
            tracing::warn!(
                "the host has more specific routes to {}, so those packets do not go through Sheaf \
                 and are not encrypted; to carry them, add these networks to the peer's `routes`",
                abridged(others)
            );
        }
        self.exceptions.clone_from(&steering.claim.exceptions);

        let is_in_own_network = |net: &IpNet| connected.iter().any(|own| own.contains(net));
        let in_own_networks =
            steering.routes.concat().into_iter().filter(is_in_own_network).collect();
        let new = &in_own_networks - &self.in_own_networks;
        if !new.is_empty() {
            tracing::warn!(
                "`routes` has {}, which this host is on, so its neighbours there are cut off from \
                 it; `routes` should list the networks behind the peer",
                abridged(new)
            );
        }
        self.in_own_networks = in_own_networks;
    }
}
