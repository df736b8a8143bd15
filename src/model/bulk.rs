//! M/G^[K]/1/N: Poisson arrivals at a server that takes exactly `batch` packets, and idles until
//! it has them.

use super::Solved;
use super::check::{not_negative, positive, require, stable, within};
use super::convolve::{add_scaled, running_sum};

#[derive(Clone, Copy, Debug)]
pub struct Bulk {
    /// Packets a second.
    pub rate: f64,
    pub batch: usize,
    /// The packets that can wait, not counting those in service.
    pub capacity: usize,
    /// The time that a batch takes is gamma, or constant if `service_scv` is 0.
    pub service_mean: f64,
    pub service_scv: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct BulkQueue {
    /// The share of packets that find no room.
    pub p_block: f64,
    /// The mean number of packets that wait.
    pub queue: f64,
    /// The mean time until service starts.
    pub wait: f64,
    pub p_busy: f64,
}

/// Multiplications: a few seconds' worth.
const MOST_WORK: f64 = 5e9;
const MOST_CELLS: usize = 20_000_000;
const TOO_LARGE: &str = "smaller to be solved in seconds";

impl Bulk {
    /// What is offered, as a share of what the server can carry. Above 1 the excess is blocked.
    pub fn load(&self) -> f64 {
        self.rate * self.service_mean / self.batch as f64
    }

    pub fn solve(&self) -> Solved<BulkQueue> {
        let Self { rate, batch, capacity, service_mean, service_scv } = *self;
        positive("rate", rate)?;
        within("batch", batch, 1..=100_000)?;
        within("capacity", capacity, batch..=1_000_000)?;
        not_negative("service_mean", service_mean)?;
        within("service_scv", service_scv, 0.0..=1000.0)?;
        let arrivals = self.arrivals();
        let cells = capacity * (arrivals.len() + batch).min(capacity);
        require(cells < MOST_CELLS && self.work() < MOST_WORK, "capacity", TOO_LARGE)?;

        let left = self.left_by_departures(&arrivals);
        let busy = rate * service_mean;
        let idle: f64 = (0..batch).map(|queue| (batch - queue) as f64 * left[queue]).sum();
        // The mean number of arrivals from one departure to the next.
        let cycle = busy + idle;
        let p_block = Some(1.0 - batch as f64 / cycle).filter(|&p| p > 1e-12).unwrap_or(0.0);
        let up_to = running_sum(left);
        let share = |queue: usize| {
            let below = if queue < batch { 0.0 } else { up_to[queue] };
            (up_to[(queue + batch).min(capacity)] - below) / cycle
        };
        let queue = (0..capacity).map(|queue| queue as f64 * share(queue)).sum::<f64>()
            + capacity as f64 * p_block;
        let wait = queue * cycle / (rate * batch as f64);
        Ok(BulkQueue { p_block, queue, wait, p_busy: busy / cycle })
    }

    fn work(&self) -> f64 {
        let mean = self.rate * self.service_mean;
        let reach = 20.0 + mean + 10.0 * mean.sqrt() + 45.0 * mean * self.service_scv;
        (self.capacity * self.batch) as f64 * reach.min(self.capacity as f64)
    }

    /// The chance of each number of arrivals during a service. The last stands for all above it.
    fn arrivals(&self) -> Vec<f64> {
        let (mean, scv) = (self.rate * self.service_mean, self.service_scv);
        let mut ln_prob = if scv < 1e-12 { -mean } else { -(mean * scv).ln_1p() / scv };
        // However heavy the load, the queue must be able to shrink.
        let mut probs = vec![ln_prob.exp().max(1e-100)];
        while probs.len() < self.capacity && (ln_prob > -45.0 || probs.len() as f64 <= mean) {
            let count = probs.len() as f64;
            ln_prob += (mean * (1.0 + (count - 1.0) * scv) / (count * (1.0 + mean * scv))).ln();
            probs.push(if ln_prob < -200.0 { 0.0 } else { ln_prob.exp() });
        }
        let cut_short = probs.len() == self.capacity;
        probs.push(if cut_short { (1.0 - probs.iter().sum::<f64>()).max(0.0) } else { 0.0 });
        probs
    }

