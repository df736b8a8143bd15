//! The frames of a pcap or pcapng stream.

use std::io::{self, Cursor, Read};
use std::time::Duration;

use flate2::read::MultiGzDecoder;
use pcap_file::DataLink;
use pcap_file::pcap::{PcapReadError, PcapReader, PcapTsResolution};
use pcap_file::pcapng::blocks::{ENHANCED_PACKET_BLOCK, PACKET_BLOCK, SIMPLE_PACKET_BLOCK};
use pcap_file::pcapng::{Block, PcapNgReadError, PcapNgReader};

/// The largest packet or block: four times what libpcap itself accepts of a packet.
const MAX_BLOCK: usize = 1 << 20;

pub type Input = Box<dyn Read + Send>;

pub enum Container {
    Pcap(PcapReader<Input>),
    PcapNg(PcapNgReader<Input>),
}

/// What a container says about a frame.
pub struct Header {
    /// Since 1970.
    pub stamp: Option<Duration>,
    pub link_type: u16,
}

impl Container {
    /// Tells the format from the first bytes. Any other is [`io::ErrorKind::Unsupported`].
    pub fn open(input: Input) -> io::Result<Self> {
        let (magic, input) = match peek(input)? {
            ([0x1f, 0x8b, ..], gzip) => peek(Box::new(MultiGzDecoder::new(gzip)))?,
            plain => plain,
        };
        match u32::from_be_bytes(magic) {
            0x0a0d_0d0a => PcapNgReader::with_capacity(input, MAX_BLOCK)
                .map(Self::PcapNg)
                .map_err(pcapng_error),
            0xa1b2_c3d4 | 0xd4c3_b2a1 | 0xa1b2_3c4d | 0x4d3c_b2a1 => {
                PcapReader::with_capacity(input, MAX_BLOCK).map(Self::Pcap).map_err(pcap_error)
            }
            _ => Err(io::ErrorKind::Unsupported.into()),
        }
    }

    /// Replaces `frame` with the next one.
    pub fn next(&mut self, frame: &mut Vec<u8>) -> io::Result<Option<Header>> {
        frame.clear();
        match self {
            Self::Pcap(reader) => next_in_pcap(reader, frame).map_err(pcap_error),
            Self::PcapNg(reader) => next_in_pcapng(reader, frame).map_err(pcapng_error),
        }
    }
}

/// The first four bytes, padded with zeros, and the input with them put back.
fn peek(mut input: Input) -> io::Result<([u8; 4], Input)> {
    let (mut start, mut magic) = (Vec::new(), [0; 4]);
    input.by_ref().take(4).read_to_end(&mut start)?;
    magic[..start.len()].copy_from_slice(&start);
    Ok((magic, Box::new(Cursor::new(start).chain(input))))
}

/// Reads raw records, because real files overstep their own `snaplen` and write odd stamps.
fn next_in_pcap(
    reader: &mut PcapReader<Input>,
    frame: &mut Vec<u8>,
) -> Result<Option<Header>, PcapReadError> {
    let file = reader.header();
    let Some(packet) = reader.next_raw_packet().transpose()? else { return Ok(None) };
    frame.extend_from_slice(&packet.data);
    let fraction = match file.ts_resolution {
        PcapTsResolution::MicroSecond => Duration::from_micros(packet.ts_frac.into()),
        PcapTsResolution::NanoSecond => Duration::from_nanos(packet.ts_frac.into()),
    };
    let stamp = Duration::from_secs(packet.ts_sec.into()) + fraction;
    Ok(Some(Header { stamp: Some(stamp), link_type: link_type(file.datalink) }))
}

/// Decodes only the blocks that hold packets, so that a fault in any other costs nothing.
fn next_in_pcapng(
    reader: &mut PcapNgReader<Input>,
    frame: &mut Vec<u8>,
) -> Result<Option<Header>, PcapNgReadError> {
    while let Some((raw, state)) = reader.next_raw_block().transpose()? {
        if !matches!(raw.type_, ENHANCED_PACKET_BLOCK | SIMPLE_PACKET_BLOCK | PACKET_BLOCK) {
            continue;
        }
        let (interface, stamp, data) = match raw.try_into_block(state)? {
            Block::EnhancedPacket(it) => (it.interface_id as usize, Some(it.timestamp), it.data),
            Block::Packet(it) => (it.interface_id.into(), Some(it.timestamp), it.data),
            Block::SimplePacket(it) => (0, None, it.data),
            _ => continue,
        };
        frame.extend_from_slice(&data);
        let link_type =
            state.interfaces().get(interface).map_or(u16::MAX, |it| link_type(it.linktype));
        return Ok(Some(Header { stamp, link_type }));
    }
    Ok(None)
}

/// The upper half of a pcap's field describes the frame check sequence, which counts as padding.
fn link_type(field: DataLink) -> u16 {
    u32::from(field) as u16
}

fn pcap_error(error: PcapReadError) -> io::Error {
    match error {
        PcapReadError::Io(error) => error,
        other => io::Error::new(io::ErrorKind::InvalidData, other),
    }
}

fn pcapng_error(error: PcapNgReadError) -> io::Error {
    match error {
        PcapNgReadError::Io(error) => error,
        other => io::Error::new(io::ErrorKind::InvalidData, other),
    }
}
