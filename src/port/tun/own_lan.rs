//! Refusing a peer's route that would cut a gateway off its own LAN.

use std::io;

use ipnet::IpNet;

use crate::host::netlink::Netlink;
use crate::host::{Interface, Route, RouteKind, UplinkNeeds};
use crate::port::Refusal;

/// Why a gateway's `tun` port must not take `routes`, if one of them is the network of a LAN.
/// The network of an uplink is different: the servers may well be on it, beside the hub.
pub fn refusal_for_own_lan(routes: &[IpNet], needs: &UplinkNeeds) -> io::Result<Option<Refusal>> {
    // An unused network of a hub's, such as a container bridge, may have the addresses of a site.
    if !needs.calls_peers {
        return Ok(None);
    }
    let (netlink, interfaces) = (Netlink::open(libc::NETLINK_ROUTE)?, Interface::all()?);
    let is_taken = |route: &Route| {
        route.table == Route::MAIN_TABLE
            && route.protocol == libc::RTPROT_KERNEL
            && route.is_direct()
            && routes.contains(&route.to)
    };
    for connected in Route::all(&netlink, is_taken)? {
        let is_its_lan = |it: &&Interface| it.index == connected.interface && it.is_lan();
        let Some(lan) = interfaces.iter().find(is_its_lan).filter(|it| it.has_carrier()) else {
            continue;
        };
        // A route with several next hops has interface 0, and could leave by any.
        let leads_to_peer = |route: &Route| {
            let is_needed = needs.addresses.iter().any(|address| route.to.contains(address));
            route.kind == RouteKind::UNICAST
                && [lan.index, 0].contains(&route.interface)
                && (is_needed || route.to.prefix_len() == 0)
        };
        if Route::all(&netlink, leads_to_peer)?.is_empty() {
            return Ok(Some(refusal(connected.to, &lan.name)));
        }
    }
    Ok(None)
}

fn refusal(net: IpNet, lan: &str) -> Refusal {
    Refusal {
        cause: format!(
            "`routes` has {net}, which is this host's own network on {lan}, so no device there \
             could be reached"
        ),
        remedy:
            "list only the networks behind the peer; if this one really is, list its two halves"
                .to_owned(),
    }
}