    /// The steady state of the queue that a departure leaves, by Grassmann, Taksar and Heyman's
    /// elimination, which never subtracts. A queue shrinks by at most `batch` and grows by at most
    /// the arrivals, so only a band of the matrix is kept.
    fn left_by_departures(&self, arrivals: &[f64]) -> Vec<f64> {
        let Self { batch, capacity, .. } = *self;
        let mut at_least = running_sum(arrivals.iter().rev().copied());
        at_least.reverse();
        let first_row = |to: usize| to.saturating_sub(arrivals.len());
        let column = |to: usize| -> Vec<f64> {
            let probs = if to == capacity { &at_least[..] } else { arrivals };
            let prob = |from: usize| probs.get(to - from.saturating_sub(batch)).copied();
            (first_row(to)..=capacity.min(to + batch))
                .map(|from| prob(from).unwrap_or(0.0))
                .collect()
        };
        let mut columns: Vec<Vec<f64>> = (0..=capacity).map(column).collect();

        for state in (1..=capacity).rev() {
            let (lower, rest) = columns.split_at_mut(state);
            let targets = state.saturating_sub(batch)..state;
            let down: f64 = targets.clone().map(|to| lower[to][state - first_row(to)]).sum();
            rest[0].truncate(state - first_row(state));
            rest[0].iter_mut().for_each(|prob| *prob /= down);
            for to in targets {
                let onward = lower[to][state - first_row(to)];
                add_scaled(&mut lower[to][first_row(state) - first_row(to)..], onward, &rest[0]);
            }
        }

        let (mut left, mut live) = (vec![1.0], 0);
        for (state, column) in columns.iter().enumerate().skip(1) {
            let weight: f64 = left[first_row(state)..].iter().zip(column).map(|(a, b)| a * b).sum();
            left.push(weight);
            // Under overload the weights grow without bound.
            if weight > 1e100 {
                left[live..].iter_mut().for_each(|earlier| *earlier /= weight);
                live += left[live..].iter().take_while(|&&earlier| earlier == 0.0).count();
            }
        }
        let total: f64 = left.iter().sum();
        left.into_iter().map(|weight| weight / total).collect()
    }
}

/// Which batches keep a link within its limits, if a frame takes `frame_time` plus `packet_time`
/// for each packet.
#[derive(Clone, Copy, Debug)]
pub struct BatchSize {
    pub rate: f64,
    pub frame_time: f64,
    pub packet_time: f64,
    pub capacity: usize,
    /// For the mean time until a packet's frame has been sent.
    pub budget: f64,
    pub max_loss: f64,
    /// The packets that fit in a frame.
    pub max_batch: Option<usize>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Batch {
    pub packets: usize,
    pub delay: f64,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Batches {
    pub quickest: Batch,
    /// The one with the least overhead.
    pub largest: Batch,
}

impl BatchSize {
    /// `None` if no batch keeps within the limits.
    pub fn solve(&self) -> Solved<Option<Batches>> {
        let Self { rate, frame_time, packet_time, capacity, budget, max_loss, max_batch } = *self;
        positive("rate", rate)?;
        not_negative("frame_time", frame_time)?;
        not_negative("packet_time", packet_time)?;
        within("capacity", capacity, 1..=100_000)?;
        positive("budget", budget)?;
        within("max_loss", max_loss, 0.0..=1.0)?;
        require(max_batch != Some(0), "max_batch", "at least 1")?;
        stable(("rate × packet_time", rate * packet_time), ("the link's capacity", 1.0))?;

        let queue = |batch| {
            let service_mean = frame_time + batch as f64 * packet_time;
            Bulk { rate, batch, capacity, service_mean, service_scv: 0.0 }
        };
        let least_delay =
            |queue: &Bulk| (queue.batch - 1) as f64 / (2.0 * rate) + queue.service_mean;
        let queues = (1..=capacity.min(max_batch.unwrap_or(capacity)))
            .map(queue)
            .take_while(|queue| least_delay(queue) <= budget)
            .filter(|queue| 1.0 - 1.0 / queue.load() <= max_loss);
        let work: f64 = queues.clone().map(|queue| queue.work()).sum();
        require(work < MOST_WORK, "capacity", format_args!("{TOO_LARGE}, or `max_batch` given"))?;

        let mut feasible = Vec::new();
        for queue in queues {
            let BulkQueue { p_block, wait, .. } = queue.solve()?;
            let delay = wait + queue.service_mean;
            if p_block <= max_loss && delay <= budget {
                feasible.push(Batch { packets: queue.batch, delay });
            }
        }
        let quickest = feasible.iter().min_by(|a, b| a.delay.total_cmp(&b.delay));
        Ok(quickest.zip(feasible.last()).map(|(&quickest, &largest)| Batches { quickest, largest }))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const BULK: Bulk =
        Bulk { rate: 100.0, batch: 11, capacity: 5000, service_mean: 0.0, service_scv: 0.0 };

    #[test]
    fn an_instant_server_leaves_only_the_wait_for_the_batch() {
        let BulkQueue { wait, p_block, .. } = BULK.solve().unwrap();
        assert!((wait - 0.05).abs() < 1e-12 && p_block == 0.0);
    }

    #[test]
    fn far_beyond_its_capacity_it_blocks_the_excess() {
        let queue = Bulk { service_mean: 11.0, ..BULK }.solve().unwrap();
        assert!((queue.p_block - 0.99).abs() < 1e-9 && queue.queue > 4990.0, "{queue:?}");
    }
}
