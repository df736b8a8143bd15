//! The readings of one device, which count, drift and repeat as real telemetry does.

use std::time::Duration;

use bytes::BufMut;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

pub struct Sensor {
    id: u32,
    count: u32,
    /// In tenths of a degree or of a volt.
    level: i32,
    watt_hours: u32,
    noise: ChaCha8Rng,
}

impl Sensor {
    pub fn new(id: u32) -> Self {
        let mut noise = ChaCha8Rng::seed_from_u64(id.into());
        let (level, watt_hours) = (noise.random_range(180..240), noise.random_range(0..1 << 24));
        Self { id, count: 0, level, watt_hours, noise }
    }

    /// No two readings are the same. Every third device is a thermostat that speaks JSON, and the
    /// others are electricity meters.
    pub fn read(&mut self, uptime: Duration) -> Vec<u8> {
        self.count += 1;
        self.level += self.noise.random_range(-1..=1);
        self.watt_hours += self.noise.random_range(0..4);
        let Self { id, count, level, watt_hours, .. } = *self;
        if id % 3 == 0 {
            let celsius = f64::from(level) / 10.0;
            return format!(r#"{{"room":{id},"n":{count},"temp":{celsius:.1},"mode":"auto"}}"#)
                .into();
        }
        let mut frame = vec![0x68, 0x01];
        [id, count, uptime.as_secs() as u32, watt_hours]
            .into_iter()
            .for_each(|it| frame.put_u32(it));
        frame.put_u16((2100 + level) as u16);
        frame.put_u8(frame.iter().fold(0, |sum, &byte| byte.wrapping_add(sum)));
        frame
    }
}
