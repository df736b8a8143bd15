//! Making a captured packet what it was on the wire, as far as its cost goes.

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use crate::packet::{Packet, Protocol, UDP_HEADER, checksum};

const TCP_HEADER: usize = 20;

/// Where a packet's payload starts, which may be past what was captured. `None` if too little was
/// captured to tell the packet's flow.
pub fn payload_start(start: &Packet) -> Option<usize> {
    let transport = start.transport();
    let header = match start.flow.protocol() {
        _ if start.is_later_fragment() => 0,
        Protocol::UDP => transport.get(..4).map(|_| UDP_HEADER)?,
        Protocol::TCP => usize::from(transport.get(12)? >> 4).max(TCP_HEADER / 4) * 4,
        _ => transport.len().min(8),
    };
    Some(start.header_len + header)
}

/// Fills up packets that were cut short.
pub struct Filler(ChaCha8Rng);

impl Default for Filler {
    fn default() -> Self {
        Self(ChaCha8Rng::seed_from_u64(0))
    }
}

impl Filler {
    /// Brings a packet to its original `len`. All of its payload becomes random, so that
    /// compression gains nothing from the part that was captured or the part that was not.
    pub fn fill(&mut self, packet: &mut Vec<u8>, payload_start: usize, len: usize) {
        packet.resize(len, 0);
        self.0.fill_bytes(&mut packet[payload_start.min(len)..]);
        set_checksum(packet, |_, _| true);
    }
}

/// Finishes a checksum that the host left to its NIC. Sheaf's ports never see such a packet, and a
/// wrong checksum costs two bytes on the link.
pub fn finish_checksum(packet: &mut [u8]) {
    set_checksum(packet, |packet, stated| {
        stated == checksum::pseudo_header(&packet.flow, packet.transport().len())
    });
}

/// Corrects the checksum of a UDP or TCP packet, if `is_wanted` says so of the one that it has.
fn set_checksum(bytes: &mut [u8], is_wanted: impl Fn(&Packet, [u8; 2]) -> bool) {
    let Ok(packet) = Packet::parse(bytes) else { return };
    let (flow, transport) = (&packet.flow, packet.transport());
    let is_tcp = flow.protocol() == Protocol::TCP
        && packet.fragment.is_none()
        && transport.len() >= TCP_HEADER;
    let at = match packet.udp_payload() {
        // To UDP a zero means that there is no checksum.
        Some(_) if transport[6..8] != [0, 0] => 6,
        None if is_tcp => 16,
        _ => return,
    };
    if is_wanted(&packet, [transport[at], transport[at + 1]]) {
        let sum = match packet.udp_payload() {
            Some(payload) => checksum::udp(flow, payload),
            None => checksum::tcp(flow, transport),
        };
        let at = packet.header_len + at;
        bytes[at..at + 2].copy_from_slice(&sum);
    }
}
