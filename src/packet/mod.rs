//! IP packets: naming their flow, taking them apart and putting them together again.

pub mod build;
pub mod checksum;
mod flow;
pub mod fragment;
pub mod icmp;
pub mod offload;
mod parse;
mod reassembly;
#[cfg(test)]
pub mod samples;

pub use flow::{FlowKey, Protocol};
pub use parse::{Fragment, Malformed, Packet, udp_payload};
pub use reassembly::{Joined, Reassembler};

/// The largest UDP payload that IPv4 can carry, and so the largest that Sheaf does.
pub const MAX_PAYLOAD: usize = 65_507;
/// The length of the largest IP packet, which is an IPv6 one.
pub const MAX_PACKET: usize = IPV6_HEADER + 65_535;
pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;
pub const UDP_HEADER: usize = 8;

/// The IP and UDP header bytes in front of a datagram's payload.
pub const fn udp_overhead(ipv6: bool) -> usize {
    UDP_HEADER + if ipv6 { IPV6_HEADER } else { IPV4_HEADER }
}
