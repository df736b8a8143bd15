//! Quantities as people write them, in a file or on the command line.

use std::fmt::Display;
use std::ops::RangeInclusive;
use std::time::Duration;

use crate::aggregate::Policy;

/// A value, or advice on how to write one.
pub type Parsed<T> = Result<T, String>;

pub const DAY: Duration = Duration::from_secs(86_400);

fn within<T: PartialOrd, S: Display>(
    value: T,
    range: &RangeInclusive<T>,
    show: impl Fn(&T) -> S,
) -> Parsed<T> {
    let advice = || format!("write a value from {} to {}", show(range.start()), show(range.end()));
    if range.contains(&value) { Ok(value) } else { Err(advice()) }
}

/// Splits `2.5 Mbit` into its number and its unit.
fn quantity(text: &str) -> Option<(f64, &str)> {
    let number = text.trim_end_matches(|c: char| c.is_alphabetic() || matches!(c, '/' | '%'));
    let value: f64 = number.trim().replace('_', "").parse().ok()?;
    value.is_finite().then_some((value, &text[number.len()..]))
}

/// A whole number.
pub fn integer<T>(range: RangeInclusive<T>) -> impl Fn(&str) -> Parsed<T> + Clone
where
    T: TryFrom<i64> + PartialOrd + Display + Clone,
{
    move |text| {
        let digits = text.replace('_', "").to_lowercase();
        let number = match digits.strip_prefix("0x") {
            Some(hex) => i64::from_str_radix(hex, 16),
            None => digits.parse(),
        };
        let value = number.ok().and_then(|n| T::try_from(n).ok()).filter(|n| range.contains(n));
        value.ok_or_else(|| {
            format!("write a whole number from {} to {}", range.start(), range.end())
        })
    }
}

/// `true` or `false`. YAML 1.1's `yes` and `off` are not booleans here.
pub fn boolean(text: &str) -> Parsed<bool> {
    super::node::one_of(text, &[("true", true), ("false", false)])
}

/// A time with its unit: `50ms`, `1.5 s`, `2min`.
pub fn duration(range: RangeInclusive<Duration>) -> impl Fn(&str) -> Parsed<Duration> + Clone {
    move |text| match humantime::parse_duration(&text.to_lowercase().replace('μ', "u")) {
        Ok(value) => within(value, &range, |&limit| show_duration(limit)),
        Err(_) if matches!(quantity(text), Some((0.0.., ""))) => {
            Err(format!("add a unit, as in `{text}ms` or `{text}s`"))
        }
        Err(_) => Err("write a time such as `500us`, `50ms`, `1.5s` or `2min`".to_owned()),
    }
}

/// How long a policy may hold a packet.
pub fn wait(text: &str) -> Parsed<Duration> {
    duration(Duration::ZERO..=DAY)(text)
}

/// A peer's `keepalive`.
pub fn keepalive(text: &str) -> Parsed<Duration> {
    duration(Duration::from_millis(100)..=DAY)(text)
}

/// A time in the largest unit that keeps it exact.
pub fn show_duration(duration: Duration) -> String {
    const UNITS: [(&str, u128); 5] = [
        ("h", 3_600_000_000_000),
        ("min", 60_000_000_000),
        ("s", 1_000_000_000),
        ("ms", 1_000_000),
        ("us", 1000),
    ];
    let nanos = duration.as_nanos();
    match UNITS.iter().find(|(_, unit)| nanos.is_multiple_of(*unit)) {
        _ if nanos == 0 => "0s".to_owned(),
        Some((name, unit)) => format!("{}{name}", nanos / unit),
        None => format!("{nanos}ns"),
    }
}

/// A number of bytes: `1200`, `256KiB`, `1 MB`.
pub fn size(range: RangeInclusive<usize>) -> impl Fn(&str) -> Parsed<usize> + Clone {
    move |text| {
        let text = text.replace('_', "");
        // `1.200` is 1200 in half the world and no number of bytes in the rest.
        let is_fraction = text.contains('.') && matches!(quantity(&text), Some((_, "" | "B")));
        match text.trim_end_matches("bytes").trim_end().parse::<bytesize::ByteSize>() {
            Ok(size) if !is_fraction => {
                let bytes = usize::try_from(size.as_u64()).unwrap_or(usize::MAX);
                within(bytes, &range, |&limit| show_size(limit))
            }
            _ => Err("write a number of bytes such as `1200`, `256KiB` or `4MiB`".to_owned()),
        }
    }
}

/// The record bytes of a frame. The path MTU has the last word.
pub fn frame_size(text: &str) -> Parsed<usize> {
    size(Policy::MIN_SIZE..=64 << 10)(text)
}

/// A class's `buffer`.
pub fn buffer(text: &str) -> Parsed<usize> {
    size(64..=1 << 30)(text)
}

