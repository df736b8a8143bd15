//! What all links of an engine share: the node's identity, its randomness and its session indexes.

use std::collections::HashMap;
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;

use super::{PrivateKey, PublicKey};
use crate::link::SourcePort;
use crate::wire::{Features, Index, ModelOffer};

/// What a node tells its peers that it accepts.
#[derive(Clone, Copy, Debug)]
pub struct Offer {
    pub features: Features,
    pub flows: u32,
    pub dictionaries: u8,
    pub repair_frames: u16,
    pub model: ModelOffer,
}

/// What the sender of a frame was told that it may use.
#[derive(Clone, Copy)]
pub struct Offered {
    pub channels: u8,
    pub model: ModelOffer,
}

pub struct Local {
    pub(super) key: PrivateKey,
    pub public_key: PublicKey,
    pub rng: ChaCha20Rng,
    pub offer: Offer,
    /// The age at which a session in use is replaced, if that is configured.
    pub rekey_after: Option<Duration>,
    /// Which link each index in use belongs to.
    owners: HashMap<Index, u32, foldhash::fast::FixedState>,
    last_source: SourcePort,
}

impl Local {
    pub fn new(
        key: PrivateKey,
        offer: Offer,
        rekey_after: Option<Duration>,
        seed: [u8; 32],
    ) -> Self {
        let (public_key, rng) = (key.public_key(), ChaCha20Rng::from_seed(seed));
        let (owners, last_source) = (HashMap::default(), SourcePort::FIRST);
        Self { key, public_key, rng, offer, rekey_after, owners, last_source }
    }

    pub(in crate::link) fn new_source_port(&mut self) -> SourcePort {
        self.last_source.0 += 1;
        self.last_source
    }

    #[inline]
    pub fn owner(&self, index: Index) -> Option<u32> {
        self.owners.get(&index).copied()
    }

    /// Gives `owner` an unused index, and a short one if it wants that and one is free. A link
    /// holds at most fourteen of the 65,536 that share its steering byte, so one is found at once.
    pub(in crate::link) fn claim(&mut self, steering: u8, owner: u32, wants_short: bool) -> Index {
        let start: u8 = self.rng.random();
        let short = (0..=u8::MAX).map(|step| Index([steering, start.wrapping_add(step), 0]));
        let long = std::iter::repeat_with(|| {
            Index([steering, self.rng.random(), self.rng.random_range(1..=u8::MAX)])
        });
        let mut all = short.filter(|_| wants_short).chain(long);
        let index = all.find(|index| !self.owners.contains_key(index)).expect("it never ends");
        self.owners.insert(index, owner);
        index
    }

    pub(in crate::link) fn release(&mut self, index: Index) {
        self.owners.remove(&index);
    }
}
