//! A capture through both engines, with every restored packet checked against what went in.

mod outstanding;
mod report;
#[cfg(test)]
mod tests;

use std::io;
use std::time::Duration;

pub use report::{BottleneckReport, Report};

use super::lanes::TimeHistogram;
use super::{Carried, Carry, Lanes, Leg, Observer, Pair, Setup};
use crate::engine::Content;
use crate::engine::stats::Sample;
use crate::packet::Packet;
use crate::sim::Bottleneck;
use crate::time::{Time, nanos};
use crate::traffic::capture::{Captured, Skip, Writer};
use crate::traffic::site::Selection;
use crate::traffic::{Direction, EachWay};
use outstanding::OutstandingPackets;

/// Call [`Replay::push`] for each packet of a capture, then [`Replay::finish`].
pub struct Replay {
    pair: Pair<Inspector>,
    carry: Carry,
    selection: Option<Selection>,
    bottleneck: Option<Bottleneck>,
    carried: EachWay<Carried>,
    /// The time of the last packet, carried or not.
    end: Time,
    report: Report,
}

/// Stands at the lanes and the ports of both nodes.
struct Inspector {
    lanes: EachWay<Lanes>,
    queue_delays: TimeHistogram,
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
    /// Without a `selection`, every packet enters at the gateway. The restored packets go to `output`.
    pub fn new(setup: &Setup, selection: Option<Selection>, output: Option<Writer>) -> Self {
        let inspector = Inspector {
            lanes: EachWay::new(),
            queue_delays: TimeHistogram::new(),
            outstanding: OutstandingPackets::default(),
            delivered: 0,
            damaged: 0,
            payload_bytes: 0,
            output,
            origin: Duration::ZERO,
            written: Ok(()),
        };
        let site = selection.as_ref().map(|it| it.site.clone()).unwrap_or_default();
        Self {
            pair: Pair::new(setup, inspector),
            carry: setup.carry,
            selection,
            bottleneck: setup.bottleneck,
            carried: EachWay::default(),
            end: Time::ZERO,
            report: Report { carry: setup.carry, site, ..Report::default() },
        }
    }

    /// Fails only if the output cannot be written.
    pub fn push(&mut self, captured: Captured) -> io::Result<()> {
        self.pair.observer().origin = captured.origin;
        self.report.packets_read += 1;
        self.end = captured.time;
        let is_cut = captured.sighting.is_cut;
        let classified = match &self.selection {
            Some(selection) => selection.classify(&captured),
            // The report counts the payloads that are delivered, and this one is not known.
            None if is_cut && self.carry == Carry::Datagrams => Err(Skip::Truncated),
            None => captured.packet.map(|packet| (Direction::ToHub, packet)),
        };
        match classified.and_then(|(way, packet)| Ok((way, packet, self.carry.take(&packet)?))) {
            Err(skip) => *self.report.skipped.entry(skip).or_default() += 1,
            Ok((direction, packet, content)) => {
                self.carried[direction].add(&packet);
                self.report.cut += u64::from(is_cut);
                self.pair.observer().outstanding.insert(content, is_cut);
                self.pair.send(captured.time, direction, content);
            }
        }
        std::mem::replace(&mut self.pair.observer().written, Ok(()))
    }

    pub fn finish(mut self) -> io::Result<Report> {
        if self.selection.is_some() {
            self.pair.advance_to(self.end);
        }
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
        let (totals, senders) = (finished.totals, &finished.senders);
        let carried: Carried = self.carried.iter().copied().sum();
        let leg =
            |way| Leg::new(self.carried[way], &totals[way], &senders[way], lanes[way].delay());
        let mut report = Report {
            carried: carried.packets,
            native_bytes: carried.native_bytes,
            delivered,
            damaged,
            missing: carried.packets - delivered,
            payload_bytes,
            duration: finished.end.since(Time::ZERO).as_secs_f64(),
            silences_shortened: finished.silences_shortened,
            wait: lanes.wait(),
            delay: lanes.delay(),
            directions: EachWay::from_fn(leg),
            bottleneck: self.bottleneck.map(|bottleneck| {
                BottleneckReport::new(bottleneck, &totals, queue_delays.summary())
            }),
            ..self.report
        };
        report.count_link(&totals, senders);
        report.describe(Direction::BOTH.map(|way| lanes[way].report(&senders[way])).concat());
        Ok(report)
    }
}

impl Observer for Inspector {
    fn sample(&mut self, now: Time, direction: Direction, sample: Sample) {
        self.lanes.sample(now, direction, sample);
    }

    fn queued(&mut self, time: Duration) {
        self.queue_delays.record(nanos(time));
    }

    fn delivered(&mut self, now: Time, content: Content) {
        let sent = self.outstanding.remove(content);
        if sent.is_some() {
            let payload = match content {
                Content::Datagram(datagram) => Some(datagram.payload),
                Content::Packet(bytes) => Packet::parse(bytes).ok().and_then(|it| it.udp_payload()),
            };
            self.delivered += 1;
            self.payload_bytes += payload.map_or(0, <[u8]>::len) as u64;
        } else {
            self.damaged += 1;
        }
        // The payload of a packet that was cut short is made up.
        let is_real = sent.is_none_or(|sent| !sent.is_cut);
        if let (Some(output), Ok(()), true) = (&mut self.output, &self.written, is_real) {
            let stamp = self.origin.saturating_add(now.since(Time::ZERO));
            self.written = match content {
                Content::Datagram(datagram) => output.datagram(stamp, datagram),
                Content::Packet(packet) => output.packet(stamp, packet),
            };
        }
    }
}
