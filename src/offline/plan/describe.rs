//! What a capture's traffic is like.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::recording::Crossing;
use crate::model::Distribution;
use crate::model::periodic::poisson_threshold;
use crate::monitor::predict::{Arrivals, Traffic};
use crate::offline::Carried;
use crate::packet::{FlowKey, Protocol};
use crate::time::Time;
use crate::traffic::EachWay;
use crate::traffic::capture::{Remarks, Skip, Wrapper};

/// The error in the mean queueing delay up to which Poisson will do.
const POISSON_ERROR: f64 = 0.1;
/// The link's load for that question, if its rate is not known.
const USUAL_LOAD: f64 = 0.5;
/// The gaps that decide whether a flow is periodic.
const GAPS_KEPT: usize = 32;
const TIMELINE_BINS: usize = 120;
/// The packets are first counted in this many bins, which widen as the capture goes on.
const FINE_BINS: usize = 8192;
/// Gaps and sizes are described from this many packets at the start of a direction.
const MOST_ARRIVALS: usize = 200_000;

/// Sizes are IP bytes.
#[derive(Clone, Debug, Serialize)]
pub struct Description {
    pub packets: u64,
    pub udp_packets: u64,
    pub skipped: BTreeMap<Skip, u64>,
    /// The packets that were cut short, and their original bytes.
    pub cut: u64,
    pub cut_bytes: u64,
    /// The packets that came in a mirror port's wrapper.
    pub unwrapped: BTreeMap<Wrapper, u64>,
    /// As in [`Remarks`].
    #[serde(skip)]
    pub is_batched: bool,
    /// From the first packet that is carried to the last, and from the first of any to the last.
    pub duration: f64,
    pub capture_duration: f64,
    /// Counted up to [`Description::MOST_FLOWS`].
    pub flows: usize,
    /// Of the direction with more packets. `None` with too few.
    pub arrivals: Option<Traffic>,
    pub periodic: Option<Periodic>,
    pub poisson_will_do: bool,
    /// Packets a second, in equal parts of the duration.
    #[serde(skip)]
    pub timeline: Vec<f64>,
}

impl Description {
    pub const MOST_FLOWS: usize = 50_000;

    /// The packets that were left out only because the capture does not show what they are.
    pub fn unreadable(&self) -> u64 {
        Skip::unreadable(&self.skipped)
    }
}

/// The flows that send at a steady interval.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct Periodic {
    pub sources: usize,
    /// Of all packets.
    pub share: f64,
    /// The median source's, in seconds.
    pub period: f64,
    /// How many such sources it takes to queue like Poisson traffic at `load`.
    pub sources_for_poisson: u64,
    pub load: f64,
}

struct Flow {
    first: f64,
    last: f64,
    packets: u64,
    gaps: Vec<f32>,
}

impl Flow {
    fn add(&mut self, time: f64) {
        if self.gaps.len() < GAPS_KEPT {
            self.gaps.push((time - self.last) as f32);
        }
        (self.last, self.packets) = (time, self.packets + 1);
    }

    /// Most gaps must be alike, which allows for jitter and for a lost packet. A report may be a
    /// burst of packets, so gaps far below the mean do not count.
    fn period(&self) -> Option<f64> {
        let mean = (self.last - self.first) / self.packets as f64;
        let gaps = self.gaps.iter().map(|&gap| f64::from(gap)).filter(|&gap| gap > mean / 10.0);
        let median = Distribution::of_samples(gaps.clone()).quantile(0.5);
        let (all, alike) =
            (gaps.clone().count(), gaps.filter(|gap| (gap / median - 1.0).abs() < 0.2));
        (all >= 4 && 4 * alike.count() > 3 * all).then_some(median)
    }
}

/// Takes each packet that is carried, and keeps a limited amount.
#[derive(Default)]
pub struct Describer {
    carried: EachWay<Carried>,
    udp_packets: u64,
    cut: Carried,
    start: Option<Time>,
    /// Seconds from the first packet to the latest.
    duration: f64,
    flows: HashMap<FlowKey, Flow, foldhash::fast::RandomState>,
    /// Seconds since the direction's first packet, and sizes.
    arrivals: EachWay<(Time, Vec<(f64, u32)>)>,
    timeline: PacketCounts,
}

