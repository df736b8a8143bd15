//! The `tun` port: a device into which the peers' routes lead.
//!
//! Each worker has a device of its own, so the routing table does the steering.

mod announce;
mod device;
mod nat;
mod own_lan;
mod policy;
mod reader;
mod table;
mod writer;

use std::collections::BTreeSet;
use std::sync::Arc;

use ipnet::IpNet;

use super::{Refusal, Steering};
use crate::host::Interface;
use crate::host::netlink::Change;
use crate::host::prefixes::Ranges;
pub use device::Device;
use nat::NatRefresher;
pub use own_lan::refusal_for_own_lan;
pub use reader::TunReader;
use table::RouteTable;
#[cfg(any(test, fuzzing))]
pub use writer::TunOutput;
pub use writer::TunWriter;

/// The control thread's half of the port.
pub struct Tun {
    buffer: usize,
    /// One for each worker.
    devices: Vec<WorkerDevice>,
    table: RouteTable,
    nat: NatRefresher,
    /// For IPv4 and IPv6, as the log has last been told.
    is_forwarding_off: [bool; 2],
    is_withdrawn: bool,
}

/// One worker's device, with the settings that have been applied to it.
struct WorkerDevice {
    device: Arc<Device>,
    mtu: u16,
    addresses: BTreeSet<IpNet>,
    /// `None` until it has been set, since a persistent device keeps what an earlier run left.
    accepts_local: Option<bool>,
}

impl Tun {
    /// Makes the devices. They have no routes until [`Tun::steer`].
    pub fn open(name: &str, workers: u8, buffer: usize) -> Result<Self, Refusal> {
        let devices =
            (0..workers).map(|worker| WorkerDevice::open(&device_name(name, worker), buffer));
        let devices: Vec<_> = devices.collect::<Result<_, _>>()?;
        if !devices[0].device.file.udp_gso() {
            tracing::info!(
                "this kernel lacks UDP segmentation offload for TUN devices (Linux 6.2), so \
                 datagrams are written one by one"
            );
        }
        Ok(Self {
            buffer,
            devices,
            table: RouteTable::new(name),
            nat: NatRefresher::default(),
            is_forwarding_off: [false; 2],
            is_withdrawn: false,
        })
    }

    /// Gives the devices their settings. One that has been deleted or taken down is brought back.
    pub fn set_up(
        &mut self,
        mtu: u16,
        addresses: &[IpNet],
        interfaces: &[Interface],
    ) -> Result<(), Refusal> {
        for (worker, state) in self.devices.iter_mut().enumerate() {
            if state.device.is_gone() {
                tracing::warn!("{} was deleted: making it again", state.device.name);
                *state = WorkerDevice::open(&state.device.name, self.buffer)?;
            } else if interfaces.iter().any(|it| it.index == state.device.index && !it.is_up()) {
                tracing::warn!("{} was taken down: bringing it up again", state.device.name);
                state.device.bring_up()?;
            }
            // Only the first device gets an address's subnet; the others just send from it.
            let address = |net: &IpNet| if worker == 0 { *net } else { net.addr().into() };
            state.set(mtu, addresses.iter().map(address).collect())?;
        }
        Ok(())
    }

    /// Points each worker's routes at its device.
    pub fn steer(&mut self, steering: &Steering) -> Result<(), Refusal> {
        // One family may have changed even if the other fails.
        let devices = self.indices();
        let applied = self.table.apply(steering, &devices);
        self.nat.follow(steering, &devices, std::mem::take(&mut self.table.was_disturbed));
        self.check_forwarding(&steering.prefixes);
        self.skip_source_check_if_safe(steering).and(applied)
    }

    /// On a host with routing rules, the kernel looks up every packet's source, only to refuse the
    /// host's own addresses. The engine has done that already, unless a peer's route holds one.
    fn skip_source_check_if_safe(&mut self, steering: &Steering) -> Result<(), Refusal> {
        let routes = Ranges::of(&steering.prefixes);
        let own = steering.routing.own_addresses();
        let is_safe = !own.into_iter().any(|net| net.addr().is_ipv4() && routes.overlaps(net));
        self.set_accept_local(is_safe)
    }

