//! One TUN device, and the requests that set it up.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use ipnet::IpNet;
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::port::Refusal;
use crate::port::netlink::{Attributes, Netlink, Request};
use crate::port::prefixes::octets;
use crate::sys;

/// The bytes of `limits.receive_buffer` for each packet of the device's queue.
const BUFFER_PER_PACKET: usize = 1024;

pub struct Device {
    pub(super) file: SyncDevice,
    pub(super) name: String,
    pub(super) index: u32,
    /// The packets that the kernel will hold.
    pub(super) queue: usize,
    /// The socket that the worker uses in [`Device::take_drops`].
    statistics: Netlink,
    drops: AtomicU64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Change {
    Add,
    Remove,
}

impl Device {
    pub(super) fn open(name: &str, buffer: usize) -> Result<Self, Refusal> {
        let queue = buffer / BUFFER_PER_PACKET;
        let open = || {
            let file = DeviceBuilder::new().name(name).offload(true).build_sync()?;
            sys::tun::read_without_offloads(&file)?;
            file.set_tx_queue_len(queue as u32)?;
            file.set_nonblocking(true)?;
            let (index, statistics) = (file.if_index()?, Netlink::open(libc::NETLINK_ROUTE)?);
            Ok(Self { file, name: name.to_owned(), index, queue, statistics, drops: 0.into() })
        };
        let device = open().map_err(|error: io::Error| {
            let refusal = Refusal::needing("CAP_NET_ADMIN", format_args!("make {name}"), &error);
            let remedy = match error.raw_os_error() {
                Some(libc::EBUSY | libc::EINVAL) => "the name is taken: choose another".to_owned(),
                Some(libc::ENOENT | libc::ENODEV) => {
                    "load the `tun` module, and let the service see /dev/net/tun".to_owned()
                }
                _ => format!("{}; it must also be allowed to open /dev/net/tun", refusal.remedy),
            };
            refusal.instead(remedy)
        })?;
        // A persistent device may have counted drops before it was opened.
        device.take_drops();
        Ok(device)
    }

    pub(super) fn is_gone(&self) -> bool {
        self.file.name().is_err_and(|error| error.raw_os_error() == Some(libc::EBADFD))
    }

    pub(super) fn set_mtu(&self, mtu: u16) -> Result<(), Refusal> {
        let action = format_args!("set the MTU of {}", self.name);
        self.file.set_mtu(mtu).map_err(|error| Refusal::needing("CAP_NET_ADMIN", action, &error))
    }

    pub(super) fn address(&self, change: Change, address: IpNet) -> Result<(), Refusal> {
        let mut header = vec![family(address), address.prefix_len(), libc::IFA_F_NODAD as u8, 0];
        header.extend(self.index.to_ne_bytes());
        let asked = ask(change, [libc::RTM_NEWADDR, libc::RTM_DELADDR], &header, |attributes| {
            let address = octets(address.addr());
            attributes.bytes(libc::IFA_LOCAL, &address).bytes(libc::IFA_ADDRESS, &address);
        });
        let action = format_args!("give {} the address {address}", self.name);
        asked.map_err(|error| Refusal::needing("CAP_NET_ADMIN", action, &error))
    }

    /// The route goes in front of any other to the same prefix, which serves again afterwards.
    pub(super) fn route(&self, change: Change, net: IpNet) -> Result<(), Refusal> {
        let mut header = vec![family(net), net.prefix_len(), 0, 0, libc::RT_TABLE_MAIN];
        header.extend([libc::RTPROT_STATIC, libc::RT_SCOPE_LINK, libc::RTN_UNICAST, 0, 0, 0, 0]);
        // To IPv6, metric 0 means 1024.
        let best_metric = u32::from(net.addr().is_ipv6());
        let asked = ask(change, [libc::RTM_NEWROUTE, libc::RTM_DELROUTE], &header, |attributes| {
            attributes.bytes(libc::RTA_DST, &octets(net.network()));
            attributes.bytes(libc::RTA_OIF, &self.index.to_ne_bytes());
            attributes.bytes(libc::RTA_PRIORITY, &best_metric.to_ne_bytes());
        });
        asked.map_err(|error| {
            let action = format_args!("route {net} into {}", self.name);
            let refusal = Refusal::needing("CAP_NET_ADMIN", action, &error);
            match error.raw_os_error() {
                Some(libc::EACCES) => refusal.instead("turn IPv6 on, or take it out of `routes`"),
                _ => refusal,
            }
        })
    }

    /// How many packets have found the queue full since the last call.
    pub(super) fn take_drops(&self) -> u64 {
        const RTM_GETSTATS: u16 = 94;
        const LINK_64: u32 = 1;
        /// Past an `if_stats_msg`, an attribute's header and seven other counters.
        const TX_DROPPED_AT: usize = 12 + 4 + 7 * 8;
        let header = [0, self.index, LINK_64].map(u32::to_ne_bytes);
        let mut request = Request::default();
        request.add(RTM_GETSTATS, 0, header.as_flattened(), |_| {});
        let answer = self.statistics.ask(&request).unwrap_or_default();
        let Some(&total) = answer.get(TX_DROPPED_AT..).and_then(<[u8]>::first_chunk) else {
            return 0;
        };
        let total = u64::from_ne_bytes(total);
        total.saturating_sub(self.drops.swap(total, Ordering::Relaxed))
    }
}

fn family(net: IpNet) -> u8 {
    (if net.addr().is_ipv4() { libc::AF_INET } else { libc::AF_INET6 }) as u8
}

/// Succeeds also if things already are as the change would make them.
fn ask(
    change: Change,
    [add, remove]: [u16; 2],
    header: &[u8],
    attributes: impl FnOnce(&mut Attributes),
) -> io::Result<()> {
    let (kind, flags) = if change == Change::Add { (add, libc::NLM_F_CREATE) } else { (remove, 0) };
    let netlink = Netlink::open(libc::NETLINK_ROUTE)?;
    netlink.ask(Request::default().add(kind, flags, header, attributes)).map(drop).or_else(
        |error| match (change, error.raw_os_error()) {
            (Change::Add, Some(libc::EEXIST)) => Ok(()),
            (Change::Remove, Some(libc::ESRCH | libc::EADDRNOTAVAIL)) => Ok(()),
            _ => Err(error),
        },
    )
}
