//! What a recording's traffic is like.

use std::collections::{BTreeMap, HashMap};

use serde::Serialize;

use super::{Recording, Unplannable};
use crate::model::Distribution;
use crate::model::periodic::poisson_threshold;
use crate::monitor::predict::{Arrivals, Traffic};
use crate::packet::{FlowKey, Protocol};
use crate::time::Time;
use crate::traffic::capture::Skip;

/// The error in the mean queueing delay up to which Poisson will do.
const POISSON_ERROR: f64 = 0.1;
/// The link's load for that question, if its rate is not known.
const USUAL_LOAD: f64 = 0.5;
/// The gaps that decide whether a flow is periodic.
const GAPS_KEPT: usize = 32;
const TIMELINE_BINS: usize = 120;

/// Sizes are IP bytes.
#[derive(Clone, Debug, Serialize)]
pub struct Description {
    pub packets: u64,
    pub udp_packets: u64,
    pub skipped: BTreeMap<Skip, u64>,
    pub duration: f64,
    pub flows: usize,
    /// `None` with too few packets.
    pub arrivals: Option<Traffic>,
    pub periodic: Option<Periodic>,
    pub poisson_will_do: bool,
    /// Packets a second, in equal parts of the duration.
    #[serde(skip)]
    pub timeline: Vec<f64>,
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

/// `link_rate` is in bits a second.
pub fn describe(recording: &Recording, link_rate: Option<u64>) -> Result<Description, Unplannable> {
    let start = recording.packets().next().map_or(Time::ZERO, |(time, _)| time);
    let mut flows: HashMap<FlowKey, Flow, foldhash::fast::RandomState> = HashMap::default();
    let (mut packets, mut udp_packets) = (Vec::with_capacity(recording.len()), 0);
    for (time, packet) in recording.packets() {
        let time = time.since(start).as_secs_f64();
        let new = || Flow { first: time, last: time, packets: 1, gaps: Vec::new() };
        flows.entry(packet.flow).and_modify(|flow| flow.add(time)).or_insert_with(new);
        udp_packets += u64::from(packet.flow.protocol() == Protocol::UDP);
        packets.push((time, packet.bytes.len() as u32));
    }
    match packets.len() as u64 + recording.skipped.values().sum::<u64>() {
        0 => return Err(Unplannable::Empty),
        all if udp_packets == 0 => return Err(Unplannable::NoUdp(all)),
        _ => {}
    }

    let duration = recording.duration();
    let bits = 8.0 * recording.native_bytes() as f64 / duration;
    let load = link_rate.map_or(USUAL_LOAD, |rate| (bits / rate as f64).clamp(0.01, 0.95));
    let periodic = periodic(flows.values(), packets.len(), load);
    let timeline = timeline(&packets, duration);
    let arrivals = Arrivals::new(packets).map(|arrivals| arrivals.traffic());
    let memoryless =
        |it: Traffic| (0.8..1.25).contains(&it.gap_scv) && it.hurst.is_none_or(|hurst| hurst < 0.6);
    let too_few = |it: Periodic| it.share > 0.5 && (it.sources as u64) < it.sources_for_poisson;
    Ok(Description {
        packets: recording.len() as u64,
        udp_packets,
        skipped: recording.skipped.clone(),
        duration,
        flows: flows.len(),
        arrivals,
        periodic,
        poisson_will_do: arrivals.is_some_and(memoryless) && !periodic.is_some_and(too_few),
        timeline,
    })
}

fn periodic<'a>(flows: impl Iterator<Item = &'a Flow>, all: usize, load: f64) -> Option<Periodic> {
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

fn timeline(packets: &[(f64, u32)], duration: f64) -> Vec<f64> {
    if duration == 0.0 {
        return Vec::new();
    }
    let bins = (packets.len() / 10).clamp(1, TIMELINE_BINS);
    let (mut rates, width) = (vec![0.0; bins], duration / bins as f64);
    for (time, _) in packets {
        rates[((time / width) as usize).min(bins - 1)] += 1.0 / width;
    }
    rates
}
