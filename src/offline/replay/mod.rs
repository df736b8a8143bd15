//! A capture through both engines, with every restored packet checked against what went in.

mod outstanding;
mod report;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

pub use report::{BottleneckReport, Report};

use super::lanes::Spread;
use super::{Carry, Lanes, Observer, Pair, Setup};
use crate::engine::Content;
use crate::engine::stats::Sample;
use crate::packet::Packet;
use crate::sim::Bottleneck;
use crate::time::{Time, nanos};
use crate::traffic::capture::{Captured, Writer};
use outstanding::OutstandingPackets;

/// The packets of each lane that predictions rest on.
const WINDOW: usize = 100_000;
/// How many frames of padding, or keepalives, one silence may cost before it is cut short.
const IDLE_FRAMES: u32 = 100_000;

/// Call [`Replay::push`] for each packet of a capture, then [`Replay::finish`].
pub struct Replay {
    pair: Pair<Inspector>,
    carry: Carry,
    bottleneck: Option<Bottleneck>,
    longest_silence: Duration,
    /// The last packet's time in the capture, and on the pair's clock.
    last: (Time, Time),
    report: Report,
}

/// Stands at the gateway's lanes and the hub's port.
struct Inspector {
    lanes: Lanes,
    queue_delays: Spread,
    outstanding: OutstandingPackets,
    delivered: u64,
    damaged: u64,
    payload_bytes: u64,
    output: Option<Writer>,
    origin: Duration,
    /// The first failure to write, until it is reported.
    written: io::Result<()>,
}

impl Replay {
    /// The restored packets go to `output`.
    pub fn new(setup: &Setup, output: Option<Writer>) -> Self {
        let inspector = Inspector {
            lanes: Lanes::new(WINDOW),
            queue_delays: Spread::new(),
            outstanding: OutstandingPackets::default(),
            delivered: 0,
            damaged: 0,
            payload_bytes: 0,
            output,
            origin: Duration::ZERO,
            written: Ok(()),
        };
        Self {
            pair: Pair::new(setup, inspector),
            carry: setup.carry,
            bottleneck: setup.bottleneck,
            longest_silence: setup.idle_interval().map_or(Duration::MAX, |it| it * IDLE_FRAMES),
            last: (Time::ZERO, Time::ZERO),
            report: Report { carry: setup.carry, ..Report::default() },
        }
    }

    /// Fails only if the output cannot be written.
    pub fn push(&mut self, Captured { time, origin, packet }: Captured) -> io::Result<()> {
        self.pair.observer().origin = origin;
        self.report.packets_read += 1;
        match packet.and_then(|packet| Ok((packet.bytes.len(), self.carry.take(&packet)?))) {
            Err(skip) => *self.report.skipped.entry(skip).or_default() += 1,
            Ok((size, content)) => {
                self.report.carried += 1;
                self.report.native_bytes += size as u64;
                let silence = time.since(self.last.0);
                self.report.silences_shortened += u64::from(silence > self.longest_silence);
                self.last = (time, self.last.1 + silence.min(self.longest_silence));
                self.pair.observer().outstanding.insert(content);
                self.pair.send(self.last.1, content);
            }
        }
        std::mem::replace(&mut self.pair.observer().written, Ok(()))
    }

    pub fn finish(self) -> io::Result<Report> {
        let finished = self.pair.finish();
        let Inspector {
            lanes,
            queue_delays,
            delivered,
            damaged,
            payload_bytes,
            output,
            written,
            ..
        } = finished.observer;
        written?;
        output.map(Writer::finish).transpose()?;
        let mut report = Report {
            delivered,
            damaged,
            missing: self.report.carried - delivered,
            payload_bytes,
            duration: self.last.1.since(Time::ZERO).as_secs_f64(),
            wait: lanes.wait(),
            delay: lanes.delay(),
            bottleneck: self.bottleneck.map(|bottleneck| {
                BottleneckReport::new(bottleneck, finished.totals, queue_delays.summary())
            }),
            ..self.report
        };
        report.count_link(finished.totals, &finished.gateway, &finished.hub);
        report.describe(lanes.report(&finished.gateway));
        Ok(report)
    }
}

impl Observer for Inspector {
    fn tick(&mut self, now: Time) {
        self.lanes.tick(now);
    }

    fn sample(&mut self, sample: Sample) {
        self.lanes.sample(sample);
    }

    fn queued(&mut self, time: Duration) {
        self.queue_delays.record(nanos(time));
    }

    fn delivered(&mut self, now: Time, content: Content) {
        if self.outstanding.remove(content) {
            let payload = match content {
                Content::Datagram(datagram) => Some(datagram.payload),
                Content::Packet(bytes) => Packet::parse(bytes).ok().and_then(|it| it.udp_payload()),
            };
            self.delivered += 1;
            self.payload_bytes += payload.map_or(0, <[u8]>::len) as u64;
        } else {
            self.damaged += 1;
        }
        if let (Some(output), Ok(())) = (&mut self.output, &self.written) {
            let stamp = self.origin.saturating_add(now.since(Time::ZERO));
            self.written = match content {
                Content::Datagram(datagram) => output.datagram(stamp, datagram),
                Content::Packet(packet) => output.packet(stamp, packet),
            };
        }
    }
}
