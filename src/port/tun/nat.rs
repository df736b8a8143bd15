//! Keeping NAT right for flows whose packets start or stop entering a `tun` port.
//!
//! A firewall may let a server speak only while its flow has an entry. So no entry is deleted
//! unless NAT could come out differently.

use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;

use crate::host::conntrack::{self, Connection};
use crate::host::prefixes::Ranges;
use crate::port::Steering;

/// Has the kernel decide NAT afresh for the flows that have changed sides.
#[derive(Default)]
pub struct NatRefresher {
    /// What entered the port when the entries were last looked at.
    taken: Arc<Ranges>,
    /// The host's addresses that are not on a way around the port. NAT to one was meant for the port.
    inner_addresses: Vec<IpNet>,
    /// Whether the node calls a peer. A hub reaches sites only through Sheaf, so its NAT cannot differ.
    is_gateway: bool,
    has_failed: bool,
}

impl NatRefresher {
    /// If packets `have_strayed` around the port, they may have been translated for that way.
    pub fn follow(&mut self, steering: &Steering, devices: &[u32], have_strayed: bool) {
        let now = &steering.claim.destinations;
        let before = std::mem::replace(&mut self.taken, Arc::clone(now));
        (self.inner_addresses, self.is_gateway) =
            (steering.inner_addresses(devices), steering.needs.calls_peers);
        if before != *now || have_strayed {
            self.refresh(&before, now, have_strayed);
        }
    }

    /// The port takes nothing any more. This may be called again for entries that have come since.
    pub fn give_back(&mut self) {
        let taken = Arc::clone(&self.taken);
        if *taken != Ranges::default() {
            self.refresh(&taken, &Ranges::default(), false);
        }
    }

    fn refresh(&mut self, before: &Ranges, now: &Ranges, have_strayed: bool) {
        let has_moved = |address: IpAddr| before.contains(address) != now.contains(address);
        let is_stale = |connection: &Connection| {
            let &Connection { client, server, is_tcp, new_source, has_new_destination, met_nat } =
                connection;
            let is_inner =
                |source: IpAddr| self.inner_addresses.iter().any(|it| it.contains(&source));
            if new_source.is_some() && now.contains(server) {
                return (has_moved(server) || have_strayed) && !new_source.is_some_and(is_inner);
            }
            // If the far side spoke first, a device's packets count as replies and escape NAT.
            let is_from_far_side =
                has_moved(client) && new_source.is_none() && !has_new_destination;
            // TCP could not survive a new source address, but with its entry it survives a restart.
            self.is_gateway && met_nat && !is_tcp && (has_moved(server) || is_from_far_side)
        };
        match conntrack::delete(is_stale) {
            Ok(0) => {}
            Ok(count) => tracing::info!(
                "deleted {count} tracked connections whose route has changed, so that NAT is \
                 decided afresh"
            ),
            Err(_) if std::mem::replace(&mut self.has_failed, true) => {}
            Err(error) => tracing::info!(
                "cannot read connection tracking ({error}); if this host does NAT, load \
                 `nf_conntrack_netlink`, or busy flows will break when Sheaf starts or stops"
            ),
        }
    }
}
