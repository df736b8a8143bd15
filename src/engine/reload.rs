//! Taking on new settings without losing links, flows or waiting packets.

use std::collections::HashMap;

use ipnet::IpNet;

use super::stats::DropReason;
use super::{Engine, Peer, PeerId, Routes, Settings, Timers};
use crate::time::Time;

impl Engine {
    /// Applies new settings. Peers are matched by public key and classes by name. The node's key
    /// and `limits.flows` stay as they were.
    pub fn reconfigure(&mut self, now: Time, settings: Settings) {
        self.shared.configure(&settings);
        let Settings { peers, classes, .. } = settings;
        let shared = &mut self.shared;
        let old_position = |name| shared.classes.iter().position(|old| old.name == name);
        let kept: Vec<_> = classes.iter().map(|class| old_position(class.name.clone())).collect();
        let stats = |old: &Option<usize>| old.map(|at| shared.class_stats[at].clone());
        shared.class_stats = kept.iter().map(|old| stats(old).unwrap_or_default()).collect();
        shared.classes = classes;
        let memory = shared.limits.memory / (peers.len() * shared.classes.len()).max(1);

        let mut old: HashMap<_, _> =
            self.peers.drain(..).map(|peer| (peer.settings.public_key, peer)).collect();
        let keys: HashMap<_, _> =
            old.iter().map(|(&key, it)| (it.settings.name.clone(), key)).collect();
        let takes_all = shared.lone_peer_takes_all;
        let everywhere = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        self.routes = Routes::default();
        self.positions.fill(None);
        for settings in peers {
            let served = self.shard.owns(&shared.local.public_key, &settings.public_key);
            for &net in if takes_all { &everywhere } else { &settings.routes[..] } {
                self.routes.add(net, served.then_some(self.peers.len()));
            }
            if served {
                let mut peer = old.remove(&settings.public_key).unwrap_or_else(|| {
                    self.positions.push(None);
                    let id = PeerId(self.positions.len() as u32 - 1);
                    let mut peer = Peer::new(shared, id, settings.clone());
                    // A peer with a new key may still have packets in its spool that have come before.
                    if let Some(namesake) = keys.get(&settings.name).and_then(|key| old.get(key)) {
                        peer.receiver.numbers.clone_from(&namesake.receiver.numbers);
                    }
                    peer
                });
                peer.configure(now, shared, settings, &kept, memory);
                self.positions[peer.id.0 as usize] = Some(self.peers.len() as u32);
                self.peers.push(peer);
            }
        }
        for mut removed in old.into_values() {
            removed.close(shared, DropReason::PeerRemoved);
            removed.link.close(&mut shared.local);
        }

        let all = 0..self.peers.len();
        self.by_key = all.clone().map(|at| (self.peers[at].settings.public_key, at)).collect();
        self.called = all.clone().filter(|&at| self.peers[at].link.dials()).collect();
        self.timers = Timers::new(self.peers.len());
        self.peers.iter_mut().for_each(|peer| peer.awake = true);
        self.awake = all.collect();
        if self.shared.spools.is_attached {
            self.attach_spools();
        }
    }
}
