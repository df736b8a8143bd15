//! The models of queues in front of slots and links.

use super::frames::SIZES;
use super::inputs::{Inputs, Refusal, full_only, number, seconds, sizes, whole};
use super::{Answer, Model};
use crate::model::bulk::{BatchSize, Batches, Bulk};
use crate::model::periodic::{Md1, Ndd1, poisson_threshold};
use crate::model::slot::{Ring, SlotChain, Slots};

const PACKETS_PER_SLOT: (&str, &str) = ("packets_per_slot", "The mean of a slot's arrivals");
const SIZE: (&str, &str) = ("size", "The record bytes that a slot holds");
const FILL: (&str, &str) = ("fill", "What a slot needs before it is used: any (default) or full");
const LOAD: (&str, &str) = ("load", "The share of the time that the server is busy");
const RATE: (&str, &str) = ("rate", "Poisson packets a second");
const CAPACITY: (&str, &str) = ("capacity", "The packets that can wait");

pub const MODELS: &[Model] = &[
    Model {
        name: "slot",
        about: "Backlog and waits under the slot policy, for Poisson traffic",
        example: "--packets-per-slot 10 --sizes 40:0.7,120:0.3 --size 1200 --availability 0.75",
        keys: &[
            PACKETS_PER_SLOT,
            SIZES,
            SIZE,
            ("availability", "The chance that a slot is free [default: 1]"),
            FILL,
        ],
        solve: slot,
    },
    Model {
        name: "ring",
        about: "The same for equal stations that share the slots of a ring",
        example: "--stations 10 --packets-per-slot 2 --sizes 64 --size 1200 --fill full",
        keys: &[("stations", "The stations on the ring"), PACKETS_PER_SLOT, SIZES, SIZE, FILL],
        solve: ring,
    },
    Model {
        name: "md1",
        about: "Poisson traffic at a server of fixed speed (M/D/1)",
        example: "--load 0.8 --state 20",
        keys: &[LOAD, ("state", "A number of packets in the system, to give the chance of")],
        solve: md1,
    },
    Model {
        name: "ndd1",
        about: "Periodic sources at a server of fixed speed (nD/D/1)",
        example: "--sources 100 --period 125 --threshold 5",
        keys: &[
            ("sources", "The number of sources"),
            ("period", "Their period, in service times"),
            ("threshold", "A wait in service times, to give the chance of exceeding"),
        ],
        solve: ndd1,
    },
    Model {
        name: "poisson-threshold",
        about: "How many periodic sources it takes before they can be treated as Poisson",
        example: "--load 0.55 --error 0.01",
        keys: &[LOAD, ("error", "The relative error in the mean wait that will do")],
        solve: threshold,
    },
    Model {
        name: "bulk",
        about: "The count policy in front of a busy link (M/G^[K]/1/N)",
        example: "--rate 2000 --batch 10 --capacity 100 --service-mean 4ms",
        keys: &[
            RATE,
            ("batch", "The packets in a frame"),
            CAPACITY,
            ("service_mean", "The mean time to send a frame"),
            ("service_scv", "Its variance over its squared mean [default: 0]"),
        ],
        solve: bulk,
    },
    Model {
        name: "batch-size",
        about: "The batches that keep a link within a delay budget and a loss limit",
        example: "--rate 5000 --frame-time 500us --packet-time 100us --capacity 128 --budget 5ms",
        keys: &[
            RATE,
            ("frame_time", "The time to send a frame's header"),
            ("packet_time", "The time to send one packet in a frame"),
            CAPACITY,
            ("budget", "The limit on the mean time until a packet's frame has been sent"),
            ("max_loss", "The limit on the share of packets that find no room [default: 1e-6]"),
            ("max_batch", "The packets that fit in a frame"),
        ],
        solve: batch_size,
    },
];

fn describe(slots: &Slots, answer: &mut Answer) {
    answer.add("backlog", slots.backlog.mean(), "mean bytes waiting at a boundary");
    answer.add("p_n", slots.p_n.clone(), "chance that they fill 0, 1, 2, ... slots");
    answer.add("frames_per_slot", slots.frames_per_slot, "share of slots that carry a frame");
    answer.add("l_eff", slots.l_eff, "mean bytes in a free slot; with fill full, in a frame");
    answer.add("wait", slots.waits.mean(), "mean slots until a packet's last byte leaves");
    answer.add("wait_p50", slots.waits.quantile(0.5), "their median");
    answer.add("wait_p99", slots.waits.quantile(0.99), "their 99th percentile");
    answer.curve("backlog_cdf", &slots.backlog);
    answer.curve("wait_cdf", &slots.waits);
}

