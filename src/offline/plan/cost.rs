//! What a plan costs in a month, and the memory that it needs.

use serde::Serialize;

use super::Recording;
use super::sweep::LARGEST_BUFFER;
use super::trial::{Run, Trial};
use crate::aggregate::Class;
use crate::model::overhead::Energy;
use crate::monitor::predict::{Demand, LaneSetup, advise_buffers};
use crate::packet::udp_overhead;

const SECONDS_A_MONTH: f64 = 30.0 * 86_400.0;
/// WireGuard pads each packet to a multiple of 16 bytes, and adds a header and a tag.
const VPN_PADDING: usize = 16;
const VPN_OVERHEAD: usize = udp_overhead(false) + 32;

/// Thirty days of traffic like the recording's, carried in three ways.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Monthly {
    pub plain: Month,
    pub vpn: Month,
    pub sheaf: Month,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct Month {
    pub bytes: f64,
    pub packets: f64,
    /// For one hop.
    pub joules: f64,
}

/// A recording of a moment is taken to stand for a second.
fn span(recording: &Recording) -> f64 {
    recording.duration().max(1.0)
}

impl Monthly {
    pub(super) fn of(recording: &Recording, trial: &Trial, energy: Energy) -> Self {
        let month = |packets: u64, bytes: u64| {
            let [packets, bytes] =
                [packets, bytes].map(|count| count as f64 * SECONDS_A_MONTH / span(recording));
            Month { bytes, packets, joules: energy.of(packets, bytes) }
        };
        let sizes = recording.packets().map(|(_, packet)| packet.bytes.len());
        let tunnelled =
            sizes.map(|size| (size.next_multiple_of(VPN_PADDING) + VPN_OVERHEAD) as u64);
        Self {
            plain: month(trial.packets, trial.native_bytes),
            vpn: month(trial.packets, tunnelled.sum()),
            sheaf: month(trial.messages, trial.uplink_bytes + trial.return_bytes),
        }
    }
}

/// In record bytes.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Buffers {
    /// The most that waited at once.
    pub peak: u64,
    /// What the models advise for the loss allowed. `None` without a rate.
    pub advised: Option<usize>,
    /// Covers both, and is never below the default.
    pub configured: usize,
    /// The seconds of outage that `configured` bridges.
    pub outage: f64,
}

impl Buffers {
    pub(super) fn of(run: &Run, recording: &Recording, overflow: f64) -> Self {
        let (hub, class) = (&run.gateway.peers[0], &run.gateway.classes[0].class);
        let setup = &LaneSetup::of(class, hub, &hub.lanes[0]);
        let demand =
            run.lanes.window(hub.lanes[0].id).map(|window| Demand { window, setup, class });
        let advised = advise_buffers(demand.as_slice(), overflow).pop().flatten();
        // The peak is read between packets, so it may have been one packet higher.
        let seen = run.peak_backlog as usize + usize::from(u16::MAX);
        let needed = seen.max(advised.unwrap_or(0)).min(LARGEST_BUFFER);
        let configured = needed.next_power_of_two().max(Class::default().buffer);
        let rate = hub.lanes[0].record_bytes.get().max(1) as f64 / span(recording);
        Self { peak: run.peak_backlog, advised, configured, outage: configured as f64 / rate }
    }
}
