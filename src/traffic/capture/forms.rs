//! Packets, frames and capture files for tests, in the forms that real tools write.

use std::io::Write;
use std::time::Duration;

use etherparse::PacketBuilder;

use super::{Error, Options, Reader, Skip, Source, temporary_file};
use crate::packet::FlowKey;
use crate::packet::build::{self, IpFields};

pub const ETHERNET: u32 = 1;
pub const RAW_IP: u32 = 101;
pub const COOKED: u32 = 276;
/// The packet types of a [`cooked`] header.
pub const IN: u8 = 0;
pub const OUT: u8 = 4;

/// A frame, with its time from the start of the capture.
pub type Frame = (Duration, Vec<u8>);

/// As its sender makes it.
pub fn udp(from: &str, to: &str, payload: &[u8]) -> Vec<u8> {
    udp_after_hops(from, to, 0, 0, payload)
}

/// As it is after `hops` routers, with the IPv4 identification `id`.
pub fn udp_after_hops(from: &str, to: &str, hops: u8, id: u16, payload: &[u8]) -> Vec<u8> {
    let flow = FlowKey::udp(from.parse().unwrap(), to.parse().unwrap());
    let (fields, mut packet) = (IpFields { ttl: 64 - hops, id, ..IpFields::with_dscp(0) }, vec![]);
    build::udp(&mut packet, &flow, fields, None, payload).unwrap();
    packet
}

/// A segment of an open IPv4 connection.
pub fn tcp(from: &str, to: &str, [sequence, acknowledged]: [u32; 2], payload: &[u8]) -> Vec<u8> {
    let [from, to] = [from, to].map(|it| it.parse::<std::net::SocketAddrV4>().unwrap());
    let headers = PacketBuilder::ipv4(from.ip().octets(), to.ip().octets(), 64);
    let (headers, mut packet) = (headers.tcp(from.port(), to.port(), sequence, 1000), vec![]);
    headers.ack(acknowledged).write(&mut packet, payload).unwrap();
    packet
}

fn ethertype(packet: &[u8]) -> [u8; 2] {
    if packet[0] >> 4 == 6 { [0x86, 0xdd] } else { [8, 0] }
}

/// Each byte of a link address is that station's number, so 255 is the broadcast address.
pub fn ethernet(sender: u8, receiver: u8, packet: &[u8]) -> Vec<u8> {
    [&[receiver; 6][..], &[sender; 6], &ethertype(packet), packet].concat()
}

/// As `tcpdump -i any` saves it.
pub fn cooked(interface: u8, packet_type: u8, packet: &[u8]) -> Vec<u8> {
    let place = [0, 0, 0, 0, 0, interface, 0, 1, packet_type, 0];
    [&ethertype(packet)[..], &place, &[0; 8], packet].concat()
}

/// One frame after each `gap`.
pub fn every(gap: Duration, frames: impl IntoIterator<Item = Vec<u8>>) -> Vec<Frame> {
    (0..).map(|number| gap * number).zip(frames).collect()
}

/// When the captures of [`pcap`] start, since 1970.
pub const ORIGIN: Duration = Duration::from_secs(1000);

pub fn pcap(link_type: u32, frames: &[Frame]) -> Vec<u8> {
    pcap_cut_to(usize::MAX, link_type, frames)
}

/// As `tcpdump -s` writes it.
pub fn pcap_cut_to(snap_len: usize, link_type: u32, frames: &[Frame]) -> Vec<u8> {
    let mut file = words(&[0xa1b2_3c4d, 0x0004_0002, 0, 0, snap_len as u32, link_type]);
    for (time, frame) in frames {
        let (stamp, kept) = (ORIGIN + *time, &frame[..frame.len().min(snap_len)]);
        let (seconds, nanos) = (stamp.as_secs() as u32, stamp.subsec_nanos());
        file.extend(words(&[seconds, nanos, kept.len() as u32, frame.len() as u32]));
        file.extend(kept);
    }
    file
}

/// In little-endian order.
pub fn words(words: &[u32]) -> Vec<u8> {
    words.iter().flat_map(|word| word.to_le_bytes()).collect()
}

pub fn source(file: &[u8]) -> Source {
    let mut temporary = temporary_file().unwrap();
    temporary.write_all(file).unwrap();
    Source::temporary("test.pcap", temporary).unwrap()
}

/// All that a reading gives.
#[derive(Debug, Default, PartialEq)]
pub struct Contents {
    pub packets: Vec<Frame>,
    pub skipped: Vec<Skip>,
    pub warnings: Vec<String>,
}

pub fn read(source: &Source) -> Result<Contents, Error> {
    read_with(source, Options::default())
}

pub fn read_with(source: &Source, options: Options) -> Result<Contents, Error> {
    let (mut reader, mut contents) = (Reader::new(source, options)?, Contents::default());
    while let Some(captured) = reader.read()? {
        let time = Duration::from_nanos(captured.time.as_nanos());
        match captured.packet {
            Ok(packet) => contents.packets.push((time, packet.bytes.to_vec())),
            Err(skip) => contents.skipped.push(skip),
        }
    }
    Ok(Contents { warnings: reader.finish().warnings, ..contents })
}

/// The packets of frames that are 10 µs apart.
pub fn packets_of(link_type: u32, frames: &[Vec<u8>]) -> Vec<Vec<u8>> {
    let file = pcap(link_type, &every(Duration::from_micros(10), frames.to_vec()));
    read(&source(&file)).unwrap().packets.into_iter().map(|(_, packet)| packet).collect()
}
