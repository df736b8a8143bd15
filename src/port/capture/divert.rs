//! The nftables table that keeps the kernel from forwarding what a capture port has taken.
//!
//! ```text
//! table netdev sheaf-lan0 {
//!     flags owner
//!     chain divert {
//!         type filter hook ingress device lan0 priority 0
//!         meta pkttype != host accept
//!         vlan id != 0 accept
//!         meta l4proto udp ip daddr @ipv4 drop
//!         meta l4proto udp ip6 daddr @ipv6 drop
//!     }
//! }
//! ```
//!
//! An `owner` table goes when its netlink socket closes, however the process ends.

use std::net::IpAddr;

use libc::c_int;

use super::Selection;
use crate::port::Refusal;
use crate::port::netlink::{Attributes, Netlink, Request};
use crate::port::prefixes::octets;
use attribute::*;

/// From `linux/netfilter/nf_tables.h`, without the `NFTA_` in front.
mod attribute {
    /// Every kind of object names its table with this one.
    pub const TABLE: u16 = 1;
    pub const TABLE_FLAGS: u16 = 2;
    pub const CHAIN_NAME: u16 = 3;
    pub const CHAIN_HOOK: u16 = 4;
    pub const CHAIN_TYPE: u16 = 7;
    pub const HOOK_HOOKNUM: u16 = 1;
    pub const HOOK_PRIORITY: u16 = 2;
    pub const HOOK_DEV: u16 = 3;
    pub const SET_NAME: u16 = 2;
    pub const SET_FLAGS: u16 = 3;
    pub const SET_KEY_TYPE: u16 = 4;
    pub const SET_KEY_LEN: u16 = 5;
    pub const SET_ID: u16 = 10;
    pub const SET_ELEM_LIST_ELEMENTS: u16 = 3;
    pub const SET_ELEM_KEY: u16 = 1;
    pub const SET_ELEM_FLAGS: u16 = 3;
    pub const RULE_CHAIN: u16 = 2;
    pub const RULE_EXPRESSIONS: u16 = 4;
    pub const LIST_ELEM: u16 = 1;
    pub const EXPR_NAME: u16 = 1;
    pub const EXPR_DATA: u16 = 2;
    pub const DATA_VALUE: u16 = 1;
    pub const DATA_VERDICT: u16 = 2;
    pub const VERDICT_CODE: u16 = 1;
}

const CHAIN: &str = "divert";
const TABLE_F_OWNER: c_int = 2;

struct Family {
    set: &'static str,
    /// What the `nft` command needs to print the set.
    key_type: c_int,
    ethertype: c_int,
    destination_at: c_int,
    address_len: c_int,
}

const FAMILIES: [Family; 2] = [
    Family { set: "ipv4", key_type: 7, ethertype: 0x0800, destination_at: 16, address_len: 4 },
    Family { set: "ipv6", key_type: 8, ethertype: 0x86dd, destination_at: 24, address_len: 16 },
];

pub struct Table {
    netlink: Netlink,
    interface: String,
}

impl Table {
    pub fn new(interface: &str, selection: &Selection) -> Result<Self, Refusal> {
        let netlink = Netlink::open(libc::NETLINK_NETFILTER).map_err(|e| refuse(interface, &e))?;
        let table = Self { netlink, interface: interface.to_owned() };
        table.commit(selection, false).map(|()| table)
    }

    /// Changes the table in one step.
    pub fn replace(&self, selection: &Selection) -> Result<(), Refusal> {
        self.commit(selection, true)
    }