impl Describer {
    pub fn add(&mut self, &Crossing { time, direction, ref packet, .. }: &Crossing, is_cut: bool) {
        self.carried[direction].add(packet);
        self.udp_packets += u64::from(packet.flow.protocol() == Protocol::UDP);
        if is_cut {
            self.cut.add(packet);
        }
        let now = time.since(*self.start.get_or_insert(time)).as_secs_f64();
        self.duration = now;
        self.timeline.add(now);
        if let Some(flow) = self.flows.get_mut(&packet.flow) {
            flow.add(now);
        } else if self.flows.len() < Description::MOST_FLOWS {
            self.flows
                .insert(packet.flow, Flow { first: now, last: now, packets: 1, gaps: Vec::new() });
        }
        let (first, arrivals) = &mut self.arrivals[direction];
        if arrivals.is_empty() {
            *first = time;
        }
        if arrivals.len() < MOST_ARRIVALS {
            arrivals.push((time.since(*first).as_secs_f64(), packet.bytes.len() as u32));
        }
    }

    /// The capture ended at `end`. `link_rate` is in bits a second.
    pub fn finish(
        mut self,
        skipped: BTreeMap<Skip, u64>,
        remarks: &Remarks,
        end: Time,
        link_rate: Option<u64>,
    ) -> Description {
        let Self { carried, duration, .. } = self;
        let packets = carried.iter().map(|it| it.packets).sum();
        let busier = carried.busier();
        let bits = 8.0 * carried[busier].native_bytes as f64 / duration;
        let load = link_rate.map_or(USUAL_LOAD, |rate| (bits / rate as f64).clamp(0.01, 0.95));
        let periodic = periodic(self.flows.values(), packets, load);
        let arrivals = Arrivals::new(std::mem::take(&mut self.arrivals[busier].1)).map(|it| {
            Traffic { rate: (carried[busier].packets - 1) as f64 / duration, ..it.traffic() }
        });
        let memoryless = |it: Traffic| {
            (0.8..1.25).contains(&it.gap_scv) && it.hurst.is_none_or(|hurst| hurst < 0.6)
        };
        let too_few = |it: Periodic| it.share > 0.5 && (it.sources as u64) < it.sources_for_poisson;
        Description {
            packets,
            udp_packets: self.udp_packets,
            skipped,
            cut: self.cut.packets,
            cut_bytes: self.cut.native_bytes,
            unwrapped: remarks.unwrapped.clone(),
            is_batched: remarks.is_batched,
            duration,
            capture_duration: end.since(Time::ZERO).as_secs_f64(),
            flows: self.flows.len(),
            arrivals,
            periodic,
            poisson_will_do: arrivals.is_some_and(memoryless) && !periodic.is_some_and(too_few),
            timeline: self.timeline.rates(packets, duration),
        }
    }
}

fn periodic<'a>(flows: impl Iterator<Item = &'a Flow>, all: u64, load: f64) -> Option<Periodic> {
    let (periods, packets): (Vec<f64>, Vec<u64>) =
        flows.filter_map(|flow| Some((flow.period()?, flow.packets))).unzip();
    Some(Periodic {
        sources: Some(periods.len()).filter(|&sources| sources > 0)?,
        share: packets.iter().sum::<u64>() as f64 / all as f64,
        period: Distribution::of_samples(periods).quantile(0.5),
        sources_for_poisson: poisson_threshold(load, POISSON_ERROR).ok()?,
        load,
    })
}

/// The packets in equal bins of time.
struct PacketCounts {
    counts: Vec<u64>,
    /// In seconds.
    width: f64,
}

impl Default for PacketCounts {
    fn default() -> Self {
        Self { counts: vec![0; FINE_BINS], width: 1e-6 }
    }
}

impl PacketCounts {
    fn add(&mut self, time: f64) {
        while (time / self.width) as usize >= FINE_BINS {
            self.counts = self.counts.chunks(2).map(|pair| pair.iter().sum()).collect();
            self.counts.resize(FINE_BINS, 0);
            self.width *= 2.0;
        }
        self.counts[(time / self.width) as usize] += 1;
    }

    /// Packets a second, in bins that are wide enough to plot.
    fn rates(&self, packets: u64, duration: f64) -> Vec<f64> {
        if duration == 0.0 {
            return Vec::new();
        }
        let bins = (packets / 10).clamp(1, TIMELINE_BINS as u64) as usize;
        let (mut rates, width) = (vec![0.0; bins], duration / bins as f64);
        for (index, &count) in self.counts.iter().enumerate() {
            let time = (index as f64 + 0.5) * self.width;
            rates[((time / width) as usize).min(bins - 1)] += count as f64 / width;
        }
        rates
    }
}
