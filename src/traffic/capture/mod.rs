//! Capture files as people make them, read as a stream of IP packets, and raw-IP pcap written.
//!
//! | Stage | Does | File |
//! |---|---|---|
//! | source | Keeps the user's files, so that they can be read more than once | `source.rs` |
//! | container | Decompresses one file, and reads its pcap or pcapng records | `container/` |
//! | merge | Puts the records of several files in order of time | `merge.rs` |
//! | link | Removes the link layer and a mirror port's wrapper | `link/` |
//! | copies | Finds the packets that were captured more than once | `copies.rs`, `fragments.rs` |
//! | complete | Fills up packets that were cut short, and finishes checksums | `complete.rs` |
//! | reorder | Puts packets in the order of their stamps | `reorder.rs` |
//! | timeline | Turns stamps into a clock that never goes back | `timeline.rs` |
//!
//! `reader.rs` joins the stages, and `decoder.rs` does so for link, copies and complete.

mod broadcast;
mod complete;
mod container;
mod copies;
mod decoder;
mod error;
mod file;
#[cfg(test)]
pub mod forms;
mod fragments;
pub mod link;
mod merge;
mod reader;
mod reorder;
#[cfg(test)]
pub mod samples;
mod sighting;
mod source;
#[cfg(test)]
mod tests;
mod timeline;
mod writer;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::Serialize;

pub use error::Error;
pub use reader::{Options, Reader, Remarks};
pub use sighting::{Heading, Mac, Place, Sighting, Wrapper};
pub use source::{Source, temporary_file};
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
    pub sighting: Sighting,
}

/// Why a packet of a capture is not carried.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Skip {
    LinkType,
    NotIp,
    Truncated,
    Malformed,
    Encrypted,
    Duplicate,
    Broadcast,
    WithinSite,
    OutsideSite,
    NotUdp,
    Fragment,
}

impl Skip {
    /// Words to follow a count.
    pub fn description(self) -> &'static str {
        match self {
            Self::LinkType => "of an unknown link type",
            Self::NotIp => "not IP",
            Self::Truncated => "cut too short",
            Self::Malformed => "malformed",
            Self::Encrypted => "encrypted by Wi-Fi",
            Self::Duplicate => "captured a second time",
            Self::Broadcast => "broadcast or multicast",
            Self::WithinSite => "between hosts of the site",
            Self::OutsideSite => "neither from nor to the site",
            Self::NotUdp => "not UDP",
            Self::Fragment => "IP fragments",
        }
    }

    /// How many of the skipped packets might cross the link, for all that the capture shows.
    pub fn unreadable(skipped: &BTreeMap<Self, u64>) -> u64 {
        let unreadable = [Self::LinkType, Self::Truncated, Self::Malformed, Self::Encrypted];
        unreadable.iter().filter_map(|skip| skipped.get(skip)).sum()
    }
}

/// Whether the `unknown` part of a capture is enough to put a verdict in doubt.
pub fn is_much(unknown: u64, all: u64) -> bool {
    unknown > all / 10
}
