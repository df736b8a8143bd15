//! An engine with an address.

use std::net::SocketAddr;

use rand::RngExt;
use rand_chacha::ChaCha8Rng;

use super::link::{LinkState, Wire};
use crate::engine::{Engine, Settings};
use crate::link::SourcePort;

/// The ports of a node that may change its port.
const PORTS: u16 = 64;

pub struct Node {
    pub engine: Engine,
    /// What the engine was given, for a restart or a reload.
    #[cfg(test)]
    pub settings: Settings,
    /// Messages are routed by address alone, so two nodes may have the same key.
    pub address: SocketAddr,
    /// Whether it also has the next ports up, as a node without `listen` can get more.
    pub may_change_port: bool,
    /// The link between this node and the hub. The hub's own is not used.
    pub wire: Wire,
    pub(super) link: LinkState,
}

impl Node {
    /// A node on [`Wire::GOOD`], whose engine is seeded from `rng`.
    pub fn new(settings: Settings, address: SocketAddr, rng: &mut ChaCha8Rng) -> Self {
        Self {
            #[cfg(test)]
            settings: settings.clone(),
            engine: Engine::new(settings, rng.random()),
            address,
            may_change_port: false,
            wire: Wire::GOOD,
            link: LinkState::default(),
        }
    }

    /// The address that its engine means by `port`.
    pub fn source(&self, port: SourcePort) -> SocketAddr {
        let offset = if self.may_change_port { port.0 as u16 % PORTS } else { 0 };
        SocketAddr::new(self.address.ip(), self.address.port().wrapping_add(offset))
    }

    pub(super) fn has(&self, address: SocketAddr) -> bool {
        let ports = if self.may_change_port { PORTS } else { 1 };
        address.ip() == self.address.ip()
            && address.port().wrapping_sub(self.address.port()) < ports
    }
}
