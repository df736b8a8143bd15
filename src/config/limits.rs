//! The `limits` section.

use std::time::Duration;

use super::node::Node;
use super::units::{Parsed, duration, integer, size};
use super::{Problem, SocketLimits};
use crate::engine::Limits;
use crate::link::LONGEST_LIFETIME;

pub const KEYS: [&str; 13] = [
    "flows",
    "memory",
    "reassembly",
    "handshakes",
    "handshakes_per_source",
    "dictionaries",
    "model_memory",
    "model_rate",
    "repair_frames",
    "rekey_after",
    "sockets",
    "send_buffer",
    "receive_buffer",
];

pub fn read(node: Option<&Node>) -> Result<(Limits, SocketLimits), Problem> {
    let (mut engine, mut kernel) = (Limits::default(), SocketLimits::default());
    let Some(node) = node else { return Ok((engine, kernel)) };
    let map = node.map("`limits`", &KEYS)?;
    let many = integer(1..=1_000_000);
    let most_memory = usize::try_from(64u64 << 30).unwrap_or(1 << 30);

    map.set("flows", &mut engine.flows, &many)?;
    map.set("memory", &mut engine.memory, size(64 << 10..=most_memory))?;
    map.set("reassembly", &mut engine.reassembly, size(4 << 10..=1 << 30))?;
    map.set("handshakes", &mut engine.handshakes, &many)?;
    map.set("handshakes_per_source", &mut engine.handshakes_per_source, &many)?;
    map.set("dictionaries", &mut engine.dictionaries, integer(0..=64))?;
    map.set("model_memory", &mut engine.model_memory, size(0..=most_memory))?;
    map.set("model_rate", &mut engine.model_rate, or_auto(size(0..=1 << 30)))?;
    map.set("repair_frames", &mut engine.repair_frames, integer(0..=4096))?;
    let lifetimes = Duration::from_secs(1)..=LONGEST_LIFETIME;
    map.set("rekey_after", &mut engine.rekey_after, or_auto(duration(lifetimes)))?;
    map.set("sockets", &mut kernel.sockets, &many)?;
    map.set("send_buffer", &mut kernel.send_buffer, size(4 << 10..=512 << 20))?;
    map.set("receive_buffer", &mut kernel.receive_buffer, size(4 << 10..=512 << 20))?;
    Ok((engine, kernel))
}

fn or_auto<T>(parse: impl Fn(&str) -> Parsed<T>) -> impl Fn(&str) -> Parsed<Option<T>> {
    move |text| match text.eq_ignore_ascii_case("auto") {
        true => Ok(None),
        false => parse(text).map(Some).map_err(|advice| advice + ", or `auto`"),
    }
}
