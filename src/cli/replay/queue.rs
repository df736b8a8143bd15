//! `--queue`: the size of the queue before `--bottleneck`.

use std::time::Duration;

use crate::cli::output::{Failure, Outcome};
use crate::config::units::{self, Parsed};
use crate::engine::Mtu;
use crate::sim::Bottleneck;

/// The default queue is the larger of these.
const DEFAULT_TIME: Duration = Duration::from_secs(1);
const DEFAULT_FRAMES: usize = 4;

#[derive(Clone, Copy, Debug)]
pub enum QueueSize {
    Bytes(usize),
    /// What the bottleneck sends in this time.
    Time(Duration),
}

impl QueueSize {
    pub fn parse(text: &str) -> Parsed<Self> {
        let bytes = units::size(0..=1 << 30)(text).map(Self::Bytes);
        let time = units::duration(Duration::ZERO..=Duration::from_secs(3600));
        match (bytes, time(text)) {
            (Ok(Self::Bytes(1..)), Ok(_)) => {
                Err("this could be megabytes or minutes; write `MB` or `min`".to_owned())
            }
            (Ok(bytes), _) => Ok(bytes),
            (_, Ok(time)) => Ok(Self::Time(time)),
            _ => Err("write bytes up to 1GiB, such as `10000` or `64KiB`, or a time up to 1h, \
                      such as `2s`"
                .to_owned()),
        }
    }

    fn bytes(self, rate: u64) -> usize {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Time(time) => {
                let bytes = time.as_nanos() * u128::from(rate) / 8_000_000_000;
                usize::try_from(bytes).unwrap_or(usize::MAX)
            }
        }
    }
}

/// Fails if the queue would drop every full frame.
pub fn bottleneck(rate: u64, size: Option<QueueSize>, mtu: Mtu) -> Outcome<Bottleneck> {
    let frame = usize::from(match mtu {
        Mtu::Fixed(mtu) => mtu,
        Mtu::Auto => Mtu::START,
    });
    let default = QueueSize::Time(DEFAULT_TIME).bytes(rate).max(DEFAULT_FRAMES * frame);
    let queue = size.map_or(default, |size| size.bytes(rate));
    if queue < frame {
        let time = Duration::from_millis((frame as u64 * 8000).div_ceil(rate));
        return Err(Failure::Usage(format!(
            "a queue of {queue} bytes cannot hold one frame of {frame}; \
             raise --queue to at least {frame} or {}, or lower --mtu",
            units::show_duration(time)
        )));
    }
    Ok(Bottleneck { rate, queue })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_queue_is_bytes_or_a_time_and_by_default_a_second_or_four_frames() {
        let queue = |rate, text: Option<&str>| {
            let size = text.map(|text| QueueSize::parse(text).unwrap());
            bottleneck(rate, size, Mtu::Auto).unwrap().queue
        };
        let sizes = ["1280", "10kB", "64KiB", "2s", "160ms"].map(|text| queue(64_000, Some(text)));
        assert_eq!(sizes, [1280, 10_000, 65_536, 16_000, 1280]);
        assert_eq!([8000, 64_000].map(|rate| queue(rate, None)), [5120, 8000]);
        assert!(QueueSize::parse("5m").is_err_and(|error| error.contains("minutes")));
    }
}
