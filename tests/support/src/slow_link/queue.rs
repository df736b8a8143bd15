//! The queue, rate, loss and delay of one direction. It reads no clock and opens no socket.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::{Duration, Instant};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::{LinkSettings, Outcome};

const IP_AND_UDP_HEADER: usize = 28;

pub struct Packet {
    pub near: SocketAddr,
    pub payload: Vec<u8>,
    pub entered: Instant,
}

impl Packet {
    pub fn size(&self) -> usize {
        self.payload.len() + IP_AND_UDP_HEADER
    }
}

pub struct Queue {
    settings: LinkSettings,
    random: ChaCha8Rng,
    /// The first packet is being transmitted.
    waiting: VecDeque<Packet>,
    waiting_bytes: usize,
    /// When the last transmission ended.
    idle_since: Instant,
    /// Transmitted packets, each with the time at which it reaches the other end.
    in_flight: VecDeque<(Instant, Packet)>,
}

impl Queue {
    pub fn new(now: Instant, settings: LinkSettings) -> Self {
        Self {
            settings,
            random: ChaCha8Rng::seed_from_u64(settings.seed),
            waiting: VecDeque::new(),
            waiting_bytes: 0,
            idle_since: now,
            in_flight: VecDeque::new(),
        }
    }

    /// The packet that is being transmitted starts again if the rate changes.
    pub fn change(&mut self, now: Instant, edit: impl FnOnce(&mut LinkSettings)) {
        self.transmit_until(now);
        let before = self.settings;
        edit(&mut self.settings);
        if self.settings.bits_per_second != before.bits_per_second {
            self.idle_since = now;
        }
        if self.settings.seed != before.seed {
            self.random = ChaCha8Rng::seed_from_u64(self.settings.seed);
        }
    }

    /// Queues a packet, or returns it with the reason for dropping it.
    pub fn push(&mut self, packet: Packet) -> Result<(), (Packet, Outcome)> {
        self.transmit_until(packet.entered);
        if self.settings.cut {
            return Err((packet, Outcome::Cut));
        }
        if self.waiting_bytes + packet.size() > self.settings.queue_bytes {
            return Err((packet, Outcome::QueueFull));
        }
        self.waiting_bytes += packet.size();
        self.waiting.push_back(packet);
        Ok(())
    }

    /// Takes the next packet that has reached the other end. Packets never overtake each other.
    pub fn pop(&mut self, now: Instant) -> Option<(Packet, Outcome)> {
        self.transmit_until(now);
        self.in_flight.front().filter(|(arrival, _)| *arrival <= now)?;
        let (_, packet) = self.in_flight.pop_front()?;
        let outcome = if self.settings.cut {
            Outcome::Cut
        } else if self.random.random_bool(self.settings.loss) {
            Outcome::RandomLoss
        } else {
            Outcome::Delivered
        };
        Some((packet, outcome))
    }

    /// When [`Queue::pop`] will next have a packet.
    pub fn next_arrival(&self) -> Option<Instant> {
        let in_flight = self.in_flight.front().map(|(arrival, _)| *arrival);
        in_flight.or_else(|| Some(self.transmission_end()? + self.settings.delay))
    }

    /// Each transmission starts when the last one ended, so a late wake-up costs no capacity.
    fn transmission_end(&self) -> Option<Instant> {
        let packet = self.waiting.front()?;
        let bits = 8 * packet.size() as u32;
        let rate = self.settings.bits_per_second;
        let duration = rate.map_or(Duration::ZERO, |rate| Duration::from_secs(bits.into()) / rate);
        Some(self.idle_since.max(packet.entered) + duration)
    }

    fn transmit_until(&mut self, now: Instant) {
        while let Some(end) = self.transmission_end().filter(|&end| end <= now) {
            let packet = self.waiting.pop_front().expect("a packet is being transmitted");
            self.waiting_bytes -= packet.size();
            self.idle_since = end;
            self.in_flight.push_back((end + self.settings.delay, packet));
        }
    }
}
