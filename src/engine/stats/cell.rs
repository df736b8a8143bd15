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
        self.buckets[self.bucket_of(value)].add(1);
        self.add_to_sum(value);
    }

    /// Records values that never rise from one of `items` to the next, as the waits of a frame's
    /// packets seldom do, and that add up to `sum`. It looks at only a few of them.
    #[inline]
    pub fn record_falling<T>(&self, mut items: &[T], value: impl Fn(&T) -> u64, sum: u64) {
        let mut bucket = items.first().map_or(0, |first| self.bucket_of(value(first)));
        while let Some(last) = items.last() {
            let run = match bucket.checked_sub(1).map(|below| self.bounds[below]) {
                Some(floor) if value(last) <= floor => {
                    items.partition_point(|it| value(it) > floor)
                }
                _ => items.len(),
            };
            self.buckets[bucket].add(run as u64);
            (items, bucket) = (&items[run..], bucket.saturating_sub(1));
        }
        self.add_to_sum(sum);
    }

    #[inline]
    fn bucket_of(&self, value: u64) -> usize {
        self.bounds.iter().take_while(|&&bound| bound < value).count()
    }

    fn add_to_sum(&self, amount: u64) {
        self.sum_thousands.add(amount / 1000);
        self.sum_units.add(amount % 1000);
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
        histogram.record_falling(&[2500, 21, 20, 11, 10, 0], |&value| value, 2562);
        histogram.record(15);
        assert_eq!(histogram.counts().collect::<Vec<_>>(), [2, 3, 2]);
        assert_eq!(histogram.sum(), 2577.0);
    }
}
