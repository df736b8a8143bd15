//! Capture files: pcap and pcapng, plain or gzipped, read as a stream; raw-IP pcap written.

mod container;
pub mod link;
mod reader;
#[cfg(test)]
pub mod samples;
#[cfg(test)]
mod tests;
mod timeline;
mod writer;

use std::time::Duration;

use serde::Serialize;

pub use reader::Reader;
pub use writer::Writer;

use crate::packet::Packet;
use crate::time::Time;

/// One packet of a capture.
#[derive(Clone, Copy, Debug)]
pub struct Captured<'a> {
    /// From [`Time::ZERO`] at the first packet, never decreasing.
    pub time: Time,
    /// What time zero stands for, since 1970.
    pub origin: Duration,
    pub packet: Result<Packet<'a>, Skip>,
}

/// Why a packet of a capture is not carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    LinkType,
    NotIp,
    Truncated,
    Malformed,
    NotUdp,
    Fragment,
}

impl Skip {
    /// Words to follow a count.
    pub fn description(self) -> &'static str {
        match self {
            Self::LinkType => "of an unknown link type",
            Self::NotIp => "not IP",
            Self::Truncated => "not captured whole",
            Self::Malformed => "malformed",
            Self::NotUdp => "not UDP",
            Self::Fragment => "IP fragments",
        }
    }
}
