//! The models of how frames fill, and of what that saves.

use std::time::Duration;

use rand::SeedableRng;
use rand::distr::Distribution as _;
use rand::distr::weighted::WeightedIndex;

use super::inputs::{Inputs, Refusal, gaps, mmpp_rates, number, numbers, seconds, sizes, whole};
use super::{Answer, Model};
use crate::config::ModelSettings;
use crate::model::diffusion::{Diffusion, FillTime, Motion};
use crate::model::mmpp::Mmpp;
use crate::model::overhead::{Costs, Energy, Overhead};
use crate::model::renewal::Renewal;
use crate::model::replay::Replay;
use crate::model::{Distribution, FrameRule, Frames, require};
use crate::traffic::generate::{Load, Pattern};

pub const SIZES: (&str, &str) =
    ("sizes", "Record bytes: one size, or sizes with probabilities, as in 20:0.6,50:0.4");
const MAX_WAIT: (&str, &str) = ("max_wait", "A frame closes this long after its first packet");
const MAX_SIZE: (&str, &str) = ("max_size", "The record bytes that a frame can hold");
const MAX_PACKETS: (&str, &str) = ("max_packets", "A frame closes with this many packets");
const RATE: (&str, &str) = ("rate", "Packets a second");

pub const MODELS: &[Model] = &[
    Model {
        name: "renewal",
        about: "Frames and waits under mt, ms and mtms, for independent gaps and sizes",
        example: "--rate 1000 --sizes 20:0.6,120:0.4 --max-wait 20ms --max-size 1200",
        keys: &[
            ("rate", "Packets a second, in place of --gaps"),
            ("gap_scv", "With --rate: 0 is regular, 1 Poisson (the default), more is bursty"),
            ("gaps", "Times between packets: 1ms:0.9,20ms:0.1 or {gamma_mean: 1ms, gamma_scv: 4}"),
            SIZES,
            MAX_WAIT,
            MAX_SIZE,
            MAX_PACKETS,
        ],
        solve: renewal,
    },
    Model {
        name: "replay",
        about: "The same for given arrivals, or for two million drawn from an MMPP",
        example: "--times 0,1,2,3,20 --packet-sizes 60,30,50,10,10 --max-wait 5 --max-size 100",
        keys: &[
            ("times", "Each packet's arrival, in seconds"),
            ("packet_sizes", "Each packet's record bytes"),
            super::buffers::MMPP,
            SIZES,
            MAX_WAIT,
            MAX_SIZE,
            MAX_PACKETS,
        ],
        solve: replay,
    },
    Model {
        name: "diffusion",
        about: "The same from means and variances alone: rough below 20 packets a frame",
        example: "--rate 1000 --gap-var 1e-6 --size-mean 60 --size-var 2400 --max-size 1200",
        keys: &[
            RATE,
            ("gap_var", "The variance of the time between packets: 1 / rate² for Poisson"),
            ("size_mean", "The mean record bytes of a packet"),
            ("size_var", "Their variance"),
            MAX_WAIT,
            MAX_SIZE,
        ],
        solve: diffusion,
    },
    Model {
        name: "fill-time",
        about: "How long a diffusion takes to fill a frame, and whether the timer comes first",
        example: "--beta 60000 --alpha 6e6 --max-size 1200 --max-wait 20ms",
        keys: &[
            ("beta", "The mean of the bytes that arrive in a second"),
            ("alpha", "Their variance"),
            MAX_SIZE,
            MAX_WAIT,
        ],
        solve: fill_time,
    },
    Model {
        name: "overhead",
        about: "Header bytes and energy for each payload, alone and in a shared frame",
        example: "--packets 20 --payload 32 --frame-header 52 --packet-header 2",
        keys: &[
            ("packets", "Packets in the mean frame"),
            ("payload", "Bytes in the mean payload"),
            ("frame_header", "The header bytes of a frame, and of a packet that travels alone"),
            ("packet_header", "The header bytes of a packet inside a frame"),
            ("packet_energy", "Nanojoules for each packet on the link [default: 197.2]"),
            ("byte_energy", "Nanojoules for each byte on the link [default: 3.4]"),
        ],
        solve: overhead,
    },
];

fn rule(inputs: &Inputs) -> Result<FrameRule, Refusal> {
    Ok(FrameRule {
        max_wait: inputs.optional("max_wait", seconds)?,
        max_size: inputs.optional("max_size", whole)?,
        max_packets: inputs.optional("max_packets", whole)?,
    })
}

fn describe(frames: &Frames, answer: &mut Answer) {
    answer.add("packets", frames.packets, "packets in the mean frame");
    answer.add("bytes", frames.bytes, "record bytes in the mean frame");
    answer.add("p_timer", frames.p_timer, "share of frames closed by max_wait");
    answer.add("p_size", frames.p_size, "share closed by max_size");
    answer.add("p_count", frames.p_count, "share closed by max_packets");
    answer.add("frame_gap", frames.frame_gap, "mean seconds between frames");
    answer.add("frame_gap_sd", frames.frame_gap_sd, "their standard deviation");
    answer.add("wait", frames.wait, "mean seconds from a packet's arrival until its frame closes");
    if !frames.waits.is_empty() {
        answer.add("wait_p50", frames.waits.quantile(0.5), "their median");
        answer.add("wait_p99", frames.waits.quantile(0.99), "their 99th percentile");
    }
    answer.curve("wait_cdf", &frames.waits);
    answer.curve("bytes_cdf", &frames.frame_sizes);
    answer.curve("frame_gap_cdf", &frames.frame_gaps);
}

