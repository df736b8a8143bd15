//! The rules of policy routing, as rtnetlink has them.

use std::io;
use std::ops::Range;

use ipnet::IpNet;

use super::netlink::{Attributes, Change, Fields, Netlink, Request};
use super::prefixes::octets;
use attribute::*;

/// From `linux/fib_rules.h`, without the `FRA_` in front.
mod attribute {
    pub const DST: u16 = 1;
    pub const SRC: u16 = 2;
    pub const IIFNAME: u16 = 3;
    pub const GOTO: u16 = 4;
    pub const PRIORITY: u16 = 6;
    pub const FWMARK: u16 = 10;
    pub const SUPPRESS_PREFIXLEN: u16 = 14;
    pub const TABLE: u16 = 15;
    pub const FWMASK: u16 = 16;
    pub const OIFNAME: u16 = 17;
    pub const L3MDEV: u16 = 19;
    pub const UID_RANGE: u16 = 20;
    pub const DPORT_RANGE: u16 = 24;
}

/// The tables of `tun` ports, this daemon's and any other's.
pub(super) const SHEAF_TABLES: Range<u32> = 74_200_000..74_300_000;

const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_GOTO: u8 = 2;
const FIB_RULE_INVERT: u32 = 2;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Rule {
    pub priority: u32,
    pub selector: Selector,
    pub action: Action,
    /// A rule that looks nothing up may name a table too. That tells whose rule it is.
    pub table: u32,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Action {
    /// Routes with a prefix shorter than `min_prefix_len` are passed over.
    Lookup { min_prefix_len: u8 },
    /// Goes on at the rule with this priority.
    Goto(u32),
    /// Any other `FR_ACT_` number.
    Other(u8),
}

/// The packets to which a rule applies, as far as that matters here.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Selector {
    pub from: IpNet,
    pub to: IpNet,
    /// `lo` stands for the host's own packets.
    pub incoming: Option<String>,
    /// A value and its mask.
    pub mark: Option<(u32, u32)>,
    pub to_port: Option<u16>,
    /// It names an outgoing interface, a VRF, or users other than root. Forwarded packets count as root's.
    pub needs_socket_or_vrf: bool,
    pub is_inverted: bool,
}

impl Selector {
    pub fn all(is_ipv6: bool) -> Self {
        let all =
            if is_ipv6 { IpNet::V6(Default::default()) } else { IpNet::V4(Default::default()) };
        Self {
            from: all,
            to: all,
            incoming: None,
            mark: None,
            to_port: None,
            needs_socket_or_vrf: false,
            is_inverted: false,
        }
    }

    /// The packets that the host itself sends.
    pub fn own(is_ipv6: bool) -> Self {
        Self { incoming: Some("lo".to_owned()), ..Self::all(is_ipv6) }
    }

    pub fn is_ipv6(&self) -> bool {
        self.to.addr().is_ipv6()
    }
}

impl Rule {
    /// That of the kernel's own rule for the main table.
    pub const MAIN_PRIORITY: u32 = 32766;

    pub fn is_sheafs(&self) -> bool {
        SHEAF_TABLES.contains(&self.table)
    }

    /// The rules of one family, in the order in which they are tried. It fails if the kernel has
    /// no policy routing for that family.
    pub fn all(netlink: &Netlink, is_ipv6: bool) -> io::Result<Vec<Self>> {
        let mut all = Vec::new();
        let header = header(&Selector::all(is_ipv6), 0);
        netlink.dump(libc::RTM_GETRULE, &header, |body| all.extend(Self::parse(body)))?;
        Ok(all)
    }

    /// Reads a `fib_rule_hdr` and its attributes.
    fn parse(body: &[u8]) -> Option<Self> {
        let (header, fields) = Fields::after::<12>(body)?;
        let [family, to_len, from_len, _, table, _, _, action, flags @ ..] = header;
        let selector = Selector {
            from: fields.network(SRC, family, from_len)?,
            to: fields.network(DST, family, to_len)?,
            incoming: fields.text(IIFNAME),
            mark: fields.number(FWMASK).map(|mask| (fields.number(FWMARK).unwrap_or(0), mask)),
            to_port: fields.array(DPORT_RANGE).map(u16::from_ne_bytes),
            needs_socket_or_vrf: fields.get(OIFNAME).or(fields.get(L3MDEV)).is_some()
                || fields.number(UID_RANGE).is_some_and(|lowest| lowest > 0),
            is_inverted: u32::from_ne_bytes(flags) & FIB_RULE_INVERT != 0,
        };
        // The kernel writes -1 where no prefix is suppressed.
        let min_prefix_len =
            fields.number(SUPPRESS_PREFIXLEN).map_or(0, |n| n.wrapping_add(1) as u8);
        let action = match action {
            FR_ACT_TO_TBL => Action::Lookup { min_prefix_len },
            FR_ACT_GOTO => Action::Goto(fields.number(GOTO)?),
            other => Action::Other(other),
        };
        let (priority, table) =
            (fields.number(PRIORITY).unwrap_or(0), fields.number(TABLE).unwrap_or(table.into()));
        Some(Self { priority, selector, action, table })
    }

    /// A new rule goes behind all others of its priority. Of equal rules, the first is removed.
    pub fn apply(&self, netlink: &Netlink, change: Change) -> io::Result<()> {
        let action = match self.action {
            Action::Lookup { .. } => FR_ACT_TO_TBL,
            Action::Goto(_) => FR_ACT_GOTO,
            Action::Other(action) => action,
        };
        netlink.change(change, libc::RTM_NEWRULE, 0, &header(&self.selector, action), |rule| {
            rule.number(PRIORITY, self.priority).number(TABLE, self.table);
            if let Action::Goto(target) = self.action {
                rule.number(GOTO, target);
            }
            write_selector(rule, &self.selector);
        })
    }

    /// Whether rules can select by port. A kernel that knows ports refuses a range that runs
    /// backwards, and an older one merely finds no such rule.
    pub(super) fn can_select_ports(netlink: &Netlink) -> bool {
        let (mut request, header) = (Request::default(), header(&Selector::all(false), 0));
        request.add(libc::RTM_DELRULE, 0, &header, |rule| {
            rule.number(PRIORITY, u32::MAX).text(IIFNAME, "no/such/name");
            rule.bytes(DPORT_RANGE, [2, 1].map(u16::to_ne_bytes).as_flattened());
        });
        netlink.ask(&request).is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    }
}

fn header(selector: &Selector, action: u8) -> [u8; 12] {
    let (family, to, from) =
        (super::netlink::family(selector.to.addr()), selector.to, selector.from);
    [family, to.prefix_len(), from.prefix_len(), 0, 0, 0, 0, action, 0, 0, 0, 0]
}

fn write_selector(rule: &mut Attributes, selector: &Selector) {
    for (kind, net) in [(SRC, selector.from), (DST, selector.to)] {
        if net.prefix_len() > 0 {
            rule.bytes(kind, &octets(net.network()));
        }
    }
    if let Some(name) = &selector.incoming {
        rule.text(IIFNAME, name);
    }
    if let Some((mark, mask)) = selector.mark {
        rule.number(FWMARK, mark).number(FWMASK, mask);
    }
    if let Some(port) = selector.to_port {
        rule.bytes(DPORT_RANGE, [port.to_ne_bytes(); 2].as_flattened());
    }
}
