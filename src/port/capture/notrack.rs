//! The nftables table that hides a capture port's replies from connection tracking.
//!
//! ```text
//! table inet sheaf-lan0 {
//!     flags owner
//!     chain replies {
//!         type filter hook output priority raw
//!         meta mark & MARK != 0 oif lan0 notrack
//!     }
//! }
//! ```
//!
//! Tracking never sees the packets that the port takes. If it saw their replies, NAT would change
//! the port of any that clash with an older entry. It would also start entries the wrong way round,
//! so that a flow which outlives the daemon is not translated.

use std::io;

use crate::host::MARK;
use crate::host::nftables::Step::*;
use crate::host::nftables::{Hook, OwnedTable};

const RAW_PRIORITY: libc::c_int = -300;

pub struct NotrackTable(OwnedTable);

impl NotrackTable {
    pub fn new(interface: &str) -> io::Result<Self> {
        OwnedTable::new(libc::NFPROTO_INET, &format!("sheaf-{interface}"), "replies").map(Self)
    }

    /// Covers what the raw sockets send out of the interface with this index.
    pub fn cover(&mut self, interface: u32) -> io::Result<()> {
        let (mark, interface) = (MARK.to_ne_bytes(), interface.to_ne_bytes());
        self.0.replace(|table| {
            let number = libc::NF_INET_LOCAL_OUT;
            table.add_chain(Hook { number, priority: RAW_PRIORITY, interface: None });
            let is_ours = [Meta(libc::NFT_META_MARK), Mask(&mark), IsNot(&[0; 4])];
            table
                .add_rule(&[is_ours, [Meta(libc::NFT_META_OIF), Is(&interface), Notrack]].concat());
        })
    }
}
