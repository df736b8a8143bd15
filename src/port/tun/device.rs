//! One TUN device, and the requests that set it up.

use std::io;
use std::sync::atomic::{AtomicU64, Ordering};

use ipnet::IpNet;
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::host::netlink::{Change, Netlink, Request, family};
use crate::host::prefixes::octets;
use crate::port::Refusal;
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

    pub(super) fn bring_up(&self) -> Result<(), Refusal> {
        let action = format_args!("bring {} up", self.name);
        self.file.enabled(true).map_err(|error| Refusal::needing("CAP_NET_ADMIN", action, &error))
    }

    pub(super) fn address(&self, change: Change, address: IpNet) -> Result<(), Refusal> {
        let mut header =
            vec![family(address.addr()), address.prefix_len(), libc::IFA_F_NODAD as u8, 0];
        header.extend(self.index.to_ne_bytes());
        let asked = Netlink::open(libc::NETLINK_ROUTE).and_then(|netlink| {
            netlink.change(change, libc::RTM_NEWADDR, 0, &header, |attributes| {
                let address = octets(address.addr());
                attributes.bytes(libc::IFA_LOCAL, &address).bytes(libc::IFA_ADDRESS, &address);
            })
        });
        let action = format_args!("give {} the address {address}", self.name);
        asked.map_err(|error| Refusal::needing("CAP_NET_ADMIN", action, &error))
    }

    /// Says whether the kernel takes IPv4 packets from the device that have a source of the host's own.
    pub(super) fn set_accept_local(&self, accepts: bool) -> io::Result<()> {
        const IFLA_INET_CONF: u16 = 1;
        const IPV4_DEVCONF_ACCEPT_LOCAL: u16 = 23;
        let (mut request, header) =
            (Request::default(), [0, self.index, 0, 0].map(u32::to_ne_bytes));
        request.add(libc::RTM_SETLINK, 0, header.as_flattened(), |link| {
            link.nest(libc::IFLA_AF_SPEC, |families| {
                families.nest(libc::AF_INET as u16, |ipv4| {
                    ipv4.nest(IFLA_INET_CONF, |it| {
                        _ = it.number(IPV4_DEVCONF_ACCEPT_LOCAL, accepts.into())
                    });
                });
            });
        });
        Netlink::open(libc::NETLINK_ROUTE)?.ask(&request).map(drop)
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
