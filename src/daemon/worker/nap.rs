//! How long a worker may leave its ports unwatched.
//!
//! Waking costs more than the work on a packet, and arrival stamps make the frames the same
//! either way. What a nap can cost is delay for a frame that fills during it, and packets if the
//! kernel's buffer does. So it is kept short of both, and not taken when packets are rare.

use std::time::Duration;

use crate::aggregate::{Class, Policy};
use crate::port::Arrivals;

/// No frame leaves later than this after it has filled.
const LONGEST: f64 = 0.010;
/// However fast frames fill, this much delay is spent to send several at once.
const SHORTEST: f64 = 0.004;
/// Packets a second that a burst out of the blue may have without overflowing a port.
const BURST_RATE: f64 = 200_000.0;
/// What the kernel charges a buffer for a small packet, beside its payload.
const PACKET_CHARGE: f64 = 1024.0;
/// The share of the past that is kept at each turn.
const MEMORY: f64 = 0.75;

#[derive(Default)]
pub struct Naps {
    /// The least `patience` of the ports that go unwatched, in seconds.
    patience: f64,
    /// The smallest of their buffers, in bytes.
    buffer: f64,
    /// What fills the smallest frame of any class.
    frame_bytes: f64,
    frame_packets: f64,
    /// Fading sums, whose ratios are the current rates.
    seconds: f64,
    packets: f64,
    bytes: f64,
    /// Seconds since the last turn that brought a packet.
    silence: f64,
}

impl Naps {
    /// Whether a port with this patience may go unwatched at all.
    pub fn suit(patience: Duration) -> bool {
        patience >= Duration::from_micros(200)
    }

    pub fn set_ports(&mut self, patience: Duration, buffer: usize) {
        (self.patience, self.buffer) = (patience.as_secs_f64(), buffer as f64);
    }

    pub fn set_classes(&mut self, classes: &[Class]) {
        const FULL_FRAME: usize = 1200;
        let (mut bytes, mut packets) = (FULL_FRAME, u32::MAX);
        for class in classes {
            match class.policy {
                Policy::Threshold(limits) => {
                    bytes = bytes.min(limits.max_size.unwrap_or(bytes));
                    packets = packets.min(limits.max_packets.unwrap_or(packets));
                }
                Policy::Count { packets: count } => packets = packets.min(count),
                Policy::Bypass | Policy::Slot(_) | Policy::Adaptive { .. } => {}
            }
        }
        (self.frame_bytes, self.frame_packets) = (bytes as f64, packets.into());
    }

    /// Notes what came in the time since the last call.
    pub fn observe(&mut self, elapsed: Duration, arrivals: Arrivals) {
        // A long silence says no more than a short one, and would take longer to forget.
        self.seconds = self.seconds * MEMORY + elapsed.as_secs_f64().min(2.0 * LONGEST);
        self.packets = self.packets * MEMORY + arrivals.packets as f64;
        self.bytes = self.bytes * MEMORY + arrivals.bytes as f64;
        self.silence =
            if arrivals.packets > 0 { 0.0 } else { self.silence + elapsed.as_secs_f64() };
    }

    /// The nap to take, if one would save waking.
    ///
    /// With no packet `waiting`, a nap still spares the worker being woken by the next one, which
    /// costs more than a timer does. But after a nap's length of silence, the traffic may be over.
    pub fn next(&self, waiting: bool) -> Option<Duration> {
        let (rate, byte_rate) = (self.packets / self.seconds, self.bytes / self.seconds);
        let to_fill_frame = (self.frame_bytes / byte_rate).min(self.frame_packets / rate);
        let charge_rate = 2.0 * (rate * PACKET_CHARGE + 2.0 * byte_rate);
        let to_fill_buffer = self.buffer / charge_rate.max(BURST_RATE * PACKET_CHARGE);
        let nap = (to_fill_frame / 2.0).clamp(SHORTEST, LONGEST);
        let nap = nap.min(self.patience).min(to_fill_buffer);
        (rate * nap >= 2.0 && (waiting || self.silence < nap)).then(|| Duration::from_secs_f64(nap))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MS: Duration = Duration::from_millis(1);

    fn after_traffic(patience: Duration, buffer: usize, packets_a_second: u32) -> Naps {
        let mut naps = Naps::default();
        naps.set_classes(&[Class::default()]);
        naps.set_ports(patience, buffer);
        assert_eq!(naps.next(true), None);
        for _ in 0..50 {
            naps.observe(1000 * MS / packets_a_second, Arrivals { packets: 1, bytes: 30 });
        }
        naps
    }

    fn nap(patience: Duration, buffer: usize, packets_a_second: u32) -> Option<Duration> {
        let nap = after_traffic(patience, buffer, packets_a_second).next(true)?;
        Some(Duration::from_micros((nap.as_secs_f64() * 1e6).round() as u64))
    }

    #[test]
    fn with_nothing_waiting_naps_end_when_the_traffic_does() {
        let mut naps = after_traffic(5 * MS, 4 << 20, 50_000);
        naps.observe(4 * MS, Arrivals { packets: 200, bytes: 6000 });
        naps.observe(MS, Arrivals::default());
        assert!(naps.next(false).is_some(), "more is likely to come");
        naps.observe(5 * MS, Arrivals::default());
        assert_eq!(naps.next(false), None);
        assert!(naps.next(true).is_some());
    }

    #[test]
    fn sparse_traffic_is_not_worth_a_nap() {
        assert_eq!(nap(200 * MS, 4 << 20, 100), None);
    }

    #[test]
    fn a_nap_never_outlasts_the_most_urgent_class() {
        assert_eq!(nap(5 * MS, 4 << 20, 2000), Some(5 * MS));
        assert_eq!(nap(MS, 4 << 20, 50_000), Some(MS));
    }

    #[test]
    fn a_nap_is_shorter_the_faster_frames_fill() {
        let naps = [1000, 4000, 50_000].map(|rate| nap(200 * MS, 4 << 20, rate));
        assert_eq!(naps, [10 * MS, 5 * MS, 4 * MS].map(Some));
    }

    #[test]
    fn a_small_buffer_has_room_for_a_sudden_burst() {
        assert_eq!(nap(200 * MS, 200 << 10, 5000), Some(MS));
    }
}