    fn set_accept_local(&mut self, is_on: bool) -> Result<(), Refusal> {
        for state in self.devices.iter_mut().filter(|state| state.accepts_local != Some(is_on)) {
            let action = format_args!("set `accept_local` on {}", state.device.name);
            let set = state.device.set_accept_local(is_on);
            set.map_err(|error| Refusal::needing("CAP_NET_ADMIN", action, &error))?;
            if state.accepts_local.replace(is_on).is_some() || is_on {
                let value = if is_on { "on" } else { "off" };
                tracing::info!("turned `accept_local` {value} for {}", state.device.name);
            }
        }
        Ok(())
    }

    fn check_forwarding(&mut self, routes: &[IpNet]) {
        let Device { name, index, .. } = &*self.devices[0].device;
        for (is_ipv6, key) in
            [(false, "net.ipv4.ip_forward"), (true, "net.ipv6.conf.all.forwarding")]
        {
            let is_off = routes.iter().any(|net| net.addr().is_ipv6() == is_ipv6)
                && Interface::forwards(*index, is_ipv6).is_ok_and(|forwards| !forwards);
            if !std::mem::replace(&mut self.is_forwarding_off[usize::from(is_ipv6)], is_off)
                && is_off
            {
                tracing::warn!(
                    "only this host's own packets can use {name}: for those of others, set `{key}=1`"
                );
            }
        }
    }

    /// Gives the routes back to the host. The workers can still write to the devices.
    pub fn withdraw(&mut self) {
        if !std::mem::replace(&mut self.is_withdrawn, true)
            && let Err(error) = self.table.clear(&self.indices())
        {
            tracing::warn!("cannot remove the rules for table {}: {error}", self.table.number);
        }
        // Without the setting nothing is lost, and the next start sets it in any case.
        _ = self.set_accept_local(false);
        self.nat.give_back();
    }

    pub fn device(&self, worker: usize) -> Arc<Device> {
        Arc::clone(&self.devices[worker].device)
    }

    /// Those of the devices.
    pub fn indices(&self) -> Vec<u32> {
        self.devices.iter().map(|state| state.device.index).collect()
    }
}

impl Drop for Tun {
    /// Even after [`Tun::withdraw`], since the last replies may have started entries for NAT.
    fn drop(&mut self) {
        self.withdraw();
    }
}

impl WorkerDevice {
    fn open(name: &str, buffer: usize) -> Result<Self, Refusal> {
        let device = Arc::new(Device::open(name, buffer)?);
        tracing::info!("made the TUN device {name}");
        Ok(Self { device, mtu: 0, addresses: BTreeSet::new(), accepts_local: None })
    }

    fn set(&mut self, mtu: u16, addresses: BTreeSet<IpNet>) -> Result<(), Refusal> {
        if self.mtu != mtu {
            self.device.set_mtu(mtu)?;
            self.mtu = mtu;
        }
        // An IPv6 address cannot be there with two prefix lengths, so the old ones go first.
        for old in &self.addresses - &addresses {
            self.device.address(Change::Remove, old)?;
            self.addresses.remove(&old);
        }
        // Those that should be there already are added too, in case another program removed them.
        for address in addresses {
            self.device.address(Change::Add, address)?;
            if self.addresses.insert(address) {
                tracing::info!("gave {} the address {address}", self.device.name);
            }
        }
        Ok(())
    }
}

fn device_name(name: &str, worker: u8) -> String {
    if worker == 0 {
        return name.to_owned();
    }
    let (mut name, suffix) = (name.to_owned(), format!("-{worker}"));
    while name.len() + suffix.len() >= libc::IFNAMSIZ {
        name.pop();
    }
    name + &suffix
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_workers_device_name_fits_the_kernels_limit() {
        assert_eq!(device_name("fifteen-letters", 12), "fifteen-lett-12");
    }
}
