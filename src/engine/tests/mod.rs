//! Engines on a virtual clock, joined by wires that misbehave on request.

mod admission;
mod best;
mod chaos;
mod chaos_reliable;
mod compression;
mod disk;
mod duplicates;
mod failback;
mod handshakes;
mod healing;
mod keys;
mod lying_peer;
mod net;
mod network;
mod overhead;
mod overload;
mod packets;
mod path_mtu;
mod policies;
mod properties;
mod rate;
mod recorder;
mod reliable;
mod reload;
mod repair;
mod resend;
mod scheduling;
mod spool;
mod strangers;
mod tcp;
mod tour;
mod vectors;

use std::time::Duration;

use net::*;

use super::stats::{DropReason, Rejection};
use super::*;
use crate::aggregate::{Compress, Fill, Policy, Repair, Slot, Thresholds, Trigger};
use crate::link::{Duplicate, SourcePort};
use crate::packet::FlowKey;

/// What a frame adds to its records over IPv4: IP and UDP headers, a short header and a tag.
const OVERHEAD: usize = 28 + 4 + 16;
const CODECS: [Compress; 3] = [Compress::Off, Compress::Fast, Compress::Best];

const fn ms(millis: u64) -> Duration {
    Duration::from_millis(millis)
}

const fn secs(seconds: u64) -> Duration {
    Duration::from_secs(seconds)
}

fn mt(millis: u64) -> Class {
    Class::new(Class::DEFAULT_NAME, Policy::max_wait_of(ms(millis)))
}

/// Slots that are always free, take whatever waits, and are not padded.
const fn slots(interval: Duration, size: usize) -> Slot {
    Slot { interval, size, fill: Fill::Any, availability: 1.0, max_wait: None, pad: false }
}

fn with_policy(policy: Policy) -> Class {
    Class::new(Class::DEFAULT_NAME, policy)
}

/// A class for the flows from one device port.
fn for_port(port: u16, policy: Policy) -> Class {
    let mut class = Class::new(&format!("port {port}"), policy);
    class.rule.src_port = vec![port..=port];
    class
}
