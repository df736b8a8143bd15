//! Writing IP packets as a pcap file.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError, PcapWriter};

use crate::engine::Datagram;
use crate::packet::build::{self, IpFields};

/// A pcap with stamps in nanoseconds.
pub struct Writer {
    pcap: PcapWriter<BufWriter<Box<dyn Write>>>,
    /// Where a packet gets its headers.
    packet: Vec<u8>,
}

impl Writer {
    /// Makes or replaces a raw-IP file, or writes to standard output for `-`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let is_stdout = path == Path::new("-");
        let output: Box<dyn Write> =
            if is_stdout { Box::new(io::stdout()) } else { Box::new(File::create(path)?) };
        Self::new(output, DataLink::RAW)
    }

    /// For [`Writer::cooked_packet`], which keeps each packet's direction.
    pub fn cooked(file: File) -> io::Result<Self> {
        Self::new(Box::new(file), DataLink::from(276))
    }

    fn new(output: Box<dyn Write>, datalink: DataLink) -> io::Result<Self> {
        let header = PcapHeader {
            snaplen: 1 << 18,
            datalink,
            ts_resolution: PcapTsResolution::NanoSecond,
            ..PcapHeader::default()
        };
        let output = BufWriter::with_capacity(1 << 16, output);
        let pcap = PcapWriter::with_header(output, header).map_err(io_error)?;
        Ok(Self { pcap, packet: Vec::new() })
    }

    /// Appends a packet. `stamp` is since 1970; the format ends in 2106, and so do later stamps.
    pub fn packet(&mut self, stamp: Duration, packet: &[u8]) -> io::Result<()> {
        let stamp = stamp.min(Duration::from_secs(u32::MAX.into()));
        let packet =
            PcapPacket::new(stamp, packet.len() as u32, packet).map_err(io::Error::other)?;
        self.pcap.write_packet(&packet).map(drop).map_err(io_error)
    }

    /// Appends a datagram, with the headers that a host would give it.
    pub fn datagram(&mut self, stamp: Duration, datagram: Datagram) -> io::Result<()> {
        let Datagram { flow, dscp, payload } = datagram;
        let mut packet = std::mem::take(&mut self.packet);
        build::udp(&mut packet, &flow, IpFields::with_dscp(dscp), None, payload)
            .map_err(|_| io::Error::other("no IP packet can hold the datagram"))?;
        let result = self.packet(stamp, &packet);
        self.packet = packet;
        result
    }

    /// Appends a packet behind a Linux cooked header, with the kernel's `PACKET_` type.
    pub fn cooked_packet(&mut self, stamp: Duration, packet_type: u8, ip: &[u8]) -> io::Result<()> {
        let ethertype =
            if ip.first().is_some_and(|first| first >> 4 == 6) { 0x86dd } else { 0x0800 };
        let mut frame = std::mem::take(&mut self.packet);
        frame.clear();
        frame.extend(u16::to_be_bytes(ethertype));
        frame.resize(20, 0);
        frame[10] = packet_type;
        frame.extend_from_slice(ip);
        let result = self.packet(stamp, &frame);
        self.packet = frame;
        result
    }

    /// Writes what is buffered. Dropping the writer does too, but hides a full disk.
    pub fn finish(mut self) -> io::Result<()> {
        self.pcap.flush().map_err(io_error)
    }
}

fn io_error(error: PcapWriteError) -> io::Error {
    match error {
        PcapWriteError::Io(error) | PcapWriteError::FieldWriteFailed(_, error) => error,
        PcapWriteError::Validation(error) => io::Error::other(error),
    }
}
