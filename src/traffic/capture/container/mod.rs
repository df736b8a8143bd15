//! The records of a pcap or pcapng stream, which may be compressed.
//!
//! Only the fields that place a packet are read, so that no comment, option or statistic in a
//! file can make it unreadable.

mod compressed;
mod foreign;
mod pcap;
mod pcapng;

use std::io::{self, BufRead, BufReader, Cursor, Read};
use std::time::Duration;

pub use foreign::Foreign;

use super::Heading;
use pcap::Pcap;
use pcapng::PcapNg;

/// The largest record that is held in memory: four times what libpcap accepts of a packet.
const MAX_RECORD: usize = 1 << 20;
const BUFFER: usize = 1 << 16;

pub type Input = Box<dyn Read>;

pub struct Container {
    input: BufReader<Input>,
    format: Format,
}

enum Format {
    Pcap(Pcap),
    PcapNg(PcapNg),
}

/// What a container says about a frame.
#[derive(Clone, Copy, Debug)]
pub struct Record {
    /// Since 1970.
    pub stamp: Option<Duration>,
    pub link_type: u16,
    /// Each section of a pcapng file is a capture of its own. They count from 1.
    pub section: u32,
    pub interface: u32,
    pub heading: Option<Heading>,
    /// Whether the frame was longer than what was kept of it.
    pub is_cut: bool,
}

pub enum Fault {
    Io(io::Error),
    Damaged(&'static str),
    Empty,
    Foreign(Foreign),
}

impl From<io::Error> for Fault {
    fn from(error: io::Error) -> Self {
        Self::Io(error)
    }
}

impl Container {
    /// Tells the format from the first bytes. `name` is used only to describe another format.
    pub fn open(name: &str, mut input: Input) -> Result<Self, Fault> {
        let mut start = peek(&mut input, 4)?;
        if let Some(decompress) = compressed::decompressor(&start) {
            input = decompress(BufReader::with_capacity(BUFFER, input))?;
            start = peek(&mut input, 4)?;
        }
        let mut input = BufReader::with_capacity(BUFFER, input);
        let format = if start.is_empty() {
            return Err(Fault::Empty);
        } else if start == pcapng::MAGIC {
            Format::PcapNg(PcapNg::default())
        } else if let Some(pcap) = Pcap::open(&start, &mut input)? {
            Format::Pcap(pcap)
        } else {
            return Err(Fault::Foreign(Foreign::of(name, input)));
        };
        Ok(Self { input, format })
    }

    /// Replaces `frame` with the next one.
    pub fn next(&mut self, frame: &mut Vec<u8>) -> Result<Option<Record>, Fault> {
        while !self.input.fill_buf()?.is_empty() {
            let record = match &mut self.format {
                Format::Pcap(pcap) => Some(pcap.read_record(&mut self.input, frame)?),
                Format::PcapNg(pcapng) => pcapng.read_block(&mut self.input, frame)?,
            };
            if record.is_some() {
                return Ok(record);
            }
        }
        Ok(None)
    }
}

/// Up to `count` bytes from the start of `input`, which keeps them.
fn peek(input: &mut Input, count: u64) -> io::Result<Vec<u8>> {
    let mut start = Vec::new();
    input.by_ref().take(count).read_to_end(&mut start)?;
    let rest = std::mem::replace(input, Box::new(io::empty()));
    *input = Box::new(Cursor::new(start.clone()).chain(rest));
    Ok(start)
}

/// Replaces `bytes` with the next `len` of `input`.
fn read_into(input: &mut impl Read, len: usize, bytes: &mut Vec<u8>) -> Result<(), Fault> {
    if len > MAX_RECORD {
        return Err(Fault::Damaged("a record claims to be over 1 MiB"));
    }
    bytes.resize(len, 0);
    Ok(input.read_exact(bytes)?)
}

/// The byte order of the machine that wrote a file.
#[derive(Clone, Copy, Default)]
enum Order {
    #[default]
    Little,
    Big,
}

impl Order {
    /// The number in `bytes`, of which there are at most eight.
    fn number(self, bytes: &[u8]) -> u64 {
        let append = |number: u64, &byte: &u8| number << 8 | u64::from(byte);
        match self {
            Self::Little => bytes.iter().rev().fold(0, append),
            Self::Big => bytes.iter().fold(0, append),
        }
    }

    fn word(self, bytes: &[u8], at: usize) -> u32 {
        self.number(&bytes[at..at + 4]) as u32
    }
}
