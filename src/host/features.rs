//! What the kernel can do. Each feature is tried once, since distributions backport some and
//! leave others out, and a version number tells little.

use std::io::{self, Read};
use std::iter::once;
use std::net::{Ipv4Addr, UdpSocket};
use std::sync::{Once, OnceLock};

use socket2::{Domain, Socket, Type};

use super::Rule;
use super::netlink::Netlink;
use crate::packet::offload::Offload;
use crate::sys::socket::{self, get_option, set_option};
use crate::sys::{Envelope, Message, Sender};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Feature {
    UdpGso,
    UdpGro,
    SocketDrops,
    /// A packet socket says where to cut a UDP packet that offload has merged.
    MergedUdpCapture,
    Ipv4PolicyRouting,
    Ipv6PolicyRouting,
    PortRules,
}

const COUNT: usize = Feature::PortRules as usize + 1;

impl Feature {
    pub fn policy_routing(is_ipv6: bool) -> Self {
        if is_ipv6 { Self::Ipv6PolicyRouting } else { Self::Ipv4PolicyRouting }
    }

    /// Whether the kernel has it. If not, the log says once what is done instead.
    pub fn is_present(self) -> bool {
        static LOGGED: [Once; COUNT] = [const { Once::new() }; COUNT];
        let is_present = self.probe();
        if !is_present {
            let (what, instead) = self.describe();
            LOGGED[self as usize]
                .call_once(|| tracing::info!("this kernel lacks {what}, so {instead}"));
        }
        is_present
    }

    /// Whether the kernel has it, without a word in the log.
    pub(super) fn probe(self) -> bool {
        static FOUND: [OnceLock<bool>; COUNT] = [const { OnceLock::new() }; COUNT];
        *FOUND[self as usize].get_or_init(|| {
            self.try_out().unwrap_or_else(|error| {
                tracing::info!(
                    "cannot find out whether the kernel has {}: {error}",
                    self.describe().0
                );
                // Doing without is safe, except that routes would go into the wrong table.
                matches!(self, Self::Ipv4PolicyRouting | Self::Ipv6PolicyRouting)
            })
        })
    }

    fn describe(self) -> (&'static str, &'static str) {
        const MAIN_TABLE: &str = "a `tun` port puts its routes into the main table";
        match self {
            Self::UdpGso => {
                ("UDP segmentation offload (Linux 4.18)", "datagrams are sent one by one")
            }
            Self::UdpGro => ("UDP receive offload (Linux 5.0)", "frames are read one by one"),
            Self::SocketDrops => {
                ("a count of each socket's drops (Linux 4.12)", "a full socket drops uncounted")
            }
            Self::MergedUdpCapture => (
                "the means to capture merged UDP packets (Linux 6.2)",
                "a `capture` port keeps UDP GRO off on its interface",
            ),
            Self::Ipv4PolicyRouting => ("policy routing for IPv4", MAIN_TABLE),
            Self::Ipv6PolicyRouting => ("policy routing for IPv6", MAIN_TABLE),
            Self::PortRules => (
                "routing rules for ports (Linux 4.17)",
                "a local resolver needs a route of its own to a name server within `routes`",
            ),
        }
    }

    fn try_out(self) -> io::Result<bool> {
        let udp = || Socket::new(Domain::IPV4, Type::DGRAM, None);
        let netlink = || Netlink::open(libc::NETLINK_ROUTE);
        Ok(match self {
            // An older kernel would ignore the control message, and send one long datagram.
            Self::UdpGso => get_option(&udp()?, libc::SOL_UDP, libc::UDP_SEGMENT).is_ok(),
            Self::UdpGro => set_option(&udp()?, libc::SOL_UDP, libc::UDP_GRO, 1).is_ok(),
            Self::SocketDrops => socket::drops(&udp()?).is_ok(),
            Self::MergedUdpCapture => Self::UdpGso.probe() && captures_merged_udp()?,
            Self::Ipv4PolicyRouting => Rule::all(&netlink()?, false).is_ok(),
            Self::Ipv6PolicyRouting => Rule::all(&netlink()?, true).is_ok(),
            Self::PortRules => Rule::can_select_ports(&netlink()?),
        })
    }
}

/// Sends itself two datagrams as one on loopback, and sees whether a packet socket shows that.
fn captures_merged_udp() -> io::Result<bool> {
    const LOOPBACK: u32 = 1;
    /// Other packets may cross loopback meanwhile.
    const MOST_READS: usize = 256;
    let own = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
    let envelope = Envelope::to(own.local_addr()?);
    let tap = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), None)?;
    set_option(&tap, libc::SOL_PACKET, libc::PACKET_VNET_HDR, 1)?;
    socket::bind_to_interface(&tap, LOOPBACK)?;
    let merged = Message { envelope: &envelope, bytes: &[0; 2], segment: Some(1) };
    Sender::new().send(&own.into(), once(merged))?;
    let mut header = [0; Offload::BYTES];
    let mut is_merged =
        || (&tap).read(&mut header).is_ok() && Offload::read(header, 0).is_merged_udp();
    Ok((0..MOST_READS).any(|_| is_merged()))
}
