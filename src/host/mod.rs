//! The host's network: reading its interfaces, routes and rules, and changing them.
//!
//! The ports decide what to change, on the control thread, and say so in the log.

mod changes;
mod claim;
pub mod conntrack;
mod features;
mod gro;
mod interfaces;
pub mod netlink;
pub mod nftables;
pub mod prefixes;
mod routes;
mod routing;
mod rules;
mod selector;

use std::collections::BTreeSet;
use std::net::IpAddr;

pub use changes::Changes;
pub use claim::Claim;
pub use features::Feature;
pub use gro::SuspendedGro;
pub use interfaces::Interface;
pub use routes::{Route, RouteKind};
pub use routing::{Conflict, Routing, table_for};
pub use rules::{Action, Rule};
pub use selector::Selector;

/// The bit in the firewall mark of what Sheaf itself sends on a node with a `tun` or `capture` port.
pub const MARK: u32 = 0x0200_0000;

/// The traffic without which no link can be made, and which no port may therefore take.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct UplinkNeeds {
    /// The host's own packets to these: the peers' endpoints, and the name servers that find them.
    pub addresses: BTreeSet<IpAddr>,
    /// The queries that these name servers pass on, while a peer has to be found. A loopback
    /// address stands for the host itself.
    pub resolvers: BTreeSet<IpAddr>,
    /// Whether any peer has an endpoint.
    pub calls_peers: bool,
}

impl UplinkNeeds {
    /// DNS, and DNS over TLS or QUIC.
    pub const DNS_PORTS: [u16; 2] = [53, 853];
}
