//! The two small files in a peer's folder: the ways back to devices, and the numbers of the
//! reliable packets that have come.

use std::fs;
use std::io::Read;
use std::net::IpAddr;
use std::ops::RangeInclusive;
use std::path::Path;

use bytes::{Buf, BufMut};

use super::format::{self, Header, Record};
use crate::packet::{FlowKey, Protocol};
use crate::wire::{Shape, put_flow, read_flow};

const WAYS_BACK: &str = "ways-back";
const RECEIVED: &str = "received";
/// No more of a file is read. It is enough for a million flows.
const LARGEST_FILE: u64 = 128 << 20;
/// These files are replaced whole, and hold no payloads.
const SALT: u32 = 0;

/// A way back, in terms that mean the same to the next run.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct StoredWayBack {
    pub flow: FlowKey,
    /// The label of the port by which the flow came in.
    pub port: String,
    /// For a `udp` port, the address to which the device sent, and the index of a link-local one's interface.
    pub local: Option<IpAddr>,
    pub scope: u32,
}

impl StoredWayBack {
    fn put(&self, out: &mut Vec<u8>) {
        out.put_u8(self.flow.protocol().0);
        put_flow(out, &self.flow, Shape::datagram(0));
        out.put_u32(self.scope);
        match self.local {
            None => out.put_u8(0),
            Some(IpAddr::V4(address)) => out.extend([4].into_iter().chain(address.octets())),
            Some(IpAddr::V6(address)) => out.extend([16].into_iter().chain(address.octets())),
        }
        out.put_slice(self.port.as_bytes());
    }

    fn parse(mut body: &[u8]) -> Option<Self> {
        let protocol = Protocol(body.try_get_u8().ok()?);
        let (flow, _) = read_flow(&mut body, |_| protocol)?;
        let scope = body.try_get_u32().ok()?;
        let local = match body.try_get_u8().ok()? {
            0 => None,
            4 => Some(IpAddr::V4(body.try_get_u32().ok()?.into())),
            16 => Some(IpAddr::V6(body.try_get_u128().ok()?.into())),
            _ => return None,
        };
        Some(Self { flow, port: str::from_utf8(body).ok()?.to_owned(), local, scope })
    }
}

/// New contents for one of the files.
pub enum Remember {
    WaysBack(Vec<StoredWayBack>),
    Received(Vec<RangeInclusive<u64>>),
}

impl Remember {
    /// The file's name and its bytes, which start with the `header`.
    pub(super) fn file(&self, header: Vec<u8>) -> (&'static str, Vec<u8>) {
        let put_range = |range: &RangeInclusive<u64>, out: &mut Vec<u8>| {
            [range.start(), range.end()].into_iter().for_each(|&number| out.put_u64(number));
        };
        match self {
            Self::WaysBack(ways) => (WAYS_BACK, with_records(header, ways, StoredWayBack::put)),
            Self::Received(ranges) => (RECEIVED, with_records(header, ranges, put_range)),
        }
    }
}

fn with_records<T>(mut file: Vec<u8>, items: &[T], put: impl Fn(&T, &mut Vec<u8>)) -> Vec<u8> {
    let mut body = Vec::new();
    for (item, index) in items.iter().zip(0..) {
        body.clear();
        put(item, &mut body);
        Record { index, stamp: 0, body: &body }.put(&mut file, SALT);
    }
    file
}

/// What an earlier run has remembered of a peer.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Recalled {
    pub ways_back: Vec<StoredWayBack>,
    pub received: Vec<RangeInclusive<u64>>,
}

impl Recalled {
    /// Adds what a folder holds. Whatever cannot be read is only learnt again.
    pub(super) fn read(&mut self, folder: &Path) {
        let parse_range = |mut body: &[u8]| {
            Some(body.try_get_u64().ok()?..=body.try_get_u64().ok()?).filter(|it| !it.is_empty())
        };
        self.ways_back.extend(read_records(&folder.join(WAYS_BACK), StoredWayBack::parse));
        self.received.extend(read_records(&folder.join(RECEIVED), parse_range));
    }
}

fn read_records<T>(path: &Path, parse: impl Fn(&[u8]) -> Option<T>) -> Vec<T> {
    let mut file = Vec::new();
    if path.is_file() {
        _ = fs::File::open(path).and_then(|it| it.take(LARGEST_FILE).read_to_end(&mut file));
    }
    let bytes = file.get(Header::LEN..).unwrap_or_default();
    let records = format::records(bytes, usize::MAX, SALT, format::possible_indexes(file.len()));
    records.filter_map(|(record, _)| parse(record.body)).collect()
}
