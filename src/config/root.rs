//! The top level of a file, and the checks that span its sections.

use std::net::SocketAddr;
use std::time::Duration;

use super::advice::Review;
use super::class::Written;
use super::key::KeySource;
use super::node::{Map, Node, Value, one_of};
use super::peer::Peer;
use super::state_dir::{self, StateSource};
use super::{
    Config, ModelSettings, Placed, PortKind, Problem, address, check_slot_size, class, key, limits,
    peer, port, server, units,
};
use crate::engine::Settings;

pub const KEYS: [&str; 12] = [
    "key_file",
    "listen",
    "admin",
    "peers",
    "ports",
    "servers",
    "classes",
    "model",
    "workers",
    "cipher",
    "limits",
    "state_dir",
];
pub const MODEL_KEYS: [&str; 4] =
    ["window", "energy_per_packet", "energy_per_byte", "overflow_probability"];

pub fn read(root: &Node, keys: KeySource, state: StateSource) -> Result<Config, Problem> {
    if matches!(root.value, Value::Empty) {
        let remedy = "`sheaf init DIR` writes a gateway and a hub to start from";
        return Err(root.place.at(0, 0).problem("the configuration is empty", remedy));
    }
    let map = root.map("the configuration", &KEYS)?;
    let mut warnings = Vec::new();
    let key = key::read(&map, keys, &mut warnings)?;
    let listen = map.node("listen").map(|node| node.placed(address::own)).transpose()?;
    let admin = admin(&map)?;
    let peers = peer::read_all(map.items("peers"), &key)?;
    let ports = port::read_all(map.items("ports"), &peers, listen.as_ref())?;
    let servers = server::read_all(map.node("servers"))?;
    let classes = class::read_all(map.items("classes"))?;
    check_slots(&classes, &peers)?;
    let state_dir = state_dir::read(&map, state, &classes)?;
    let model = map.node("model").map(model).transpose()?.unwrap_or_default();
    let workers = map.get("workers", units::integer(1..=Config::MAX_WORKERS))?.unwrap_or(1);
    let may_use_aes =
        map.get("cipher", |text| one_of(text, &[("auto", true), ("chacha20", false)]))?;
    let (engine_limits, limits) = limits::read(map.node("limits"))?;

    let review = Review {
        root: &map,
        peers: &peers,
        ports: &ports,
        servers: &servers,
        classes: &classes,
        limits: engine_limits,
        workers,
    };
    warnings.extend(review.warnings());
    warnings.sort_by_key(Problem::line);

    let (peers, endpoints) = peers.into_iter().map(|peer| (peer.settings, peer.endpoints)).unzip();
    let settings = Settings {
        classes: class::complete(classes),
        limits: engine_limits,
        offer_extensions: true,
        offer_aes: may_use_aes.unwrap_or(true) && has_aes_instructions(),
        has_udp_port: ports.iter().any(|port| matches!(port.kind, PortKind::Udp { .. })),
        servers: servers.iter().map(|server| server.address.value).collect(),
        ..Settings::new(key, peers)
    };
    Ok(Config {
        settings,
        endpoints,
        listen,
        admin,
        ports,
        servers,
        state_dir,
        model,
        workers,
        limits,
        warnings,
    })
}

fn admin(root: &Map) -> Result<Option<Placed<SocketAddr>>, Problem> {
    let address = root.get("admin", |text| match text.to_lowercase().as_str() {
        "off" | "false" | "none" => Ok(None),
        _ => address::own(text).map(Some).map_err(|advice| advice + ", or `off`"),
    })?;
    let address = address.unwrap_or(Some(Config::DEFAULT_ADMIN));
    let place = root.node("admin").map_or_else(|| root.place.at(0, 0), |node| node.place.clone());
    Ok(address.map(|value| Placed { value, place }))
}

fn model(node: &Node) -> Result<ModelSettings, Problem> {
    let map = node.map("`model`", &MODEL_KEYS)?;
    let mut model = ModelSettings::default();
    map.set("window", &mut model.window, units::duration(Duration::from_millis(100)..=units::DAY))?;
    map.set("energy_per_packet", &mut model.energy_per_packet, units::energy)?;
    map.set("energy_per_byte", &mut model.energy_per_byte, units::energy)?;
    let chances = units::probability(1e-12..=0.5);
    map.set("overflow_probability", &mut model.overflow_probability, chances)?;
    Ok(model)
}

/// Every class has a lane to every peer, so a slot must fit the frames of each.
fn check_slots(classes: &[Written], peers: &[Peer]) -> Result<(), Problem> {
    for Written { class, map } in classes {
        for peer in peers {
            if let Err((cause, remedy)) =
                check_slot_size(&class.policy, peer.settings.mtu, peer.is_ipv6_only())
            {
                let cause = format!("to the peer `{}`, {cause}", peer.settings.name);
                return Err(map.place_within("policy", "size").problem(cause, remedy));
            }
        }
    }
    Ok(())
}

/// Whether AES-GCM runs in hardware here, which takes carry-less multiplication as well.
pub fn has_aes_instructions() -> bool {
    #[cfg(any(target_arch = "x86", target_arch = "x86_64"))]
    return is_x86_feature_detected!("aes") && is_x86_feature_detected!("pclmulqdq");
    #[cfg(target_arch = "aarch64")]
    return std::arch::is_aarch64_feature_detected!("aes")
        && std::arch::is_aarch64_feature_detected!("pmull");
    #[cfg(not(any(target_arch = "x86", target_arch = "x86_64", target_arch = "aarch64")))]
    false
}
