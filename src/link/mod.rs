//! The encrypted association with a peer, and the state that its two ends keep in step.
//!
//! [`Link`] turns plaintexts into frames and back, and knows whether the peer hears them. The
//! flow tables, pieces, dictionaries and repair groups build on what its reports confirm.

mod dial;
mod path;
mod sent;
mod session;
mod state;
mod window;

use std::net::{IpAddr, SocketAddr};

pub use path::Mtu;
pub use sent::Receipt;
pub use session::{Admission, BadKey, Call, Gate, Local, Offer, PrivateKey, PublicKey};
pub use state::{Established, FrameInfo, Link, Refusal};

const MILLISECOND: u64 = 1_000_000;
const SECOND: u64 = 1000 * MILLISECOND;

/// The two ends of a message on the uplink.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Path {
    /// The other end. An IPv4 address must not be in mapped form.
    pub remote: SocketAddr,
    /// The local address that a message reached, or must leave from. `None` is any.
    pub local: Option<IpAddr>,
}

impl Path {
    /// What a message of `len` bytes costs on this path, with its IP and UDP headers.
    pub(crate) fn cost(&self, len: usize) -> usize {
        len + crate::packet::udp_overhead(self.remote.is_ipv6())
    }
}

impl From<SocketAddr> for Path {
    fn from(remote: SocketAddr) -> Self {
        Self { remote, local: None }
    }
}
