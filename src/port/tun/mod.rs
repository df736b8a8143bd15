//! The `tun` port: a device into which the peers' routes lead.
//!
//! Each worker has a device of its own, so the routing table does the steering. Addresses and
//! routes belong to the device, so the kernel removes them however the process ends.

mod device;
mod reader;
mod writer;

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;
use std::sync::Arc;

use ipnet::IpNet;
use pnet_datalink::NetworkInterface;

use super::{Refusal, prefixes};
use device::Change;
pub use device::Device;
pub use reader::TunReader;
#[cfg(any(test, fuzzing))]
pub use writer::TunOutput;
pub use writer::TunWriter;

/// The control thread's half of the port.
pub struct Tun {
    buffer: usize,
    /// One for each worker.
    devices: Vec<WorkerDevice>,
}

/// One worker's device, with the settings that have been applied to it.
struct WorkerDevice {
    device: Arc<Device>,
    mtu: u16,
    addresses: BTreeSet<IpNet>,
    routes: BTreeSet<IpNet>,
}

impl Tun {
    /// Makes the devices. They have no routes until [`Tun::steer`].
    pub fn open(name: &str, workers: u8, buffer: usize) -> Result<Self, Refusal> {
        let devices =
            (0..workers).map(|worker| WorkerDevice::open(&device_name(name, worker), buffer));
        Ok(Self { buffer, devices: devices.collect::<Result<_, _>>()? })
    }

    /// Points each worker's `routes` at its device, except the `excluded` addresses, which the
    /// uplink itself needs. A device that has been deleted is made again.
    pub fn steer(
        &mut self,
        mtu: u16,
        addresses: &[IpNet],
        routes: &[Vec<IpNet>],
        excluded: &[IpAddr],
        interfaces: &[NetworkInterface],
    ) -> Result<(), Refusal> {
        let owners = owners(routes, excluded);
        for (worker, state) in self.devices.iter_mut().enumerate() {
            if state.device.is_gone() {
                tracing::warn!("{} was deleted: making it again", state.device.name);
                *state = WorkerDevice::open(&state.device.name, self.buffer)?;
            }
            // A device that is down takes no routes. This runs again when it comes up.
            if interfaces.iter().any(|it| it.index == state.device.index && !it.is_up()) {
                continue;
            }
            // Only the first device gets an address's subnet; the others just send from it.
            let address = |net: &IpNet| if worker == 0 { *net } else { net.addr().into() };
            let routes = owners.iter().filter(|&(_, &owner)| owner == worker).map(|(&net, _)| net);
            state.set(mtu, &addresses.iter().map(address).collect(), &routes.collect())?;
        }
        Ok(())
    }

    pub fn device(&self, worker: usize) -> Arc<Device> {
        Arc::clone(&self.devices[worker].device)
    }
}

impl WorkerDevice {
    fn open(name: &str, buffer: usize) -> Result<Self, Refusal> {
        let device = Arc::new(Device::open(name, buffer)?);
        Ok(Self { device, mtu: 0, addresses: BTreeSet::new(), routes: BTreeSet::new() })
    }

    fn set(
        &mut self,
        mtu: u16,
        addresses: &BTreeSet<IpNet>,
        routes: &BTreeSet<IpNet>,
    ) -> Result<(), Refusal> {
        let device = &self.device;
        if self.mtu != mtu {
            device.set_mtu(mtu)?;
            self.mtu = mtu;
        }
        // An IPv6 address cannot be there with two prefix lengths, so the old ones go first.
        for wanted in [&(&self.addresses & addresses), addresses] {
            converge(&mut self.addresses, wanted, |change, net| device.address(change, net))?;
        }
        converge(&mut self.routes, routes, |change, net| device.route(change, net))
    }
}

/// Adds before it removes, so that no packet finds neither the old route nor the new. It also
/// adds what should be there already, which a device loses by going down for a moment.
fn converge(
    have: &mut BTreeSet<IpNet>,
    wanted: &BTreeSet<IpNet>,
    apply: impl Fn(Change, IpNet) -> Result<(), Refusal>,
) -> Result<(), Refusal> {
    for &net in wanted {
        apply(Change::Add, net)?;
        have.insert(net);
    }
    for net in &*have - wanted {
        apply(Change::Remove, net)?;
        have.remove(&net);
    }
    Ok(())
}

/// The worker for each prefix that is to be routed.
fn owners(routes: &[Vec<IpNet>], excluded: &[IpAddr]) -> BTreeMap<IpNet, usize> {
    let of_worker = |(worker, nets): (usize, &Vec<IpNet>)| {
        nets.iter().map(|net| (net.trunc(), worker)).collect::<Vec<_>>()
    };
    let mut routes: Vec<_> = routes.iter().enumerate().flat_map(of_worker).collect();
    // Two routes that are split around one address can yield the same prefix. The longer wins.
    routes.sort_by_key(|(net, _)| net.prefix_len());
    let cut =
        |(net, worker)| prefixes::without(net, excluded).into_iter().map(move |n| (n, worker));
    let mut owners = BTreeMap::new();
    owners.extend(routes.into_iter().flat_map(cut));
    owners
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
    fn routes_avoid_an_endpoint_and_the_longest_still_wins() {
        let routes = ["10.0.0.0/30", "10.0.0.0/29"].map(|net| vec![net.parse().unwrap()]);
        let owners = owners(&routes, &[[10, 0, 0, 1].into()]);
        let owners: Vec<_> = owners.iter().map(|(net, worker)| format!("{net} {worker}")).collect();
        assert_eq!(owners, ["10.0.0.0/32 0", "10.0.0.2/31 0", "10.0.0.4/30 1"]);
    }

    #[test]
    fn a_workers_device_name_fits_the_kernels_limit() {
        assert_eq!(device_name("fifteen-letters", 12), "fifteen-lett-12");
    }
}
