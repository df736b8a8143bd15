//! Ethernet frames made and read by hand, for what no socket would send.

use std::net::SocketAddr;
use std::time::Instant;

use etherparse::PacketBuilder;
use pnet_datalink::{Channel, Config, DataLinkReceiver, DataLinkSender};
use sheaf_lab::{Host, PATIENCE};

pub const ETHERNET_HEADER: usize = 14;
pub const IPV4_HEADER: usize = 20;
pub const IPV6_HEADER: usize = 40;

/// A whole IP packet with right checksums.
pub fn udp_packet(from: SocketAddr, to: SocketAddr, payload: &[u8]) -> Vec<u8> {
    let builder = match (from, to) {
        (SocketAddr::V4(from), SocketAddr::V4(to)) => {
            PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64)
        }
        (SocketAddr::V6(from), SocketAddr::V6(to)) => {
            PacketBuilder::ipv6(from.ip().octets(), to.ip().octets(), 64)
        }
        _ => panic!("{from} cannot send to {to}"),
    };
    let mut packet = Vec::new();
    builder.udp(from.port(), to.port()).write(&mut packet, payload).unwrap();
    packet
}

pub fn is_ipv4(packet: &[u8]) -> bool {
    packet[0] >> 4 == 4
}

/// Sets the header's lengths, and its checksum if it has one, after an edit.
pub fn seal(mut packet: Vec<u8>) -> Vec<u8> {
    let length = packet.len() as u16;
    if is_ipv4(&packet) {
        packet[2..4].copy_from_slice(&length.to_be_bytes());
        let header = etherparse::Ipv4Header::from_slice(&packet).unwrap().0;
        packet[10..12].copy_from_slice(&header.calc_header_checksum().to_be_bytes());
    } else {
        packet[4..6].copy_from_slice(&(length - IPV6_HEADER as u16).to_be_bytes());
    }
    packet
}

/// The packet with a hop limit of 0, so that routers on the way make no difference.
pub fn without_hops(packet: &[u8]) -> Vec<u8> {
    let mut packet = packet.to_vec();
    let hop_limit = if is_ipv4(&packet) { 8 } else { 7 };
    packet[hop_limit] = 0;
    seal(packet)
}

/// A host's `eth0`, which faces the `lan0` of a router.
pub struct Wire {
    /// The router's and then the host's.
    addresses: Vec<u8>,
    sender: Box<dyn DataLinkSender>,
    receiver: Box<dyn DataLinkReceiver>,
}

impl Wire {
    pub fn open(host: &Host, router: &Host) -> Self {
        let find = |host: &Host, name: &str| {
            host.enter(pnet_datalink::interfaces).into_iter().find(|nic| nic.name == name).unwrap()
        };
        let (own, far) = (find(host, "eth0"), find(router, "lan0"));
        let config = Config { read_timeout: Some(PATIENCE), ..Config::default() };
        let channel = host.enter(|| pnet_datalink::channel(&own, config)).unwrap();
        let Channel::Ethernet(sender, receiver) = channel else { panic!("not Ethernet") };
        let addresses = [far, own].map(|nic| nic.mac.unwrap().octets()).concat();
        Self { addresses, sender, receiver }
    }

    /// Sends `packet` to the router, padded to Ethernet's least size as a NIC would. A `tag`
    /// holds an 802.1Q priority and VLAN.
    pub fn send(&mut self, tag: Option<u16>, packet: &[u8]) {
        let tag = tag.map(|tag| [[0x81, 0x00], tag.to_be_bytes()].concat()).unwrap_or_default();
        let kind = if is_ipv4(packet) { [0x08, 0x00] } else { [0x86, 0xdd] };
        let mut frame = [&self.addresses, &tag, &kind[..], packet].concat();
        frame.resize(frame.len().max(60), 0xaa);
        self.sender.send_to(&frame, None).unwrap().unwrap();
    }

    /// All that follows the Ethernet header in the router's next frame that contains `mark`.
    #[track_caller]
    pub fn next_with(&mut self, mark: &[u8]) -> Vec<u8> {
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            let frame = self.receiver.next().expect("a frame arrives");
            let from_router = frame[6..12] == self.addresses[..6];
            if from_router && frame.windows(mark.len()).any(|bytes| bytes == mark) {
                return frame[ETHERNET_HEADER..].to_vec();
            }
        }
        panic!("no frame contains {}", mark.escape_ascii());
    }
}
