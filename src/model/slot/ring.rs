//! Equal stations on a slotted ring, where one station's frames take the others' slots.

use super::{Backlog, SlotChain};
use crate::model::check::{stable, within};
use crate::model::search::bisect;
use crate::model::{Distribution, Solved};

/// Each frame goes to one station, chosen evenly, which empties its slot.
#[derive(Clone, Copy, Debug)]
pub struct Ring<'a> {
    pub stations: u64,
    /// At each station.
    pub packets_per_slot: f64,
    pub sizes: &'a Distribution,
    pub size: u64,
    pub full_only: bool,
}

impl<'a> Ring<'a> {
    /// The chain that each station sees, with the availability that the others leave it.
    pub fn solve(&self) -> Solved<SlotChain<'a>> {
        let Self { stations, packets_per_slot, sizes, size, full_only } = *self;
        let chain =
            |availability| SlotChain { packets_per_slot, sizes, size, availability, full_only };
        within("stations", stations, 2..=100_000)?;
        chain(1.0).check_traffic()?;
        let (hops, bytes) = (stations as f64 / 2.0, chain(1.0).bytes_per_slot());
        stable(("stations / 2 × a station's bytes a slot", hops * bytes), ("size", size as f64))?;
        if full_only {
            return Ok(chain(1.0 - (hops - 1.0) * bytes / size as f64));
        }
        // A station that is overloaded, or too nearly so to solve, uses every free slot.
        let uses = |chain: SlotChain| {
            let backlog = chain.check().and_then(|()| Backlog::new(&chain));
            backlog.map_or(1.0, |backlog| backlog.p_waiting())
        };
        let spare = |free: f64| free * (1.0 + (hops - 1.0) * uses(chain(free))) < 1.0;
        Ok(chain(bisect(1.0 / hops, 1.0, 24, spare)))
    }
}
