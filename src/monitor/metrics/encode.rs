//! Prometheus's text format, written one family at a time so that a large hub's scrape holds
//! little memory.

use prometheus::TextEncoder;
use prometheus::proto::{self, LabelPair, Metric, MetricFamily, MetricType};

use crate::monitor::status::Histogram;

pub type Labels<'a> = Vec<(&'static str, &'a str)>;

/// A value of a series. `None` leaves the series out, as does a number that is not finite.
pub trait Value {
    fn number(self) -> Option<f64>;
}

impl Value for f64 {
    fn number(self) -> Option<f64> {
        self.is_finite().then_some(self)
    }
}

impl Value for u64 {
    fn number(self) -> Option<f64> {
        Some(self as f64)
    }
}

impl Value for i64 {
    fn number(self) -> Option<f64> {
        Some(self as f64)
    }
}

impl Value for bool {
    fn number(self) -> Option<f64> {
        Some(f64::from(self))
    }
}

impl<V: Value> Value for Option<V> {
    fn number(self) -> Option<f64> {
        self?.number()
    }
}

/// The things that a group of families describes, each with its labels.
pub struct Table<'a, T> {
    text: &'a mut String,
    rows: Vec<(Labels<'a>, T)>,
}

impl<'a, T: Copy> Table<'a, T> {
    pub fn new(text: &'a mut String, rows: impl IntoIterator<Item = (Labels<'a>, T)>) -> Self {
        Self { text, rows: rows.into_iter().collect() }
    }

    pub fn counter<V: Value>(&mut self, name: &str, help: &str, value: impl Fn(T) -> V) {
        self.family(name, help, MetricType::COUNTER, |row, metric| {
            let mut counter = proto::Counter::default();
            counter.set_value(value(row).number()?);
            metric.set_counter(counter);
            Some(())
        });
    }

    pub fn gauge<V: Value>(&mut self, name: &str, help: &str, value: impl Fn(T) -> V) {
        self.family(name, help, MetricType::GAUGE, |row, metric| {
            let mut gauge = proto::Gauge::default();
            gauge.set_value(value(row).number()?);
            metric.set_gauge(gauge);
            Some(())
        });
    }

    pub fn histogram<'h>(&mut self, name: &str, help: &str, value: impl Fn(T) -> &'h Histogram) {
        self.family(name, help, MetricType::HISTOGRAM, |row, metric| {
            metric.set_histogram(cumulative(value(row)));
            Some(())
        });
    }

    fn family(
        &mut self,
        name: &str,
        help: &str,
        kind: MetricType,
        fill: impl Fn(T, &mut Metric) -> Option<()>,
    ) {
        let metrics = self.rows.iter().filter_map(|(labels, row)| {
            let mut metric = Metric::default();
            fill(*row, &mut metric)?;
            metric.set_label(labels.iter().map(label).collect());
            Some(metric)
        });
        let mut family = MetricFamily::default();
        family.set_name(name.to_owned());
        family.set_help(help.to_owned());
        family.set_field_type(kind);
        family.set_metric(metrics.collect());
        // Its one refusal is of a family without series, which is rightly left out.
        let _ = TextEncoder.encode_utf8(&[family], self.text);
    }
}

fn label(&(name, value): &(&str, &str)) -> LabelPair {
    let mut pair = LabelPair::default();
    pair.set_name(name.to_owned());
    pair.set_value(value.to_owned());
    pair
}

fn cumulative(histogram: &Histogram) -> proto::Histogram {
    let mut below = 0;
    let buckets = histogram.bounds.iter().zip(&histogram.counts).map(|(&bound, count)| {
        below += count;
        let mut bucket = proto::Bucket::default();
        bucket.set_upper_bound(bound);
        bucket.set_cumulative_count(below);
        bucket
    });
    let mut result = proto::Histogram::default();
    result.set_bucket(buckets.collect());
    result.set_sample_count(histogram.counts.iter().sum());
    result.set_sample_sum(histogram.sum);
    result
}
