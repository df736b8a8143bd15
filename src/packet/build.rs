//! Putting IP and UDP headers in front of a payload.

use std::net::IpAddr;

use super::{FlowKey, IPV4_HEADER, IPV6_HEADER, UDP_HEADER, checksum};

/// The IP header fields that neither the flow nor the payload decides.
#[derive(Clone, Copy, Debug)]
pub struct IpFields {
    pub tos: u8,
    pub ttl: u8,
    /// IPv4 only.
    pub id: u16,
    /// IPv4 only.
    pub dont_fragment: bool,
    /// IPv6 only.
    pub label: u32,
}

impl IpFields {
    /// What a host would send a datagram with.
    pub fn with_dscp(dscp: u8) -> Self {
        Self { tos: dscp << 2, ttl: 64, id: 0, dont_fragment: false, label: 0 }
    }
}

/// No IP packet can hold this: the addresses differ in family, or the payload is too long.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Unbuildable;

/// Replaces `out` with a UDP packet. Without `sum`, the checksum is the correct one.
pub fn udp(
    out: &mut Vec<u8>,
    flow: &FlowKey,
    fields: IpFields,
    sum: Option<[u8; 2]>,
    payload: &[u8],
) -> Result<(), Unbuildable> {
    let length = UDP_HEADER + payload.len();
    ip_header(out, flow, fields, length)?;
    let sum = sum.unwrap_or_else(|| checksum::udp(flow, payload));
    let words = [flow.src().port(), flow.dst().port(), length as u16].map(u16::to_be_bytes);
    out.extend_from_slice([words[0], words[1], words[2], sum].as_flattened());
    out.extend_from_slice(payload);
    Ok(())
}

/// Replaces `out` with an IP header that `length` bytes of the flow's protocol are to follow.
#[inline]
pub fn ip_header(
    out: &mut Vec<u8>,
    flow: &FlowKey,
    fields: IpFields,
    length: usize,
) -> Result<(), Unbuildable> {
    let length = u16::try_from(length).map_err(|_| Unbuildable)?;
    out.clear();
    match (flow.src().ip(), flow.dst().ip()) {
        (IpAddr::V4(src), IpAddr::V4(dst)) => {
            let total = length.checked_add(IPV4_HEADER as u16).ok_or(Unbuildable)?;
            let mut rows = [
                0x45 << 24 | u32::from(fields.tos) << 16 | u32::from(total),
                u32::from(fields.id) << 16 | u32::from(fields.dont_fragment) << 14,
                u32::from(fields.ttl) << 24 | u32::from(flow.protocol().0) << 16,
                src.to_bits(),
                dst.to_bits(),
            ];
            // Summing the rows before they are stored saves waiting to read them back.
            let sum: u64 = rows.into_iter().map(u64::from).sum();
            rows[2] |= u32::from(u16::from_be_bytes(checksum::of(&sum.to_be_bytes())));
            out.extend_from_slice(rows.map(u32::to_be_bytes).as_flattened());
        }
        (IpAddr::V6(src), IpAddr::V6(dst)) => {
            let first = 6 << 28 | u32::from(fields.tos) << 20 | fields.label & 0xf_ffff;
            let mut header = [0; IPV6_HEADER];
            header[..4].copy_from_slice(&first.to_be_bytes());
            header[4..6].copy_from_slice(&length.to_be_bytes());
            header[6..8].copy_from_slice(&[flow.protocol().0, fields.ttl]);
            header[8..24].copy_from_slice(&src.octets());
            header[24..].copy_from_slice(&dst.octets());
            out.extend_from_slice(&header);
        }
        _ => return Err(Unbuildable),
    }
    Ok(())
}

/// Recomputes the checksum of an IPv4 header, options included.
pub fn seal_ipv4(header: &mut [u8]) {
    header[10..12].fill(0);
    let sum = checksum::of(header);
    header[10..12].copy_from_slice(&sum);
}

/// Finishes an IP header, with its options or extensions, that `body` bytes are to follow.
pub(super) fn set_length(header: &mut [u8], body: usize) {
    if header[0] >> 4 == 6 {
        put_u16(header, 4, header.len() - IPV6_HEADER + body);
    } else {
        put_u16(header, 2, header.len() + body);
        seal_ipv4(header);
    }
}

/// Stores the low 16 bits of `word` in network order.
pub(super) fn put_u16(bytes: &mut [u8], at: usize, word: usize) {
    bytes[at..at + 2].copy_from_slice(&(word as u16).to_be_bytes());
}
