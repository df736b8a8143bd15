//! Keeping NAT right for flows whose packets start or stop entering a `tun` port.

use std::net::IpAddr;
use std::sync::Arc;

use crate::host::conntrack::{self, Connection};
use crate::host::prefixes::Ranges;

/// Has the kernel decide NAT afresh for the flows that have changed sides.
#[derive(Default)]
pub struct NatRefresher {
    /// What entered the port when the entries were last looked at.
    taken: Arc<Ranges>,
    has_failed: bool,
}

impl NatRefresher {
    /// Treats all that the port takes as new to it, the next time.
    pub fn start_over(&mut self) {
        self.taken = Arc::default();
    }

    pub fn follow(&mut self, taken: &Arc<Ranges>) {
        let before = std::mem::replace(&mut self.taken, Arc::clone(taken));
        if before != *taken {
            self.refresh(&before, taken);
        }
    }

    /// The port takes nothing any more. This may be called again for entries that have come since.
    pub fn give_back(&mut self) {
        let taken = Arc::clone(&self.taken);
        if *taken != Ranges::default() {
            self.refresh(&taken, &Ranges::default());
        }
    }

    fn refresh(&mut self, before: &Ranges, now: &Ranges) {
        match conntrack::delete(|connection| is_stale(connection, before, now)) {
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

/// A TCP entry is kept, unless it has source NAT and its server has just moved into the port. The
/// connection could not survive a new source address anyway, but it can survive a restart of the
/// daemon, and a strict firewall would not let it go on without its entry.
fn is_stale(connection: &Connection, before: &Ranges, now: &Ranges) -> bool {
    let &Connection { client, server, is_tcp, has_source_nat, has_destination_nat } = connection;
    let has_moved = |address: IpAddr| before.contains(address) != now.contains(address);
    if is_tcp {
        return has_source_nat && has_moved(server) && now.contains(server);
    }
    // If the far side spoke first, a device's packets count as replies and escape NAT.
    has_moved(server) || has_moved(client) && !has_source_nat && !has_destination_nat
}
