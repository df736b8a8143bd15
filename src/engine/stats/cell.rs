//! Numbers that one worker writes and any thread reads, without a lock.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

/// A counter or gauge with a single writer, which spares it the cost of an atomic addition.
#[derive(Debug, Default)]
pub struct Counter(AtomicU64);

impl Counter {
    #[inline]
    pub fn add(&self, amount: u64) {
        self.set(self.get().wrapping_add(amount));
    }

    #[inline]
    pub fn set(&self, value: u64) {
        self.0.store(value, Relaxed);
    }

    #[inline]
    pub fn get(&self) -> u64 {
        self.0.load(Relaxed)
    }
}

/// Counts values by the first of its bounds that they do not exceed.
#[derive(Debug)]
pub struct Histogram {
    bounds: &'static [u64],
    /// One more than there are bounds.
    buckets: Box<[Counter]>,
    /// In thousands, so that a sum of nanoseconds lasts the life of a busy hub.
    sum_thousands: Counter,
    sum_units: Counter,
}

impl Histogram {
    pub fn new(bounds: &'static [u64]) -> Self {
        let buckets = (0..=bounds.len()).map(|_| Counter::default()).collect();
        Self { bounds, buckets, sum_thousands: Counter::default(), sum_units: Counter::default() }
    }

    pub fn record(&self, value: u64) {
        self.record_all([value]);
    }

    /// Records a frame's values and returns their sum. Neighbours mostly share a bucket, so this
    /// steps from bucket to bucket, and stores only when it leaves one.
    #[inline]
    pub fn record_all(&self, values: impl IntoIterator<Item = u64>) -> u64 {
        let (mut bucket, mut run, mut sum) = (0, 0, 0u64);
        let (mut low, mut high) = (0, self.bounds[0]);
        for value in values {
            if value.wrapping_sub(low) > high - low {
                self.buckets[bucket].add(std::mem::take(&mut run));
                while bucket > 0 && value <= self.bounds[bucket - 1] {
                    bucket -= 1;
                }
                bucket += self.bounds[bucket..].iter().take_while(|&&bound| bound < value).count();
                low = bucket.checked_sub(1).map_or(0, |below| self.bounds[below] + 1);
                high = self.bounds.get(bucket).copied().unwrap_or(u64::MAX);
            }
            run += 1;
            sum = sum.wrapping_add(value);
        }
        self.buckets[bucket].add(run);
        self.sum_thousands.add(sum / 1000);
        self.sum_units.add(sum % 1000);
        sum
    }

    pub fn bounds(&self) -> &'static [u64] {
        self.bounds
    }

    /// The count of each bucket, not cumulative. The last is above every bound.
    pub fn counts(&self) -> impl Iterator<Item = u64> {
        self.buckets.iter().map(Counter::get)
    }

    pub fn sum(&self) -> f64 {
        self.sum_thousands.get() as f64 * 1000.0 + self.sum_units.get() as f64
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_value_on_a_bound_belongs_to_that_bucket() {
        let histogram = Histogram::new(&[10, 20]);
        histogram.record_all([2500, 21, 20, 11, 10, 0, 15]);
        assert_eq!(histogram.counts().collect::<Vec<_>>(), [2, 3, 2]);
        assert_eq!(histogram.sum(), 2577.0);
    }
}
