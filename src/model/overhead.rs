//! What sharing a frame saves in header bytes and in energy.

use super::Solved;
use super::check::{not_negative, positive, within};

/// What one hop spends beyond its idle power, in any one unit of energy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Energy {
    pub per_packet: f64,
    pub per_byte: f64,
}

impl Energy {
    pub fn of(&self, packets: f64, bytes: f64) -> f64 {
        self.per_packet * packets + self.per_byte * bytes
    }
}

#[derive(Clone, Copy, Debug)]
pub struct Overhead {
    /// In the mean frame.
    pub packets: f64,
    pub payload: f64,
    /// What every frame costs, and every packet that travels alone.
    pub frame_header: f64,
    /// What a packet costs inside a frame.
    pub packet_header: f64,
    pub energy: Energy,
}

/// For one payload.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Cost {
    /// The share of the bytes that is headers.
    pub overhead: f64,
    pub energy: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Costs {
    pub plain: Cost,
    pub packed: Cost,
}

impl Overhead {
    pub fn solve(&self) -> Solved<Costs> {
        let Self { packets, payload, frame_header, packet_header, energy } = *self;
        within("packets", packets, 1.0..=1e15)?;
        not_negative("payload", payload)?;
        positive("frame_header", frame_header)?;
        not_negative("packet_header", packet_header)?;
        not_negative("packet_energy", energy.per_packet)?;
        not_negative("byte_energy", energy.per_byte)?;
        let cost = |frames: f64, headers: f64| Cost {
            overhead: headers / (headers + payload),
            energy: energy.of(frames, headers + payload),
        };
        Ok(Costs {
            plain: cost(1.0, frame_header),
            packed: cost(1.0 / packets, frame_header / packets + packet_header),
        })
    }
}
