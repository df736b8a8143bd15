//! What the `tun` and `capture` ports are to take, as the host now stands.

use std::io;

use ipnet::IpNet;

use crate::host::{Claim, Interface, Route, Routing, UplinkNeeds};

pub struct Steering<'a> {
    /// The routes of each worker's peers.
    pub routes: &'a [Vec<IpNet>],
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
    ) -> io::Result<Self> {
        let prefixes = routes.concat();
        let routing = Routing::read(&prefixes)?;
        let competing = routing.competing(own_devices);
        let hosts_routes: Vec<IpNet> = competing.iter().map(|route| route.to).collect();
        let claim = Claim::new(&prefixes, &hosts_routes, &routing.own_addresses());
        Ok(Self { routes, needs, interfaces, routing, claim, competing })
    }
}
