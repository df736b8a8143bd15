//! An engine with an address.

use std::net::SocketAddr;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::link::{Link, Wire};
use crate::engine::{Engine, Settings};

pub struct Node {
    pub engine: Engine,
    /// What the engine was given, for a restart or a reload.
    #[cfg(test)]
    pub settings: Settings,
    /// Messages are routed by address alone, so two nodes may have the same key.
    pub address: SocketAddr,
    /// The link between this node and the hub. The hub's own is not used.
    pub wire: Wire,
    pub(super) link: Link,
}

impl Node {
    /// A node on [`Wire::GOOD`], whose engine is seeded from `rng`.
    pub fn new(settings: Settings, address: SocketAddr, rng: &mut ChaCha8Rng) -> Self {
        Self {
            #[cfg(test)]
            settings: settings.clone(),
            engine: Engine::new(settings, rng.random()),
            address,
            wire: Wire::GOOD,
            link: Link::default(),
        }
    }
}
