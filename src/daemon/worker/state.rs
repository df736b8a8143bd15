//! A worker's dealings with `state_dir`: passing on the engine's requests, and having the ways
//! back to devices saved.

use std::collections::HashMap;
use std::time::Duration;

use super::{Assignment, Share};
use crate::engine::{Engine, Inlet, WayBack};
use crate::port::{LocalAddress, LocalAddresses};
use crate::state::{Client, Recalled, Remember, StoredWayBack};
use crate::time::Time;

/// Each save doubles the pause before the next, so that devices which keep changing their ports
/// do not wear out the flash.
const SHORTEST_PAUSE: Duration = Duration::from_secs(1);
const LONGEST_PAUSE: Duration = Duration::from_secs(3600);

/// What a worker starts with.
pub struct StateKit {
    pub client: Client,
    /// By the peer's name.
    pub recalled: Vec<(String, Recalled)>,
}

pub struct State {
    client: Client,
    /// They are restored once the ports are known.
    recalled: Vec<(String, Vec<StoredWayBack>)>,
    /// The label of each port that there has been, by its number.
    ports: HashMap<u16, String>,
    /// [`Engine::ways_back_changes`] at the last save.
    saved_changes: u64,
    saved_at: Option<Time>,
    pause: Duration,
    save_at: Option<Time>,
}

impl State {
    pub fn new(StateKit { client, recalled }: StateKit, engine: &mut Engine) -> Self {
        engine.attach_spools();
        let mut ways = Vec::new();
        for (name, Recalled { ways_back, received }) in recalled {
            let Some(peer) = engine.peer(&name) else { continue };
            engine.restore_received_numbers(peer, received);
            ways.push((name, ways_back));
        }
        let (ports, saved_changes, saved_at, save_at) = Default::default();
        Self {
            client,
            recalled: ways,
            ports,
            saved_changes,
            saved_at,
            pause: SHORTEST_PAUSE,
            save_at,
        }
    }

    pub fn set_ports(
        &mut self,
        ports: &[Assignment],
        engine: &mut Engine,
        locals: &mut LocalAddresses,
    ) {
        self.ports.extend(ports.iter().map(|port| (port.number, port.label.clone())));
        let mut restore = |StoredWayBack { flow, port, local, scope }| {
            let Assignment { number, share, .. } = ports.iter().find(|it| it.label == port)?;
            let inlet = match share {
                Share::Udp { .. } => {
                    let local = locals.number_of(LocalAddress { address: local, scope });
                    Inlet::Udp { port: *number, local }
                }
                Share::Capture { .. } | Share::Tun(_) => Inlet::Ip { port: *number },
            };
            Some(WayBack { flow, inlet })
        };
        for (name, ways) in self.recalled.drain(..) {
            if let Some(peer) = engine.peer(&name) {
                engine.restore_ways_back(peer, ways.into_iter().filter_map(&mut restore).collect());
            }
        }
    }

    /// When [`State::follow`] has something to do, even if the engine has not.
    pub fn deadline(&self) -> Option<Time> {
        self.save_at
    }

    /// Passes on what the engine has for the disk.
    pub fn follow(&mut self, now: Time, engine: &mut Engine, locals: &LocalAddresses) {
        while let Some(request) = engine.take_spool_request() {
            self.client.request(request);
        }
        if self.save_at.is_none() && engine.ways_back_changes() != self.saved_changes {
            let due = self.saved_at.map_or(now, |at| at + self.pause);
            if due + self.pause < now {
                self.pause = SHORTEST_PAUSE;
            }
            self.save_at = Some(due.max(now + SHORTEST_PAUSE));
        }
        if self.save_at.take_if(|at| *at <= now).is_some() {
            self.save_ways_back(engine, locals);
            (self.saved_at, self.pause) = (Some(now), LONGEST_PAUSE.min(2 * self.pause));
        }
    }

    fn save_ways_back(&mut self, engine: &mut Engine, locals: &LocalAddresses) {
        self.saved_changes = engine.ways_back_changes();
        let store = |WayBack { flow, inlet }| {
            let (port, LocalAddress { address, scope }) = match inlet {
                Inlet::Udp { port, local } => (port, locals.address_of(local)),
                Inlet::Ip { port } => (port, LocalAddress::default()),
                Inlet::Socket => return None,
            };
            Some(StoredWayBack {
                flow,
                port: self.ports.get(&port)?.clone(),
                local: address,
                scope,
            })
        };
        for (peer, name, key) in engine.identities() {
            if let Some(ways) = engine.take_ways_back(peer) {
                let ways = ways.into_iter().filter_map(store).collect();
                self.client.remember(name, key, Remember::WaysBack(ways));
            }
        }
    }

    /// Has everything saved that the next run can use.
    pub fn finish(mut self, now: Time, engine: &mut Engine, locals: &LocalAddresses) {
        self.save_at = Some(now);
        self.follow(now, engine, locals);
        for (peer, name, key) in engine.identities() {
            let received = engine.received_numbers(peer);
            if !received.is_empty() {
                self.client.remember(name, key, Remember::Received(received));
            }
        }
    }
}
