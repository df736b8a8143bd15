//! The rules of policy routing, as rtnetlink has them.

use std::io;
use std::ops::Range;

use super::Route;
use super::netlink::{Change, Fields, Netlink, Request};
use super::selector::Selector;
use super::selector::attribute::*;

/// The tables of `tun` ports, this daemon's and any other's.
pub(super) const SHEAF_TABLES: Range<u32> = 74_200_000..74_300_000;

const FR_ACT_TO_TBL: u8 = 1;
const FR_ACT_GOTO: u8 = 2;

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

impl Rule {
    /// That of the kernel's own rule for the main table.
    pub const MAIN_PRIORITY: u32 = 32766;

    /// The kernel's own rule for the main table.
    pub fn main(is_ipv6: bool) -> Self {
        let (selector, action) = (Selector::all(is_ipv6), Action::Lookup { min_prefix_len: 0 });
        Self { priority: Self::MAIN_PRIORITY, selector, action, table: Route::MAIN_TABLE }
    }

    pub fn is_sheafs(&self) -> bool {
        SHEAF_TABLES.contains(&self.table)
    }

    /// The rules of one family, in the order in which they are tried. It fails if the kernel has
    /// no policy routing for that family.
    pub fn all(netlink: &Netlink, is_ipv6: bool) -> io::Result<Vec<Self>> {
        let mut all = Vec::new();
        let header = Selector::all(is_ipv6).header(0);
        netlink.dump(libc::RTM_GETRULE, &header, |body| all.extend(Self::parse(body)))?;
        Ok(all)
    }

    /// Reads a `fib_rule_hdr` and its attributes.
    fn parse(body: &[u8]) -> Option<Self> {
        let (header, fields) = Fields::after::<12>(body)?;
        let ([_, _, _, _, table, _, _, action, ..], selector) =
            (header, Selector::parse(header, fields)?);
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

    /// A new rule goes behind all others of its priority. A removal takes the first rule that has
    /// all of these conditions, even if it has more.
    pub fn apply(&self, netlink: &Netlink, change: Change) -> io::Result<()> {
        let action = match self.action {
            Action::Lookup { .. } => FR_ACT_TO_TBL,
            Action::Goto(_) => FR_ACT_GOTO,
            Action::Other(action) => action,
        };
        netlink.change(change, libc::RTM_NEWRULE, 0, &self.selector.header(action), |rule| {
            rule.number(PRIORITY, self.priority).number(TABLE, self.table);
            if let Action::Goto(target) = self.action {
                rule.number(GOTO, target);
            }
            self.selector.write(rule);
        })
    }

    /// Whether rules can select by port. A kernel that knows ports refuses a range that runs
    /// backwards, and an older one merely finds no such rule.
    pub(super) fn can_select_ports(netlink: &Netlink) -> bool {
        let (mut request, header) = (Request::default(), Selector::all(false).header(0));
        request.add(libc::RTM_DELRULE, 0, &header, |rule| {
            rule.number(PRIORITY, u32::MAX).text(IIFNAME, "no/such/name");
            rule.bytes(DPORT_RANGE, [2, 1].map(u16::to_ne_bytes).as_flattened());
        });
        netlink.ask(&request).is_err_and(|error| error.raw_os_error() == Some(libc::EINVAL))
    }
}
