//! The models of bursty traffic, and of the buffers that it needs.

use rand::SeedableRng;

use super::inputs::{Inputs, Refusal, group, groups, mmpp, number, numbers, seconds, whole};
use super::{Answer, Model};
use crate::model::buffers::{Fbm, Flow, Sharing};
use crate::model::hurst::Hurst;
use crate::model::require;
use crate::traffic::generate::fractional_noise;

pub const MMPP: (&str, &str) =
    ("mmpp", "The packet rates of two states, then the rates of leaving them: r1,r2,g1,g2");
const LINK_RATE: (&str, &str) = ("link_rate", "What the link carries a second, in the flows' unit");
const OVERFLOW: (&str, &str) = ("overflow", "The chance that a queue may exceed its buffer");
const FBM_FORM: &str = "a flow's rate, its variance coefficient and its Hurst parameter";

pub const MODELS: &[Model] = &[
    Model {
        name: "buffers",
        about: "Buffers for fBm flows that share a link by weight, behind MMPP priority traffic",
        example: "--link-rate 240 --mmpp 50,30,0.2,0.8 --fbm [[40,1,0.8],[90,1,0.8]] \
                  --weights 1,2 --overflow 1e-3",
        keys: &[
            LINK_RATE,
            MMPP,
            ("fbm", "For each flow rate,a,H: what it sends in time t has variance a rate t^2H"),
            ("weights", "One for each fBm flow [default: equal]"),
            OVERFLOW,
        ],
        solve: buffers,
    },
    Model {
        name: "mmpp-buffer",
        about: "The buffer for MMPP traffic that has a link to itself, or goes first",
        example: "--link-rate 100 --mmpp 120,20,2,0.5 --overflow 1e-3",
        keys: &[LINK_RATE, MMPP, OVERFLOW],
        solve: mmpp_buffer,
    },
    Model {
        name: "fbm-buffer",
        about: "The buffer for one fBm flow that has a link to itself",
        example: "--spare 20 --fbm 180,0.5,0.7 --overflow 1e-6,1e-3",
        keys: &[
            ("spare", "The link's rate less the flow's"),
            ("fbm", "rate,a,H: what the flow sends in time t has variance a rate t^2H"),
            ("overflow", "Chances that the queue may exceed its buffer"),
        ],
        solve: fbm_buffer,
    },
    Model {
        name: "mmpp-moments",
        about: "The mean rate of an MMPP, and the variance of its count",
        example: "--mmpp 50,30,0.2,0.8 --t 2",
        keys: &[MMPP, ("t", "The time over which packets are counted")],
        solve: mmpp_moments,
    },
    Model {
        name: "hurst",
        about: "The Hurst parameter of a series, or of noise made to try the estimator",
        example: "--fgn-h 0.8 --samples 65536",
        keys: &[
            ("series", "The bytes in each of at least 256 equal bins of time"),
            ("fgn_H", "In place of --series: the Hurst parameter of fractional Gaussian noise"),
            ("samples", "How much of that noise to make"),
        ],
        solve: hurst,
    },
];

fn fbm([rate, a, hurst]: [f64; 3]) -> Fbm {
    Fbm { rate, a, hurst }
}

fn buffers(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let flows = inputs.get("fbm", |node| groups(node, FBM_FORM))?;
    let weights = inputs.optional("weights", numbers)?.unwrap_or_else(|| vec![1.0; flows.len()]);
    require(weights.len() == flows.len(), "weights", "one for each flow of `fbm`")?;
    let weighted: Vec<_> = flows.into_iter().map(fbm).map(Flow::Fbm).zip(weights).collect();
    let mmpp = inputs.optional("mmpp", mmpp)?;
    let priority = mmpp.map(|mmpp| Flow::Mmpp(mmpp, 1.0));
    let (link_rate, overflow) = (inputs.get("link_rate", number)?, inputs.get("overflow", number)?);
    let solve = |provision| {
        let priority = priority.as_slice();
        Sharing { link_rate, priority, weighted: &weighted, overflow, provision }.solve()
    };
    answer.add("buffer", solve(false)?, "best estimate for each fBm flow");
    answer.add("provision", solve(true)?, "the same, erring on the large side");
    if let Some(mmpp) = mmpp {
        answer.add("priority_buffer", mmpp.buffer(link_rate, overflow)?, "for the MMPP flow");
    }
    Ok(())
}

fn mmpp_buffer(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let (link_rate, overflow) = (inputs.get("link_rate", number)?, inputs.get("overflow", number)?);
    answer.add("buffer", inputs.get("mmpp", mmpp)?.buffer(link_rate, overflow)?, "packets");
    Ok(())
}

fn fbm_buffer(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let flow = fbm(inputs.get("fbm", |node| group(node, FBM_FORM))?);
    let (spare, overflows) = (inputs.get("spare", number)?, inputs.get("overflow", numbers)?);
    let buffers = overflows.into_iter().map(|overflow| flow.buffer(spare, overflow));
    answer.add("buffer", buffers.collect::<Result<Vec<_>, _>>()?, "for each chance of overflow");
    Ok(())
}

fn mmpp_moments(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let (mmpp, time) = (inputs.get("mmpp", mmpp)?, inputs.get("t", seconds)?);
    require((0.0..=1e15).contains(&time), "t", "0 or more (up to 1e15)")?;
    answer.add("rate", mmpp.rate(), "mean packets a second");
    answer.add("variance", mmpp.variance(time), "of the packets in time `t`");
    Ok(())
}

fn hurst(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let series = match inputs.optional("fgn_H", number)? {
        None => inputs.get("series", numbers)?,
        Some(hurst) => {
            let samples = inputs.get("samples", whole)? as usize;
            require((0.01..=0.99).contains(&hurst), "fgn_H", "from 0.01 to 0.99")?;
            require((256..=1 << 20).contains(&samples), "samples", "from 256 to 1,048,576")?;
            fractional_noise(hurst, samples, &mut rand_chacha::ChaCha8Rng::seed_from_u64(1))
        }
    };
    let rule = "at least 256 numbers that vary".to_owned();
    let estimate = Hurst::from_iter(series).estimate();
    let estimate = estimate.ok_or(Refusal::Named { name: "series", rule })?;
    answer.add("H", estimate.hurst, "from scales of 8 bins and up: 0.5 is no memory");
    if let Some(long_range) = estimate.long_range {
        answer.add("H_long", long_range, "from scales of 64 bins and up");
    }
    answer.add("trusted", estimate.trusted().is_some(), "whether both scales give it, and agree");
    Ok(())
}
