//! Refusing a peer's route that would cut a gateway off its own LAN.

use std::io;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::host::netlink::Netlink;
use crate::host::{Interface, Route, RouteKind};
use crate::port::Refusal;

/// Why a gateway's `tun` port must not take `routes`, if one of them is the network of a LAN. The
/// network of an uplink is different, since the servers may well be on it. So an interface counts
/// as a LAN only if the way to the peers' `endpoints` is known to lie elsewhere.
pub fn refusal_for_own_lan(routes: &[IpNet], endpoints: &[IpAddr]) -> io::Result<Option<Refusal>> {
    let (netlink, interfaces) = (Netlink::open(libc::NETLINK_ROUTE)?, Interface::all()?);
    let leads_out = |route: &Route| {
        let holds_endpoint = endpoints.iter().any(|address| route.to.contains(address));
        route.kind == RouteKind::UNICAST
            && route.protocol != Route::OWN_PROTOCOL
            && (holds_endpoint || route.to.prefix_len() == 0)
    };
    let is_taken = |route: &Route| {
        route.table == Route::MAIN_TABLE
            && route.protocol == libc::RTPROT_KERNEL
            && route.is_direct()
            && routes.contains(&route.to)
    };
    let ways_out = Route::all(&netlink, leads_out)?;
    // A route with several next hops has interface 0, and could leave by any.
    let may_be_uplink =
        |index| ways_out.is_empty() || ways_out.iter().any(|it| [index, 0].contains(&it.interface));
    let lans = interfaces.iter().filter(|it| it.is_lan() && it.has_carrier());
    let lans: Vec<&Interface> = lans.filter(|it| !may_be_uplink(it.index)).collect();
    Ok(Route::all(&netlink, is_taken)?.into_iter().find_map(|connected| {
        let lan = lans.iter().find(|lan| lan.index == connected.interface)?;
        Some(refusal(connected.to, &lan.name))
    }))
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
