//! What goes into an engine and what comes out.

use crate::link::{Path, Sealed, SourcePort};
use crate::packet::FlowKey;

/// A peer of one engine. It survives a reload, and is never given to another peer.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct PeerId(pub(crate) u32);

/// Where a packet came in. The engine remembers it for the flow and hands it back with replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Inlet {
    /// A `udp` port, whose replies are datagrams.
    Udp {
        /// The caller's number for the port.
        port: u16,
        /// The caller's number for the local address that the device used.
        local: u16,
    },
    /// A `capture` or `tun` port, whose replies are packets.
    Ip {
        /// The caller's number for the port.
        port: u16,
    },
    /// A delivery socket. Its packets are themselves replies, and so entitle the peer to nothing.
    Socket,
}

/// A UDP datagram.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Datagram<'a> {
    /// The device's address and the server's, or for a reply the other way round.
    pub flow: FlowKey,
    /// From 0 to 63.
    pub dscp: u8,
    /// From 0 to 65,507 bytes.
    pub payload: &'a [u8],
}

/// The state of a packet's UDP checksum.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Checksum {
    /// As on a wire, right or wrong.
    Finished,
    /// Left to a NIC by checksum offload. The packet is restored with the right one.
    Unfinished,
}

/// Something restored from a peer's frame, which the peer is entitled to send.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Delivery<'a> {
    /// Who sent it.
    pub peer: PeerId,
    /// For a reply, where its flow came in and so where it must leave.
    pub reply_to: Option<Inlet>,
    /// A datagram for a `udp` port or `deliver: socket`; otherwise a packet.
    pub content: Content<'a>,
    /// How many of the peer's packets this stands for: 1, unless IP fragments were joined or made.
    pub packets: u32,
    /// The peer's `allow` has an entry for this very address, which may then be a broadcast one.
    pub(crate) may_broadcast: bool,
}

/// The two forms in which traffic leaves a node.
#[derive(Clone, Copy, Debug)]
pub enum Content<'a> {
    /// To be sent from a socket.
    Datagram(Datagram<'a>),
    /// A whole IP packet.
    Packet(&'a [u8]),
}

/// One UDP datagram for the uplink.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Transmit {
    /// How many bytes were written at the start of the caller's buffer.
    pub len: usize,
    /// Where to send them.
    pub path: Path,
    /// The DSCP of the outer header.
    pub dscp: u8,
    /// How many packets end in this frame; 0 for control traffic and parity.
    pub packets: u32,
    pub(crate) source: SourcePort,
}

impl From<Sealed> for Transmit {
    fn from(Sealed { len, path, source }: Sealed) -> Self {
        Self { len, path, dscp: 0, packets: 0, source }
    }
}
