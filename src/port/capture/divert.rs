//! The nftables table that keeps the kernel from forwarding what a capture port has taken.
//!
//! ```text
//! table netdev sheaf-lan0 {
//!     flags owner
//!     chain divert {
//!         type filter hook ingress device lan0 priority 0
//!         meta pkttype != host accept
//!         vlan id != 0 accept
//!         ip saddr RESOLVER udp dport 53 accept
//!         meta l4proto udp ip daddr @ipv4 drop
//!         ICMP "too big" about UDP, ip daddr @ipv4 drop
//!         the same for IPv6
//!     }
//! }
//! ```

use std::io;

use libc::c_int;

use super::Selection;
use crate::host::UplinkNeeds;
use crate::host::nftables::Step::{self, *};
use crate::host::nftables::{Hook, OwnedTable, Transaction};
use crate::host::prefixes::octets;
use crate::packet::icmp::TooBig;
use crate::port::Refusal;

const ACCEPT: Step = Verdict(libc::NF_ACCEPT);
const DROP: Step = Verdict(libc::NF_DROP);
const IS_UDP: [Step; 2] = [Meta(libc::NFT_META_L4PROTO), Is(&[libc::IPPROTO_UDP as u8])];

struct Family {
    is_ipv6: bool,
    set: &'static str,
    ethertype: [u8; 2],
    source_at: c_int,
    address_len: c_int,
}

const FAMILIES: [Family; 2] = [
    Family { is_ipv6: false, set: "ipv4", ethertype: [0x08, 0x00], source_at: 12, address_len: 4 },
    Family { is_ipv6: true, set: "ipv6", ethertype: [0x86, 0xdd], source_at: 8, address_len: 16 },
];

pub struct DivertTable {
    table: OwnedTable,
    interface: String,
}

impl DivertTable {
    pub fn new(interface: &str, selection: &Selection) -> Result<Self, Refusal> {
        let table = OwnedTable::new(libc::NFPROTO_NETDEV, &format!("sheaf-{interface}"), "divert");
        let table = table.map_err(|error| refuse(interface, &error))?;
        let mut table = Self { table, interface: interface.to_owned() };
        table.replace(selection)?;
        tracing::info!(
            "diverting from {interface} by the table that `nft list ruleset netdev` shows"
        );
        Ok(table)
    }

    /// Changes the table in one step.
    pub fn replace(&mut self, selection: &Selection) -> Result<(), Refusal> {
        let replaced = self.table.replace(|table| {
            // Most kernels cannot hook an interface that is not there.
            if selection.interface != 0 {
                let interface = Some(&*self.interface);
                table.add_chain(Hook { number: libc::NF_NETDEV_INGRESS, priority: 0, interface });
                accept_what_is_not_routed_here(table);
                FAMILIES.iter().for_each(|family| drop_what_is_taken(table, family, selection));
            }
        });
        replaced.map_err(|error| refuse(&self.interface, &error))
    }
}

fn refuse(interface: &str, error: &io::Error) -> Refusal {
    let refusal = Refusal::needing("CAP_NET_ADMIN", format_args!("divert from {interface}"), error);
    let remedy = match error.raw_os_error() {
        // The kernel says the same of a table that another process owns.
        Some(libc::EPERM) => format!("{}; and only one daemon can divert it", refusal.remedy),
        _ => "`divert` needs Linux 5.12 with nftables' netdev family; `mode: mirror` and a `tun` \
              port do not"
            .to_owned(),
    };
    refusal.instead(remedy)
}

/// Frames for other hosts or for all, and those of a VLAN.
fn accept_what_is_not_routed_here(table: &mut Transaction) {
    table.add_rule(&[Meta(libc::NFT_META_PKTTYPE), IsNot(&[libc::PACKET_HOST]), ACCEPT]);
    for tag in [libc::ETH_P_8021Q, libc::ETH_P_8021AD] {
        // A load from the link-layer header sees the tag even if the NIC has taken it off.
        let link = |offset| Load { base: libc::NFT_PAYLOAD_LL_HEADER, offset, len: 2 };
        let (ethernet, tag) = (libc::ARPHRD_ETHER.to_ne_bytes(), (tag as u16).to_be_bytes());
        let tagged = [Meta(libc::NFT_META_IIFTYPE), Is(&ethernet), link(12), Is(&tag)];
        let with_id = [link(14), Mask(&[0x0f, 0xff]), IsNot(&[0, 0]), ACCEPT];
        table.add_rule(&[tagged, with_id].concat());
    }
}

/// The same decision as [`Selection::takes`].
fn drop_what_is_taken(table: &mut Transaction, family: &Family, selection: &Selection) {
    let &Family { is_ipv6, set, source_at, address_len: len, .. } = family;
    let address = |offset| Load { base: libc::NFT_PAYLOAD_NETWORK_HEADER, offset, len };
    let transport = |offset, len| Load { base: libc::NFT_PAYLOAD_TRANSPORT_HEADER, offset, len };
    let in_family = [Meta(libc::NFT_META_PROTOCOL), Is(&family.ethertype)];
    let drop_if_taken = [address(source_at + len), IsIn(set), DROP];

    for &resolver in selection.resolvers.iter().filter(|it| it.is_ipv6() == is_ipv6) {
        for port in UplinkNeeds::DNS_PORTS {
            let (resolver, port) = (octets(resolver), port.to_be_bytes());
            let query = [address(source_at), Is(&resolver), transport(2, 2), Is(&port), ACCEPT];
            table.add_rule(&[&in_family[..], &IS_UDP, &query].concat());
        }
    }
    table.add_set(set, is_ipv6, &selection.destinations);
    table.add_rule(&[&in_family[..], &IS_UDP, &drop_if_taken].concat());

    let TooBig { protocol, start, quoted_protocol_at } = TooBig::of_family(is_ipv6);
    let protocol = [protocol.0];
    let mut is_too_big = vec![Meta(libc::NFT_META_L4PROTO), Is(&protocol)];
    for (at, byte) in (0..).zip(start.chunks(1)) {
        is_too_big.extend([transport(at, 1), Is(byte)]);
    }
    is_too_big.extend([transport(quoted_protocol_at as c_int, 1), IS_UDP[1]]);
    table.add_rule(&[&in_family[..], &is_too_big, &drop_if_taken].concat());
}