fn slot(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let chain = SlotChain {
        packets_per_slot: inputs.get("packets_per_slot", number)?,
        sizes: &inputs.get("sizes", sizes)?,
        size: inputs.get("size", whole)?,
        availability: inputs.optional("availability", number)?.unwrap_or(1.0),
        full_only: inputs.optional("fill", full_only)?.unwrap_or(false),
    };
    describe(&chain.solve()?, answer);
    Ok(())
}

fn ring(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let ring = Ring {
        stations: inputs.get("stations", whole)?,
        packets_per_slot: inputs.get("packets_per_slot", number)?,
        sizes: &inputs.get("sizes", sizes)?,
        size: inputs.get("size", whole)?,
        full_only: inputs.optional("fill", full_only)?.unwrap_or(false),
    };
    let chain = ring.solve()?;
    answer.add("availability", chain.availability, "chance that a slot reaches a station free");
    // The availability stands even where a station's queue is too large to work out.
    if let Ok(slots) = chain.solve() {
        describe(&slots, answer);
    }
    Ok(())
}

fn md1(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    const LISTED: usize = 20;
    let state = inputs.optional("state", whole)?;
    let queue = Md1::new(inputs.get("load", number)?)?;
    let states = queue.states(state.unwrap_or(0).max(LISTED as u64))?;
    answer.add("mean_wait", queue.mean_wait(), "service times until service starts");
    answer.add("p_n", &states[..LISTED], "chance of 0, 1, 2, ... packets in the system");
    if let Some(state) = state {
        answer.add("p_state", states[state as usize], "chance of `state` packets");
    }
    Ok(())
}

fn ndd1(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let threshold = inputs.optional("threshold", number)?;
    let queue = Ndd1::new(inputs.get("sources", whole)?, inputs.get("period", number)?)?;
    let poisson = Md1::new(queue.load())?;
    answer.add("mean_wait", queue.mean_wait(), "service times until service starts");
    answer.add("poisson_wait", poisson.mean_wait(), "the same for Poisson traffic");
    if let Some(threshold) = threshold {
        answer.add("wait_tail", queue.wait_tail(threshold)?, "chance of waiting over `threshold`");
        answer.add("work_tail", queue.work_tail(threshold)?, "chance of more work in the system");
    }
    Ok(())
}

fn threshold(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let sources = poisson_threshold(inputs.get("load", number)?, inputs.get("error", number)?)?;
    answer.add("smallest_n", sources, "fewest sources for which Poisson will do");
    Ok(())
}

fn bulk(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let bulk = Bulk {
        rate: inputs.get("rate", number)?,
        batch: inputs.get("batch", whole)? as usize,
        capacity: inputs.get("capacity", whole)? as usize,
        service_mean: inputs.get("service_mean", seconds)?,
        service_scv: inputs.optional("service_scv", number)?.unwrap_or(0.0),
    };
    let queue = bulk.solve()?;
    answer.add("load", bulk.load(), "traffic over the link's capacity; above 1 the excess is lost");
    answer.add("p_block", queue.p_block, "share of packets that find no room");
    answer.add("p_busy", queue.p_busy, "share of the time that the link is busy");
    answer.add("queue", queue.queue, "mean packets waiting");
    answer.add("wait", queue.wait, "mean seconds until a packet's frame starts");
    answer.add("delay", queue.wait + bulk.service_mean, "mean seconds until it has been sent");
    Ok(())
}

fn batch_size(inputs: &Inputs, answer: &mut Answer) -> Result<(), Refusal> {
    let link = BatchSize {
        rate: inputs.get("rate", number)?,
        frame_time: inputs.get("frame_time", seconds)?,
        packet_time: inputs.get("packet_time", seconds)?,
        capacity: inputs.get("capacity", whole)? as usize,
        budget: inputs.get("budget", seconds)?,
        max_loss: inputs.optional("max_loss", number)?.unwrap_or(1e-6),
        max_batch: inputs.optional("max_batch", whole)?.map(|packets| packets as usize),
    };
    let batches = link.solve();
    answer.add("feasible", matches!(batches, Ok(Some(_))), "whether any batch keeps the limits");
    if let Some(Batches { quickest, largest }) = batches? {
        answer.add("k_min_delay", quickest.packets, "the batch with the least delay");
        answer.add("delay_at_k_min", quickest.delay, "its mean delay in seconds");
        answer.add("k_max", largest.packets, "the largest batch, which has the least overhead");
        answer.add("delay_at_k_max", largest.delay, "its mean delay in seconds");
    }
    Ok(())
}
