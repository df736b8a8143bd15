//! The classic BPF program that keeps other traffic out of a ring.

use ipnet::IpNet;
use libc::{
    BPF_ABS, BPF_ALU, BPF_AND, BPF_B, BPF_JA, BPF_JEQ, BPF_JMP, BPF_JSET, BPF_LD, BPF_W,
    SKF_AD_PKTTYPE, SKF_AD_PROTOCOL, SKF_AD_VLAN_TAG, SKF_AD_VLAN_TAG_PRESENT, SKF_NET_OFF,
};
use socket2::SockFilter;

use crate::config::CaptureMode;
use crate::host::prefixes::{cover, octets};
use crate::port::bpf::{ACCEPT, REJECT, jump, metadata, statement};

/// Few enough to try one by one, and to fit the smallest `net.core.optmem_max`.
const MAX_PREFIXES: usize = 16;

/// Passes at least the UDP and ICMP packets for `routes`, unless they are tagged for a VLAN.
pub fn program(mode: CaptureMode, routes: &[IpNet]) -> Vec<SockFilter> {
    const UDP: u32 = 17;
    const ICMP: u32 = 1;
    const ICMPV6: u32 = 58;
    /// With the extension headers that may lead to them.
    const IPV6_NEXT: [u32; 6] = [UDP, ICMPV6, 0, 43, 44, 60];
    let routes = cover(routes, MAX_PREFIXES);
    let (ipv4, ipv6): (Vec<_>, Vec<_>) = routes.iter().partition(|net| net.addr().is_ipv4());

    let mut program = vec![metadata(SKF_AD_PKTTYPE)];
    program.push(match mode {
        // The kernel forwards only what is sent to the interface's own link address.
        CaptureMode::Divert => jump(BPF_JEQ, libc::PACKET_HOST.into(), 1, 0),
        CaptureMode::Mirror => jump(BPF_JEQ, libc::PACKET_OUTGOING.into(), 0, 1),
    });
    program.extend([REJECT, metadata(SKF_AD_VLAN_TAG_PRESENT), jump(BPF_JEQ, 0, 3, 0)]);
    program.extend([metadata(SKF_AD_VLAN_TAG), jump(BPF_JSET, 0x0fff, 0, 1), REJECT]);
    program.extend(family(libc::ETH_P_IP, (9, &[UDP, ICMP]), (16, &ipv4)));
    program.extend(family(libc::ETH_P_IPV6, (6, &IPV6_NEXT), (24, &ipv6)));
    program.push(REJECT);
    program
}

/// Decides on the packets of one family, given where its header has the two fields.
fn family(
    ethertype: libc::c_int,
    (protocol_at, protocols): (i32, &[u32]),
    (destination_at, routes): (i32, &[IpNet]),
) -> Vec<SockFilter> {
    let mut body = vec![field(BPF_B, protocol_at)];
    for (index, &protocol) in protocols.iter().enumerate() {
        body.push(jump(BPF_JEQ, protocol, protocols.len() - index, 0));
    }
    body.push(REJECT);
    body.extend(routes.iter().flat_map(|&route| accept_within(route, destination_at)));
    body.push(REJECT);
    let skip = statement(BPF_JMP | BPF_JA, body.len() as u32);
    let test = [metadata(SKF_AD_PROTOCOL), jump(BPF_JEQ, ethertype as u32, 1, 0), skip];
    test.into_iter().chain(body).collect()
}

fn accept_within(route: IpNet, destination_at: i32) -> Vec<SockFilter> {
    let word = |address, index: usize| u32::from_be_bytes(octets(address).as_chunks().0[index]);
    let words = usize::from(route.prefix_len()).div_ceil(32);
    let compare = |index| {
        [
            field(BPF_W, destination_at + 4 * index as i32),
            statement(BPF_ALU | BPF_AND, word(route.netmask(), index)),
            jump(BPF_JEQ, word(route.network(), index), 0, 3 * (words - index) - 2),
        ]
    };
    (0..words).flat_map(compare).chain([ACCEPT]).collect()
}

/// Loads from the IP header, whatever link-layer header is in front of it.
fn field(size: u32, offset: i32) -> SockFilter {
    statement(BPF_LD | size | BPF_ABS, (SKF_NET_OFF + offset) as u32)
}