fn renewal(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let scv = inputs.optional("gap_scv", number)?;
    let gaps = &match inputs.optional("gaps", gaps)? {
        Some(gaps) => {
            let alone = inputs.optional("rate", number)?.or(scv).is_none();
            require(alone, "gaps", "given in place of `rate` and `gap_scv`, not beside them")?;
            gaps
        }
        None => {
            let (rate, scv) = (inputs.get("rate", number)?, scv.unwrap_or(1.0));
            require((1e-12..=1e12).contains(&rate), "rate", "above 0 (from 1e-12 to 1e12)")?;
            require((0.0..=1000.0).contains(&scv), "gap_scv", "from 0 to 1000")?;
            Distribution::gamma(1.0 / rate, scv)?
        }
    };
    let sizes = &inputs.get("sizes", sizes)?;
    describe(&Renewal { gaps, sizes, rule: rule(inputs)? }.solve()?, answer);
    Ok(())
}

fn replay(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let (name, (times, sizes)) = match inputs.optional("mmpp", mmpp_rates)? {
        Some(rates) => {
            require(inputs.optional("times", numbers)?.is_none(), "times", "left out with `mmpp`")?;
            ("sizes", draw(rates, &inputs.get("sizes", sizes)?)?)
        }
        None => {
            ("packet_sizes", (inputs.get("times", numbers)?, inputs.get("packet_sizes", numbers)?))
        }
    };
    require(sizes.len() == times.len(), name, "as many as `times`")?;
    let whole = sizes.iter().all(|&size| f64::from(size as u32) == size);
    require(whole, name, "whole numbers of bytes")?;
    let packets: Vec<_> = times.into_iter().zip(sizes.iter().map(|&size| size as u32)).collect();
    describe(&Replay { packets: &packets, rule: rule(inputs)? }.solve()?, answer);
    Ok(())
}

/// The times and sizes of a fixed sample of the process.
fn draw(rates: [f64; 4], sizes: &Distribution) -> Result<(Vec<f64>, Vec<f64>), Refusal> {
    const PACKETS: usize = 2_000_000;
    let [r1, r2, g1, g2] = rates;
    let rate = Mmpp::new([r1, r2], [g1, g2])?.rate();
    require(g1.min(g2) <= 10.0 * rate, "mmpp", "given states that last a tenth of a gap or more")?;
    let [busy, calm] = [g1, g2].map(|leaving| Duration::from_secs_f64(1.0 / leaving));
    let pattern = Pattern::Mmpp { ratio: (r1 / r2).clamp(1e-6, 1e6), busy, calm };
    let arrivals = Load::new(pattern, rate).arrivals().map_err(|error| Refusal::Named {
        name: "mmpp",
        rule: format!("one that `sheaf generate` can play: {error}"),
    })?;
    let times = arrivals.take(PACKETS).map(|arrival| arrival.time.as_nanos() as f64 * 1e-9);
    let (values, probs): (Vec<f64>, Vec<f64>) = sizes.points().unzip();
    let choice = WeightedIndex::new(probs).expect("a checked distribution has weight");
    let choices = choice.sample_iter(rand_chacha::ChaCha8Rng::seed_from_u64(2));
    Ok((times.collect(), choices.take(PACKETS).map(|choice| values[choice]).collect()))
}

fn diffusion(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let diffusion = Diffusion {
        rate: inputs.get("rate", number)?,
        gap_var: inputs.get("gap_var", number)?,
        size_mean: inputs.get("size_mean", number)?,
        size_var: inputs.get("size_var", number)?,
    };
    let (Motion { beta, alpha }, rule) = (diffusion.motion()?, rule(inputs)?);
    answer.add("beta", beta, "mean of the bytes that arrive in a second");
    answer.add("alpha", alpha, "their variance");
    if rule != FrameRule::default() {
        describe(&diffusion.solve(rule)?, answer);
    }
    Ok(())
}

fn fill_time(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let motion = Motion { beta: inputs.get("beta", number)?, alpha: inputs.get("alpha", number)? };
    let fill = FillTime::new(motion, inputs.get("max_size", number)?)?;
    answer.add("fill_time", fill.mean(), "mean seconds to fill a frame");
    answer.add("fill_time_sd", fill.deviation(), "their standard deviation");
    answer.add("fill_time_p50", fill.quantile(0.5), "their median");
    answer.add("fill_time_p99", fill.quantile(0.99), "their 99th percentile");
    if let Some(max_wait) = inputs.optional("max_wait", seconds)? {
        answer.add("p_timer", fill.p_timer(max_wait)?, "share of frames closed by max_wait");
    }
    Ok(())
}

fn overhead(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let usual = ModelSettings::default();
    let nanojoules =
        |key, joules: f64| Ok::<_, Refusal>(inputs.optional(key, number)?.unwrap_or(joules * 1e9));
    let overhead = Overhead {
        packets: inputs.get("packets", number)?,
        payload: inputs.get("payload", number)?,
        frame_header: inputs.get("frame_header", number)?,
        packet_header: inputs.get("packet_header", number)?,
        energy: Energy {
            per_packet: nanojoules("packet_energy", usual.energy_per_packet)?,
            per_byte: nanojoules("byte_energy", usual.energy_per_byte)?,
        },
    };
    let Costs { plain, packed } = overhead.solve()?;
    answer.add("overhead_plain", plain.overhead, "share of the bytes that is headers, alone");
    answer.add("overhead_packed", packed.overhead, "the same in shared frames");
    answer.add("energy_plain", plain.energy, "nanojoules a payload and hop, alone");
    answer.add("energy_packed", packed.energy, "the same in shared frames");
    Ok(())
}