    fn commit(&self, selection: &Selection, exists: bool) -> Result<(), Refusal> {
        let table = format!("sheaf-{}", self.interface);
        let mut batch = Transaction { request: Request::default(), table };
        batch.mark(libc::NFNL_MSG_BATCH_BEGIN);
        if exists {
            batch.add(libc::NFT_MSG_DELTABLE, |_| {});
        }
        batch.add(libc::NFT_MSG_NEWTABLE, |table| {
            table.big_endian(TABLE_FLAGS, TABLE_F_OWNER);
        });
        // Most kernels cannot hook an interface that is not there.
        if selection.interface != 0 {
            batch.add_chain(&self.interface);
            FAMILIES.iter().for_each(|family| batch.add_family(family, selection));
        }
        batch.mark(libc::NFNL_MSG_BATCH_END);
        self.netlink.ask(&batch.request).map(drop).map_err(|error| refuse(&self.interface, &error))
    }
}

fn refuse(interface: &str, error: &std::io::Error) -> Refusal {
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

struct Transaction {
    request: Request,
    table: String,
}

impl Transaction {
    fn mark(&mut self, kind: c_int) {
        let header = [0, 0, 0, libc::NFNL_SUBSYS_NFTABLES as u8];
        self.request.add(kind as u16, 0, &header, |_| {});
    }

    fn add(&mut self, kind: c_int, attributes: impl FnOnce(&mut Attributes)) {
        let flags = match kind {
            libc::NFT_MSG_DELTABLE => 0,
            _ => libc::NLM_F_CREATE | libc::NLM_F_APPEND,
        };
        let kind = (libc::NFNL_SUBSYS_NFTABLES << 8 | kind) as u16;
        self.request.add(kind, flags, &[libc::NFPROTO_NETDEV as u8, 0, 0, 0], |object| {
            attributes(object.text(TABLE, &self.table));
        });
    }

    fn add_chain(&mut self, interface: &str) {
        use Step::*;
        self.add(libc::NFT_MSG_NEWCHAIN, |chain| {
            chain.text(CHAIN_NAME, CHAIN).text(CHAIN_TYPE, "filter").nest(CHAIN_HOOK, |hook| {
                hook.big_endian(HOOK_HOOKNUM, libc::NF_NETDEV_INGRESS);
                hook.big_endian(HOOK_PRIORITY, 0).text(HOOK_DEV, interface);
            });
        });
        let accept = Verdict(libc::NF_ACCEPT);
        self.add_rule(&[Meta(libc::NFT_META_PKTTYPE), IsNot(&[libc::PACKET_HOST]), accept]);
        for tag in [libc::ETH_P_8021Q, libc::ETH_P_8021AD] {
            // A load from the link-layer header sees the tag even if the NIC has taken it off.
            let link = |offset| Load { base: libc::NFT_PAYLOAD_LL_HEADER, offset, len: 2 };
            let (ethernet, tag) = (libc::ARPHRD_ETHER.to_ne_bytes(), (tag as u16).to_be_bytes());
            let tagged = [Meta(libc::NFT_META_IIFTYPE), Is(&ethernet), link(12), Is(&tag)];
            let with_id = [link(14), Mask([0x0f, 0xff]), IsNot(&[0, 0]), accept];
            self.add_rule(&[tagged, with_id].concat());
        }
    }

    fn add_family(&mut self, family: &Family, selection: &Selection) {
        use Step::*;
        /// An attribute holds less than 64 KiB.
        const RANGES_PER_MESSAGE: usize = 512;
        self.add(libc::NFT_MSG_NEWSET, |set| {
            set.text(SET_NAME, family.set).big_endian(SET_ID, family.key_type);
            set.big_endian(SET_FLAGS, libc::NFT_SET_INTERVAL);
            set.big_endian(SET_KEY_TYPE, family.key_type);
            set.big_endian(SET_KEY_LEN, family.address_len);
        });
        let in_family = |(first, _): &(IpAddr, _)| first.is_ipv4() == (family.address_len == 4);
        let ranges: Vec<_> = selection.destinations.bounds().filter(in_family).collect();
        for ranges in ranges.chunks(RANGES_PER_MESSAGE) {
            self.add(libc::NFT_MSG_NEWSETELEM, |set| {
                set.text(SET_NAME, family.set).nest(SET_ELEM_LIST_ELEMENTS, |list| {
                    for &(first, after) in ranges {
                        add_bound(list, first, 0);
                        after.inspect(|&end| add_bound(list, end, libc::NFT_SET_ELEM_INTERVAL_END));
                    }
                });
            });
        }
        let (offset, len) = (family.destination_at, family.address_len);
        self.add_rule(&[
            Meta(libc::NFT_META_PROTOCOL),
            Is(&(family.ethertype as u16).to_be_bytes()),
            Meta(libc::NFT_META_L4PROTO),
            Is(&[libc::IPPROTO_UDP as u8]),
            Load { base: libc::NFT_PAYLOAD_NETWORK_HEADER, offset, len },
            IsIn(family.set),
            Verdict(libc::NF_DROP),
        ]);
    }

    fn add_rule(&mut self, steps: &[Step]) {
        self.add(libc::NFT_MSG_NEWRULE, |rule| {
            rule.text(RULE_CHAIN, CHAIN).nest(RULE_EXPRESSIONS, |list| {
                for step in steps {
                    list.nest(LIST_ELEM, |expression| {
                        expression.text(EXPR_NAME, step.name());
                        expression.nest(EXPR_DATA, |data| step.write(data));
                    });
                }
            });
        });
    }
}

fn add_bound(list: &mut Attributes, address: IpAddr, flags: c_int) {
    list.nest(LIST_ELEM, |element| {
        element.nest(SET_ELEM_KEY, value(&octets(address))).big_endian(SET_ELEM_FLAGS, flags);
    });
}

fn value(bytes: &[u8]) -> impl FnOnce(&mut Attributes) {
    move |data| {
        data.bytes(DATA_VALUE, bytes);
    }
}

/// An expression of a rule. All work on one register, and a test that fails ends the rule.
#[derive(Clone, Copy)]
enum Step<'a> {
    Meta(c_int),
    Load { base: c_int, offset: c_int, len: c_int },
    Mask([u8; 2]),
    Is(&'a [u8]),
    IsNot(&'a [u8]),
    IsIn(&'a str),
    Verdict(c_int),
}

impl Step<'_> {
    fn name(self) -> &'static str {
        match self {
            Self::Meta(_) => "meta",
            Self::Load { .. } => "payload",
            Self::Mask(_) => "bitwise",
            Self::Is(_) | Self::IsNot(_) => "cmp",
            Self::IsIn(_) => "lookup",
            Self::Verdict(_) => "immediate",
        }
    }

    /// Each kind of expression numbers its operands from 1.
    fn write(self, data: &mut Attributes) {
        use libc::{NFT_CMP_EQ, NFT_CMP_NEQ, NFT_REG_1 as REGISTER, NFT_REG_VERDICT};
        match self {
            Self::Meta(key) => numbers(data, &[REGISTER, key]),
            Self::Load { base, offset, len } => numbers(data, &[REGISTER, base, offset, len]),
            Self::Mask(mask) => numbers(data, &[REGISTER, REGISTER, 2])
                .nest(4, value(&mask))
                .nest(5, value(&[0; 2])),
            Self::Is(bytes) => numbers(data, &[REGISTER, NFT_CMP_EQ]).nest(3, value(bytes)),
            Self::IsNot(bytes) => numbers(data, &[REGISTER, NFT_CMP_NEQ]).nest(3, value(bytes)),
            Self::IsIn(set) => data.text(1, set).big_endian(2, REGISTER),
            Self::Verdict(code) => numbers(data, &[NFT_REG_VERDICT]).nest(2, |data| {
                data.nest(DATA_VERDICT, |verdict| {
                    verdict.big_endian(VERDICT_CODE, code);
                });
            }),
        };
    }
}

fn numbers<'a, 'b>(data: &'a mut Attributes<'b>, operands: &[c_int]) -> &'a mut Attributes<'b> {
    (1..).zip(operands).fold(data, |data, (kind, &operand)| data.big_endian(kind, operand))
}