/// A size in the largest binary unit that keeps it exact.
pub fn show_size(bytes: usize) -> String {
    let units = [("GiB", 30), ("MiB", 20), ("KiB", 10)];
    match units.iter().find(|(_, bits)| bytes > 0 && bytes.trailing_zeros() >= *bits) {
        Some((name, bits)) => format!("{}{name}", bytes >> bits),
        None => bytes.to_string(),
    }
}

/// A link's rate in bits a second: `64kbit`, `2 Mbit/s`, `1Gbps`.
pub fn rate(text: &str) -> Parsed<u64> {
    let advice = || "write bits a second, such as `64kbit`, `2Mbit` or `1Gbit`".to_owned();
    let (value, unit) = quantity(text).ok_or_else(advice)?;
    if unit.is_empty() {
        return Err(format!("add a unit, as in `{text}kbit` or `{text}Mbit`"));
    }
    let lower = unit.to_lowercase();
    let prefix = ["bit", "bits", "bit/s", "bits/s"].iter().find_map(|end| lower.strip_suffix(end));
    // In the short forms only its case tells a bit from a byte.
    let prefix = prefix.or_else(|| ["bps", "b/s"].iter().find_map(|end| unit.strip_suffix(end)));
    let scale = match prefix.ok_or_else(advice)? {
        "" => 1.0,
        "k" | "K" => 1e3,
        "m" | "M" => 1e6,
        "g" | "G" => 1e9,
        _ => return Err(advice()),
    };
    within((value * scale).round() as u64, &(100..=1_000_000_000_000), |&limit| show_rate(limit))
}

/// A rate in the largest unit that keeps it exact.
pub fn show_rate(bits: u64) -> String {
    let units = [("G", 1_000_000_000), ("M", 1_000_000), ("k", 1000)];
    let (prefix, unit) =
        units.into_iter().find(|(_, n)| bits.is_multiple_of(*n)).unwrap_or(("", 1));
    format!("{}{prefix}bit", bits / unit)
}

/// A chance: `0.02`, `1e-3`, `2%`.
pub fn probability(range: RangeInclusive<f64>) -> impl Fn(&str) -> Parsed<f64> + Clone {
    move |text| match quantity(text) {
        Some((value, "")) => within(value, &range, |&limit| limit),
        Some((percent, "%")) => within(percent / 100.0, &range, |&limit| limit),
        _ => Err("write a probability such as `0.02` or `2%`".to_owned()),
    }
}

/// Joules: `197.2nJ`, `1.5 mJ`.
pub fn energy(text: &str) -> Parsed<f64> {
    let advice = || "write an energy from 0J to 1000J, in `J`, `mJ`, `uJ`, `nJ` or `pJ`".to_owned();
    let (value, unit) = quantity(text).ok_or_else(advice)?;
    let per_joule = match unit {
        "J" => 1.0,
        "mJ" => 1e3,
        "uJ" | "µJ" | "μJ" => 1e6,
        "nJ" => 1e9,
        "pJ" => 1e12,
        _ => return Err(advice()),
    };
    Some(value / per_joule).filter(|joules| (0.0..=1000.0).contains(joules)).ok_or_else(advice)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_time_reads_however_it_is_spaced_or_cased() {
        for text in ["50ms", "50 ms", "50MS", "0.05s", "50000us", "50000µs", "50000μs"] {
            assert_eq!(wait(text), Ok(Duration::from_millis(50)), "{text}");
        }
        assert_eq!(wait("50"), Err("add a unit, as in `50ms` or `50s`".to_owned()));
        assert!(["-5ms", "2days", "soon", "", "1,5s"].iter().all(|text| wait(text).is_err()));
    }

    #[test]
    fn a_rate_is_in_bits_and_never_mistaken_for_bytes() {
        for text in ["2Mbit", "2 Mbit/s", "2MBit", "2Mbps", "2000kbit", "2e6 bit", "0.002Gb/s"] {
            assert_eq!(rate(text), Ok(2_000_000), "{text}");
        }
        for text in ["2000000", "2MB/s", "2MBps", "2M", "-2Mbit", "0bit", "infbit"] {
            assert!(rate(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_size_is_whole_bytes() {
        let size = size(1..=1 << 30);
        for text in ["2048", "2_048", "2KiB", "2 kib", "2048 B", "2048 bytes", "2.048kB"] {
            assert_eq!(size(text), Ok(2048), "{text}");
        }
        assert!(["1.200", "1,200", "-1", "2GiB", "big"].iter().all(|text| size(text).is_err()));
    }

    proptest::proptest! {
        #[test]
        fn what_is_shown_reads_back(mantissa in 100..80_000u64, exponent in 0..7u32) {
            let n = mantissa * 10u64.pow(exponent);
            let time = Duration::from_nanos(n * 1000);
            assert_eq!(wait(&show_duration(time)), Ok(time));
            assert_eq!(rate(&show_rate(n)), Ok(n));
            let bytes = (mantissa as usize) << (2 * exponent);
            assert_eq!(size(0..=usize::MAX)(&show_size(bytes)), Ok(bytes));
        }
    }
}
