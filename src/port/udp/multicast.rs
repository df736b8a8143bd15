//! Joining a multicast group on the interfaces that the host has now.

use std::collections::BTreeSet;
use std::io;
use std::net::IpAddr;
use std::num::NonZeroU32;

use socket2::InterfaceIndexOrAddress::Index;
use socket2::Socket;

use crate::host::Interface;
use crate::sys::socket::set_option;

/// Sets up a socket that is to be bound to a group, on one interface unless its index is 0.
pub fn prepare(socket: &Socket, interface: u32) -> io::Result<()> {
    // Other programs on the host may listen to the same feed.
    socket.set_reuse_address(true)?;
    // Otherwise it would hear the group wherever any program has joined it.
    set_option(socket, libc::SOL_IP, libc::IP_MULTICAST_ALL, 0)?;
    // IPv6 has only this way to keep to one interface. Before Linux 5.7 it takes a privilege.
    let _ = socket.bind_device_by_index_v6(NonZeroU32::new(interface));
    Ok(())
}

#[derive(Default)]
pub struct Memberships {
    /// The interfaces on which the socket has joined its group.
    joined: BTreeSet<u32>,
    /// Those that were wanted the last time, of which the log has heard. `None` before the first.
    wanted: Option<BTreeSet<u32>>,
}

impl Memberships {
    /// A join that failed is tried again.
    pub fn follow(&mut self, socket: &Socket, group: IpAddr, wanted: &[&Interface]) {
        let indices: BTreeSet<u32> = wanted.iter().map(|interface| interface.index).collect();
        let before = self.wanted.replace(indices.clone());
        if indices.is_empty() && before.as_ref().is_none_or(|before| !before.is_empty()) {
            tracing::warn!("there is no interface on which to join {group}: waiting for one");
        }
        // A membership counts against the socket's limit even when its interface has gone.
        for index in &self.joined - &indices {
            self.joined.remove(&index);
            let _ = match group {
                IpAddr::V4(group) => socket.leave_multicast_v4_n(&group, &Index(index)),
                IpAddr::V6(group) => socket.leave_multicast_v6(&group, index),
            };
        }
        for &&Interface { index, ref name, .. } in wanted {
            if self.joined.contains(&index) {
                continue;
            }
            let joined = match group {
                IpAddr::V4(group) => socket.join_multicast_v4_n(&group, &Index(index)),
                IpAddr::V6(group) => socket.join_multicast_v6(&group, index),
            };
            match joined {
                Ok(()) => {
                    self.joined.insert(index);
                    tracing::info!("joined {group} on {name}");
                }
                Err(_) if before.as_ref().is_some_and(|before| before.contains(&index)) => {}
                Err(error) => tracing::warn!(
                    "cannot join {group} on {name}: {error}; name the port's `interface`, or \
                     raise `net.ipv4.igmp_max_memberships` and reload"
                ),
            }
        }
    }
}
