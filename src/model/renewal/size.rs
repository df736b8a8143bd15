//! How many packets fit within `max_size`.

use crate::model::convolve::{Kernel, add_scaled, origin, running_sum};
use crate::model::{Distribution, Solved};

/// A larger frame is counted in units of several bytes.
const MOST_CELLS: u64 = 8192;

pub struct SizeSide {
    /// Bytes in a cell; 0 without a limit.
    unit: f64,
    packet: Vec<f64>,
    kernel: Kernel,
    /// The sum of the packets so far.
    sum: Vec<f64>,
    /// What follows the first packet of a frame, weighted by the chance that one more comes in time.
    followers: Vec<f64>,
    /// At k, the chance that k ordinary packets fit.
    pub fits: Vec<f64>,
}

/// Frames whose first packet may be one that overflowed the frame before, and so tends to be large.
pub struct Filled {
    /// At k, the chance that k packets fit.
    pub fits: Vec<f64>,
    pub frame_sizes: Distribution,
}

impl SizeSide {
    pub fn new(sizes: &Distribution, max_size: Option<u64>) -> Solved<Self> {
        let common = sizes.common_size(0)?;
        let (unit, packet) = match max_size {
            // Packets that take no room never fill a frame.
            None => (0.0, origin(1)),
            Some(size) => {
                let cells = (size / common).min(MOST_CELLS);
                let unit = (size / common * common) as f64 / cells as f64;
                (unit, sizes.on_grid(unit, cells as usize + 1))
            }
        };
        let (kernel, cells) = (Kernel::new(&packet), packet.len());
        let (sum, followers) = (origin(cells), vec![0.0; cells]);
        Ok(Self { unit, packet, kernel, sum, followers, fits: vec![1.0] })
    }

    /// Adds the k-th packet, given the chance that another follows it in time. Returns a bound on
    /// the chance that this other fits too.
    pub fn add_packet(&mut self, followed: f64) -> f64 {
        add_scaled(&mut self.followers, followed, &self.sum);
        self.sum = self.kernel.apply(&self.sum);
        let fit = self.sum.iter().sum();
        self.fits.push(fit);
        fit
    }

    /// `in_time[k]` is the chance that k gaps fit within `max_wait`.
    pub fn settle(&self, in_time: &[f64], max_packets: Option<u64>) -> Filled {
        // At b bytes, the chance that the next packet does not fit.
        let mut too_large = running_sum(self.packet.iter().copied());
        too_large.reverse();
        too_large.iter_mut().for_each(|fits| *fits = 1.0 - *fits);

        let (mut sum, mut fits) = (self.first_packet(), vec![1.0]);
        let mut closes_at = vec![0.0; sum.len()];
        for packets in 1..in_time.len() {
            let counted = max_packets == Some(packets as u64);
            let followed = if counted { 0.0 } else { in_time[packets] };
            let ended = in_time[packets - 1] - followed;
            for ((closes, prob), too_large) in closes_at.iter_mut().zip(&sum).zip(&too_large) {
                *closes += prob * (ended + followed * too_large);
            }
            fits.push(sum.iter().sum());
            sum = self.kernel.apply(&sum);
        }
        let sizes = (0..).map(|cell| f64::from(cell) * self.unit).zip(closes_at);
        Filled { fits, frame_sizes: Distribution::weighted(sizes.filter(|_| self.unit > 0.0)) }
    }

    /// The fixed point of: a frame's first packet is the one that overflowed the frame before, or
    /// else an ordinary one.
    fn first_packet(&self) -> Vec<f64> {
        let followers = Kernel::new(&self.followers);
        let mut first = self.packet.clone();
        for _ in 0..200 {
            // A packet of s cells overflows a frame that has fewer than s to spare.
            let spare = followers.apply(&first).into_iter().rev();
            let tight = running_sum(std::iter::once(0.0).chain(spare));
            let mut next: Vec<f64> = self.packet.iter().zip(tight).map(|(a, b)| a * b).collect();
            let ordinary = 1.0 - next.iter().sum::<f64>();
            add_scaled(&mut next, ordinary, &self.packet);
            let change: f64 = next.iter().zip(&first).map(|(a, b)| (a - b).abs()).sum();
            first = next;
            if change < 1e-11 {
                break;
            }
        }
        first
    }
}
