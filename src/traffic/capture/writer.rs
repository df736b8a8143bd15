//! Writing IP packets as a pcap file.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::time::Duration;

use pcap_file::DataLink;
use pcap_file::pcap::{PcapHeader, PcapPacket, PcapTsResolution, PcapWriteError, PcapWriter};

use crate::engine::Datagram;
use crate::packet::build::{self, IpFields};

/// A raw-IP pcap with stamps in nanoseconds.
pub struct Writer {
    pcap: PcapWriter<BufWriter<Box<dyn Write>>>,
    /// Where a datagram gets its headers.
    packet: Vec<u8>,
}

impl Writer {
    /// Makes or replaces a file, or writes to standard output for `-`.
    pub fn create(path: &Path) -> io::Result<Self> {
        let is_stdout = path == Path::new("-");
        let output: Box<dyn Write> =
            if is_stdout { Box::new(io::stdout()) } else { Box::new(File::create(path)?) };
        let header = PcapHeader {
            snaplen: 1 << 18,
            datalink: DataLink::RAW,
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
