//! The packets to which a routing rule applies.

use std::collections::BTreeMap;

use ipnet::IpNet;

use super::netlink::{Attributes, Fields, family};
use super::prefixes::octets;
use attribute::*;

/// From `linux/fib_rules.h`, without the `FRA_` in front.
pub(super) mod attribute {
    pub const DST: u16 = 1;
    pub const SRC: u16 = 2;
    pub const IIFNAME: u16 = 3;
    pub const GOTO: u16 = 4;
    pub const PRIORITY: u16 = 6;
    pub const FWMARK: u16 = 10;
    pub const TUN_ID: u16 = 12;
    pub const SUPPRESS_PREFIXLEN: u16 = 14;
    pub const TABLE: u16 = 15;
    pub const FWMASK: u16 = 16;
    pub const OIFNAME: u16 = 17;
    pub const L3MDEV: u16 = 19;
    pub const UID_RANGE: u16 = 20;
    pub const IP_PROTO: u16 = 22;
    pub const SPORT_RANGE: u16 = 23;
    pub const DPORT_RANGE: u16 = 24;
    pub const DSCP: u16 = 25;
    pub const FLOWLABEL: u16 = 26;
    pub const FLOWLABEL_MASK: u16 = 27;
    pub const SPORT_MASK: u16 = 28;
    pub const DPORT_MASK: u16 = 29;
    pub const DSCP_MASK: u16 = 30;
}

/// The conditions that are only copied, and not understood.
const OTHERS: [u16; 13] = [
    TUN_ID,
    OIFNAME,
    L3MDEV,
    UID_RANGE,
    IP_PROTO,
    SPORT_RANGE,
    DPORT_RANGE,
    DSCP,
    FLOWLABEL,
    FLOWLABEL_MASK,
    SPORT_MASK,
    DPORT_MASK,
    DSCP_MASK,
];
const FIB_RULE_INVERT: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    pub from: IpNet,
    pub to: IpNet,
    /// `lo` stands for the host's own packets.
    pub incoming: Option<String>,
    /// A value and its mask.
    pub mark: Option<(u32, u32)>,
    pub to_port: Option<u16>,
    pub tos: u8,
    /// By their attributes' numbers.
    pub others: BTreeMap<u16, Vec<u8>>,
    pub is_inverted: bool,
}

impl Selector {
    pub fn all(is_ipv6: bool) -> Self {
        let all =
            if is_ipv6 { IpNet::V6(Default::default()) } else { IpNet::V4(Default::default()) };
        let (incoming, mark, to_port, tos, others) = Default::default();
        Self { from: all, to: all, incoming, mark, to_port, tos, others, is_inverted: false }
    }

    /// The packets that the host itself sends.
    pub fn own(is_ipv6: bool) -> Self {
        Self { incoming: Some("lo".to_owned()), ..Self::all(is_ipv6) }
    }

    pub fn is_ipv6(&self) -> bool {
        self.to.addr().is_ipv6()
    }

    /// Whether it takes every unmarked packet for its destinations.
    pub fn is_general(&self) -> bool {
        let is_for_unmarked = self.mark.is_none_or(|(mark, _)| mark == 0);
        let is_for_all_destinations = self.to.prefix_len() == 0;
        self.has_only_destination_and_mark()
            && if self.is_inverted {
                self.mark.is_none() || (!is_for_unmarked && is_for_all_destinations)
            } else {
                is_for_unmarked
            }
    }

    pub fn is_by_mark_alone(&self) -> bool {
        self.mark.is_some() && self.has_only_destination_and_mark()
    }

    fn has_only_destination_and_mark(&self) -> bool {
        let Self { to, mark, is_inverted, .. } = *self;
        *self == Self { to, mark, is_inverted, ..Self::all(self.is_ipv6()) }
    }

    /// Whether it names the host as the sender, an outgoing interface, a VRF, or users other than
    /// root. Forwarded packets count as root's.
    pub fn needs_socket_or_vrf(&self) -> bool {
        self.incoming.as_deref() == Some("lo")
            || [OIFNAME, L3MDEV].iter().any(|kind| self.others.contains_key(kind))
            || self.others.get(&UID_RANGE).is_some_and(|range| !range.starts_with(&[0; 4]))
    }

    /// Reads a `fib_rule_hdr` and its attributes.
    pub(super) fn parse(header: [u8; 12], fields: Fields) -> Option<Self> {
        let [family, to_len, from_len, tos, _, _, _, _, flags @ ..] = header;
        let other = |kind| Some((kind, fields.get(kind)?.to_vec()));
        let mut others: BTreeMap<u16, Vec<u8>> = OTHERS.into_iter().filter_map(other).collect();
        // Newer kernels add a full mask to a single port.
        others.retain(|kind, mask| ![SPORT_MASK, DPORT_MASK].contains(kind) || *mask != [0xff; 2]);
        let range = fields.array::<4>(DPORT_RANGE).filter(|range| range[..2] == range[2..]);
        let to_port = range.map(|[a, b, ..]| u16::from_ne_bytes([a, b]));
        others.retain(|&kind, _| kind != DPORT_RANGE || to_port.is_none());
        Some(Self {
            from: fields.network(SRC, family, from_len)?,
            to: fields.network(DST, family, to_len)?,
            incoming: fields.text(IIFNAME),
            mark: fields.number(FWMASK).map(|mask| (fields.number(FWMARK).unwrap_or(0), mask)),
            to_port,
            tos,
            others,
            is_inverted: u32::from_ne_bytes(flags) & FIB_RULE_INVERT != 0,
        })
    }

    /// The `fib_rule_hdr` of a rule with an `FR_ACT_` number.
    pub(super) fn header(&self, action: u8) -> [u8; 12] {
        let [a, b, c, d] = (if self.is_inverted { FIB_RULE_INVERT } else { 0 }).to_ne_bytes();
        let (to_len, from_len) = (self.to.prefix_len(), self.from.prefix_len());
        [family(self.to.addr()), to_len, from_len, self.tos, 0, 0, 0, action, a, b, c, d]
    }

    pub(super) fn write(&self, rule: &mut Attributes) {
        for (kind, net) in [(SRC, self.from), (DST, self.to)] {
            if net.prefix_len() > 0 {
                rule.bytes(kind, &octets(net.network()));
            }
        }
        if let Some(name) = &self.incoming {
            rule.text(IIFNAME, name);
        }
        if let Some((mark, mask)) = self.mark {
            rule.number(FWMARK, mark).number(FWMASK, mask);
        }
        if let Some(port) = self.to_port {
            rule.bytes(DPORT_RANGE, [port.to_ne_bytes(); 2].as_flattened());
        }
        self.others.iter().for_each(|(&kind, value)| _ = rule.bytes(kind, value));
    }
}
