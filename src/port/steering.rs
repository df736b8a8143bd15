//! What the `tun` and `capture` ports are to take, as the host now stands.

use std::collections::BTreeSet;
use std::io;

use ipnet::IpNet;

use crate::host::{Claim, Interface, Route, RouteKind, Routing, UplinkNeeds};

/// The index of `lo`, in every namespace.
const LOOPBACK: u32 = 1;

pub struct Steering<'a> {
    /// The routes of each worker's peers.
    pub routes: &'a [Vec<IpNet>],
    /// The same, of all workers together.
    pub prefixes: Vec<IpNet>,
    pub needs: &'a UplinkNeeds,
    pub interfaces: &'a [Interface],
    pub routing: Routing,
    pub claim: Claim,
    /// The host's routes that overlap the peers'.
    pub(super) competing: Vec<Route>,
}

impl<'a> Steering<'a> {
    /// `own_devices` are those of the node's `tun` ports, of which there are two during a reload.
    pub fn read(
        routes: &'a [Vec<IpNet>],
        needs: &'a UplinkNeeds,
        interfaces: &'a [Interface],
        own_devices: &[u32],
        captured: &[&Interface],
    ) -> io::Result<Self> {
        let prefixes = routes.concat();
        let routing = Routing::read(&prefixes)?;
        let competing = routing.competing(&prefixes, own_devices, captured);
        let hosts_routes: Vec<IpNet> = competing.iter().map(|route| route.to).collect();
        let claim = Claim::new(&prefixes, &hosts_routes, &routing.own_addresses());
        Ok(Self { routes, prefixes, needs, interfaces, routing, claim, competing })
    }

    /// The host's addresses, apart from those on an interface by which claimed packets would leave
    /// without Sheaf.
    pub(super) fn inner_addresses(&self, own_devices: &[u32]) -> Vec<IpNet> {
        let shadowed = self
            .competing
            .iter()
            .filter(|it| it.kind == RouteKind::UNICAST && !self.claim.exceptions.contains(&it.to));
        let ways_out: BTreeSet<u32> = shadowed.map(|route| route.interface).collect();
        // A route with several next hops has interface 0, and could leave by any.
        let is_way_out = |index| ways_out.contains(&index) || ways_out.contains(&0);
        // An address on loopback is often a public one, which NAT gives to what leaves by the uplink.
        let is_inner = |index| index != LOOPBACK && !is_way_out(index);
        self.routing.addresses_on(|index| own_devices.contains(&index) || is_inner(index))
    }
}
