//! One lane's samples over a stretch of time, within a fixed amount of memory.

use std::collections::VecDeque;

use super::{Curve, Figures};
use crate::aggregate::Trigger;
use crate::engine::stats::Sample;
use crate::time::Time;

/// Means and ratios cover every sample; distributions and predictions the latest `cap` packets.
/// It takes memory as samples come, up to 24 bytes times `cap`.
#[derive(Clone, Debug)]
pub struct Window {
    cap: usize,
    pub(super) packets: VecDeque<Packet>,
    frames: VecDeque<Frame>,
    pub(super) totals: Totals,
    /// How many of the latest packets have not met their frame yet.
    open: usize,
    last_close: Option<Time>,
}

#[derive(Clone, Copy, Debug)]
pub(super) struct Packet {
    pub arrival: Time,
    pub size: u32,
    /// Seconds, or one of the two marks below.
    wait: f32,
}

const OPEN: f32 = -1.0;
const DROPPED: f32 = -2.0;

#[derive(Clone, Copy, Debug)]
struct Frame {
    /// Seconds since the frame before; negative for a lane's first.
    gap: f32,
    size: u16,
}

#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Totals {
    pub arrivals: u64,
    pub bytes: u64,
    dropped: u64,
    pub frames: u64,
    timer_frames: u64,
    /// Of the sizes that the frames were allowed.
    max_size_sum: u64,
    /// The packets whose waits are in `wait_sum`.
    waits: u64,
    wait_sum: f64,
}

impl Window {
    pub fn new(cap: usize) -> Self {
        Self {
            cap: cap.max(1),
            packets: VecDeque::new(),
            frames: VecDeque::new(),
            totals: Totals::default(),
            open: 0,
            last_close: None,
        }
    }

    /// Takes the lane's next sample.
    #[inline]
    pub fn push(&mut self, sample: Sample) {
        match sample {
            Sample::Packet { arrival, size, .. } => {
                self.arrive(Packet { arrival, size, wait: OPEN });
            }
            Sample::Dropped { arrival, size, .. } => {
                self.totals.dropped += 1;
                self.arrive(Packet { arrival, size, wait: DROPPED });
            }
            Sample::Frame { closed, size, max_size, trigger, .. } => {
                self.totals.max_size_sum += u64::from(max_size);
                self.close(closed, size, trigger);
            }
        }
    }

    #[inline]
    fn arrive(&mut self, packet: Packet) {
        self.totals.arrivals += 1;
        self.totals.bytes += u64::from(packet.size);
        self.open += 1;
        keep(&mut self.packets, self.cap, packet);
    }

    fn close(&mut self, closed: Time, size: u16, trigger: Trigger) {
        let open = self.packets.iter_mut().rev().take(std::mem::take(&mut self.open));
        for packet in open.filter(|packet| packet.wait == OPEN) {
            let wait = seconds(packet.arrival, closed);
            packet.wait = wait as f32;
            self.totals.waits += 1;
            self.totals.wait_sum += wait;
        }
        self.totals.frames += 1;
        self.totals.timer_frames += u64::from(trigger == Trigger::Timer);
        let gap = self.last_close.replace(closed).map_or(-1.0, |last| seconds(last, closed));
        keep(&mut self.frames, self.cap, Frame { gap: gap as f32, size });
    }

    /// Ends the window and returns it. `self` becomes the next one, which holds up to `cap`
    /// packets and inherits those whose frame has not come yet.
    pub fn roll(&mut self, cap: usize) -> Self {
        let mut ended = std::mem::replace(self, Self::new(cap));
        self.last_close = ended.last_close;
        while let Some(packet) = ended.packets.back().copied().filter(|last| last.wait == OPEN) {
            ended.packets.pop_back();
            ended.totals.arrivals -= 1;
            ended.totals.bytes -= u64::from(packet.size);
            self.arrive(packet);
        }
        self.packets.make_contiguous().reverse();
        ended
    }

    /// The packets that came, dropped ones included.
    pub fn arrivals(&self) -> u64 {
        self.totals.arrivals
    }

    /// The mean size that frames were allowed.
    pub(super) fn max_size(&self) -> Option<usize> {
        Some(self.totals.max_size_sum.checked_div(self.totals.frames)? as usize)
    }

    /// What the lane did, if it sent anything.
    pub fn observed(&self) -> Option<Figures> {
        let Totals { arrivals, dropped, frames, timer_frames, waits, wait_sum, .. } = self.totals;
        let wait = Sorted::new(self.packets.iter().map(|packet| packet.wait))?;
        Some(Figures {
            packets_per_frame: (arrivals - dropped) as f64 / frames as f64,
            wait_mean: wait_sum / waits as f64,
            wait_p99: Some(wait.quantile(0.99)),
            timer_ratio: timer_frames as f64 / frames as f64,
            wait: wait.curve(),
            frame_size: Sorted::new(self.frames.iter().map(|frame| frame.size.into()))?.curve(),
            frame_gap: Sorted::new(self.frames.iter().map(|frame| frame.gap))
                .map_or_else(Curve::default, |gaps| gaps.curve()),
        })
    }
}

pub(super) fn seconds(from: Time, to: Time) -> f64 {
    to.nanos_since(from) as f64 * 1e-9
}

/// Appends to a ring that grows to `cap` and no further.
#[inline]
fn keep<T>(ring: &mut VecDeque<T>, cap: usize, item: T) {
    if ring.len() == cap {
        ring.pop_front();
    } else if ring.len() == ring.capacity() {
        ring.reserve_exact(ring.len().max(8).min(cap - ring.len()));
    }
    ring.push_back(item);
}

/// Measured values in rising order; never none.
pub(super) struct Sorted(Vec<f32>);

impl Sorted {
    /// Negative values are marks, and are left out.
    pub fn new(values: impl Iterator<Item = f32>) -> Option<Self> {
        let mut values: Vec<f32> = values.filter(|&value| value >= 0.0).collect();
        values.sort_unstable_by_key(|value| value.to_bits());
        (!values.is_empty()).then_some(Self(values))
    }

    pub fn quantile(&self, share: f64) -> f64 {
        self.0[((share * self.0.len() as f64) as usize).min(self.0.len() - 1)].into()
    }

    fn curve(&self) -> Curve {
        Curve::of(|share| self.quantile(share))
    }
}
