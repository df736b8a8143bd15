//! Tables of nftables that belong to this process.
//!
//! Such a table goes when its netlink socket closes, however the process ends, and no other
//! process can change or flush it.

use std::io;
use std::net::IpAddr;

use libc::c_int;

use super::netlink::{Attributes, Netlink, Request};
use super::prefixes::{Ranges, octets};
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

const TABLE_F_OWNER: c_int = 2;

/// A table with one chain.
pub struct OwnedTable {
    netlink: Netlink,
    /// An `NFPROTO_` number.
    family: c_int,
    name: String,
    chain: &'static str,
    exists: bool,
}

/// Where a chain sees packets.
pub struct Hook<'a> {
    pub number: c_int,
    pub priority: c_int,
    /// For the `netdev` family.
    pub interface: Option<&'a str>,
}

/// The contents of a table, as they are being written.
pub struct Transaction<'a> {
    request: Request,
    table: &'a OwnedTable,
}

impl OwnedTable {
    /// The table does not exist before the first [`OwnedTable::replace`].
    ///
    /// Its name ends with a space, which `nft` prints but does not read. A saved ruleset therefore
    /// names another table, which goes when `nft` exits. If it named this one, the kernel would
    /// refuse the whole ruleset and leave the host without its firewall.
    pub fn new(family: c_int, name: &str, chain: &'static str) -> io::Result<Self> {
        let is_plain = |c: char| c.is_ascii_alphanumeric() || matches!(c, '-' | '_' | '.');
        let name = name.chars().map(|c| if is_plain(c) { c } else { '/' }).chain([' ']).collect();
        let netlink = Netlink::open(libc::NETLINK_NETFILTER)?;
        Ok(Self { netlink, family, name, chain, exists: false })
    }

    /// Gives the table, in one step, the contents that `fill` writes.
    pub fn replace(&mut self, fill: impl Fn(&mut Transaction)) -> io::Result<()> {
        let write = |deletes_first: bool| {
            self.commit(|batch| {
                if deletes_first {
                    batch.add(libc::NFT_MSG_DELTABLE, |_| {});
                }
                batch.add(libc::NFT_MSG_NEWTABLE, |it| {
                    _ = it.big_endian(TABLE_FLAGS, TABLE_F_OWNER)
                });
                fill(batch);
            })
        };
        // A saved ruleset in JSON can leave a table of this name that belongs to nobody.
        write(self.exists).or_else(|error| write(true).map_err(|_| error))?;
        self.exists = true;
        Ok(())
    }

    fn commit(&self, write: impl FnOnce(&mut Transaction)) -> io::Result<()> {
        let mut batch = Transaction { request: Request::default(), table: self };
        batch.mark(libc::NFNL_MSG_BATCH_BEGIN);
        write(&mut batch);
        batch.mark(libc::NFNL_MSG_BATCH_END);
        self.netlink.ask(&batch.request).map(drop)
    }
}

impl Transaction<'_> {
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
        self.request.add(kind, flags, &[self.table.family as u8, 0, 0, 0], |object| {
            attributes(object.text(TABLE, &self.table.name));
        });
    }

    pub fn add_chain(&mut self, Hook { number, priority, interface }: Hook) {
        let name = self.table.chain;
        self.add(libc::NFT_MSG_NEWCHAIN, |chain| {
            chain.text(CHAIN_NAME, name).text(CHAIN_TYPE, "filter").nest(CHAIN_HOOK, |hook| {
                hook.big_endian(HOOK_HOOKNUM, number).big_endian(HOOK_PRIORITY, priority);
                interface.inspect(|interface| _ = hook.text(HOOK_DEV, interface));
            });
        });
    }

    /// Adds a set with the addresses of one family.
    pub fn add_set(&mut self, name: &str, is_ipv6: bool, addresses: &Ranges) {
        /// An attribute holds less than 64 KiB.
        const RANGES_PER_MESSAGE: usize = 512;
        // The `nft` command needs the type to print the set.
        let (key_type, key_len) = if is_ipv6 { (8, 16) } else { (7, 4) };
        self.add(libc::NFT_MSG_NEWSET, |set| {
            set.text(SET_NAME, name).big_endian(SET_ID, key_type);
            set.big_endian(SET_FLAGS, libc::NFT_SET_INTERVAL);
            set.big_endian(SET_KEY_TYPE, key_type).big_endian(SET_KEY_LEN, key_len);
        });
        let ranges: Vec<_> = addresses.bounds().filter(|(at, _)| at.is_ipv6() == is_ipv6).collect();
        for ranges in ranges.chunks(RANGES_PER_MESSAGE) {
            self.add(libc::NFT_MSG_NEWSETELEM, |set| {
                set.text(SET_NAME, name).nest(SET_ELEM_LIST_ELEMENTS, |list| {
                    for &(first, after) in ranges {
                        add_bound(list, first, 0);
                        after.inspect(|&end| add_bound(list, end, libc::NFT_SET_ELEM_INTERVAL_END));
                    }
                });
            });
        }
    }

    pub fn add_rule(&mut self, steps: &[Step]) {
        let chain = self.table.chain;
        self.add(libc::NFT_MSG_NEWRULE, |rule| {
            rule.text(RULE_CHAIN, chain).nest(RULE_EXPRESSIONS, |list| {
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
pub enum Step<'a> {
    Meta(c_int),
    Load {
        base: c_int,
        offset: c_int,
        len: c_int,
    },
    Mask(&'a [u8]),
    Is(&'a [u8]),
    IsNot(&'a [u8]),
    IsIn(&'a str),
    /// Hides the packet from connection tracking, and so from NAT.
    Notrack,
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
            Self::Notrack => "notrack",
            Self::Verdict(_) => "immediate",
        }
    }

    /// Each kind of expression numbers its operands from 1.
    fn write(self, data: &mut Attributes) {
        use libc::{NFT_CMP_EQ, NFT_CMP_NEQ, NFT_REG_1 as REGISTER, NFT_REG_VERDICT};
        match self {
            Self::Meta(key) => numbers(data, &[REGISTER, key]),
            Self::Load { base, offset, len } => numbers(data, &[REGISTER, base, offset, len]),
            Self::Mask(mask) => numbers(data, &[REGISTER, REGISTER, mask.len() as c_int])
                .nest(4, value(mask))
                .nest(5, value(&vec![0; mask.len()])),
            Self::Is(bytes) => numbers(data, &[REGISTER, NFT_CMP_EQ]).nest(3, value(bytes)),
            Self::IsNot(bytes) => numbers(data, &[REGISTER, NFT_CMP_NEQ]).nest(3, value(bytes)),
            Self::IsIn(set) => data.text(1, set).big_endian(2, REGISTER),
            Self::Notrack => data,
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
