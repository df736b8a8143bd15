//! Poisson arrivals in front of slots, each of which is free by chance. Packets may be split
//! between slots, and time is counted in slots.

mod backlog;
mod ring;
mod wait;

use super::check::{positive, stable, within};
use super::{Distribution, Solved};
use backlog::Backlog;
pub use ring::Ring;

#[derive(Clone, Copy, Debug)]
pub struct SlotChain<'a> {
    pub packets_per_slot: f64,
    pub sizes: &'a Distribution,
    /// The bytes that a slot holds.
    pub size: u64,
    /// The chance that a slot is free.
    pub availability: f64,
    /// Whether a slot is used only when it can be filled.
    pub full_only: bool,
}

#[derive(Clone, Debug, PartialEq)]
pub struct Slots {
    /// The bytes that wait just before a boundary.
    pub backlog: Distribution,
    /// At n, the chance that the backlog would fill n slots, but not n + 1.
    pub p_n: Vec<f64>,
    pub frames_per_slot: f64,
    /// The mean bytes in a free slot, empty ones included; with `full_only`, in a used one.
    pub l_eff: f64,
    /// Until a packet's last byte leaves.
    pub waits: Distribution,
    pub frame_sizes: Distribution,
}

impl SlotChain<'_> {
    pub fn solve(&self) -> Solved<Slots> {
        self.check()?;
        let backlog = Backlog::new(self)?;
        let waits = wait::waits(self, &backlog)?;
        let (before, size) = (backlog.before_boundary(), self.size as f64);
        let p_n = before.chunks(backlog.cells).map(|cells| cells.iter().sum());
        let mut p_n: Vec<f64> = p_n.collect();
        p_n.truncate(p_n.iter().rposition(|&prob| prob > 1e-9).map_or(0, |last| last + 1).max(5));
        p_n.resize(p_n.len().max(5), 0.0);
        let bytes = (0..).map(|cell| f64::from(cell) * backlog.unit).zip(before.iter().copied());
        let waiting = Distribution::weighted(bytes);

        let (frames_per_slot, l_eff, frame_sizes) = if self.full_only {
            (self.bytes_per_slot() / size, size, Distribution::of_samples([size]))
        } else {
            let loads = waiting.points().filter(|&(bytes, _)| bytes > 0.0);
            (
                self.availability * backlog.p_waiting(),
                self.bytes_per_slot() / self.availability,
                Distribution::weighted(loads.map(|(bytes, prob)| (bytes.min(size), prob))),
            )
        };
        Ok(Slots { backlog: waiting, p_n, frames_per_slot, l_eff, waits, frame_sizes })
    }

    fn check(&self) -> Solved<()> {
        self.check_traffic()?;
        within("availability", self.availability, 1e-6..=1.0)?;
        stable(
            ("the bytes that arrive in a slot", self.bytes_per_slot()),
            ("availability × size", self.availability * self.size as f64),
        )
    }

    fn check_traffic(&self) -> Solved<()> {
        positive("packets_per_slot", self.packets_per_slot)?;
        within("size", self.size, 1..=1_000_000_000)?;
        self.sizes.common_size(0).map(drop)
    }

    fn bytes_per_slot(&self) -> f64 {
        self.packets_per_slot * self.sizes.mean()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_coarse_grid_gives_the_answers_of_an_exact_one() {
        for full_only in [false, true] {
            let solve = |sizes: [f64; 2], size| {
                let sizes = &Distribution::of_samples(sizes);
                let availability = 0.6;
                let chain =
                    SlotChain { packets_per_slot: 7.0, sizes, size, availability, full_only };
                chain.solve().unwrap()
            };
            let (exact, coarse) = (solve([200.0, 900.0], 9000), solve([199.0, 901.0], 9007));
            assert!((coarse.backlog.mean() / exact.backlog.mean() - 1.0).abs() < 0.01);
            assert!((coarse.waits.mean() / exact.waits.mean() - 1.0).abs() < 0.015);
        }
    }

    #[test]
    fn a_lone_packet_waits_half_a_slot_and_then_for_a_free_one() {
        let (sizes, full_only) = (&Distribution::of_samples([10.0]), false);
        let chain =
            SlotChain { packets_per_slot: 1e-6, sizes, size: 1000, availability: 0.25, full_only };
        assert!((chain.solve().unwrap().waits.mean() - 3.5).abs() < 1e-3);
    }
}
