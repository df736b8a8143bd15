//! A node's `state_dir` in a [`Net`]: a real store in a temporary folder, on the virtual clock.

use tempfile::TempDir;

use super::*;
use crate::engine::spool::SpoolReply;
use crate::state::{Remember, Store};

pub struct Disk {
    pub folder: TempDir,
    pub store: Store,
    /// How long a reply takes.
    pub lag: Duration,
    replies: VecDeque<(Time, SpoolReply)>,
}

impl Disk {
    pub fn new(now: Time, engine: &mut Engine) -> Self {
        // In memory if it can be, since a simulated hour has thousands of syncs.
        let folder = TempDir::new_in("/dev/shm").or_else(|_| TempDir::new()).unwrap();
        Self::open(now, folder, ms(1), engine)
    }

    pub fn open(now: Time, folder: TempDir, lag: Duration, engine: &mut Engine) -> Self {
        let store = Store::open(now, &folder.path().join("state"), 1).unwrap();
        let peers = engine.identities();
        let recalled = store.recall(peers.iter().map(|(_, name, key)| (name.as_str(), key)));
        for ((peer, ..), recalled) in peers.iter().zip(recalled) {
            engine.restore_received_numbers(*peer, recalled.received);
        }
        engine.attach_spools();
        Self { folder, store, lag, replies: VecDeque::new() }
    }

    /// Does what is due between the engine and the store, and says when more will be.
    pub fn serve(&mut self, now: Time, engine: &mut Engine) -> Time {
        while let Some(request) = engine.take_spool_request() {
            self.store.handle(now, 0, request);
        }
        if self.store.deadline() <= now {
            self.store.tick(now);
        }
        let replies = std::iter::from_fn(|| self.store.take_reply());
        self.replies.extend(replies.map(|(_, reply)| (now + self.lag, reply)));
        let due = self.replies.iter().take_while(|(at, _)| *at <= now).count();
        self.replies.drain(..due).for_each(|(_, reply)| engine.on_spool_reply(now, reply));
        self.replies.front().map_or(Time::NEVER, |(at, _)| *at).min(self.store.deadline())
    }

    /// Ends as a daemon does whose engine has stopped, and gives the folder.
    pub fn close(mut self, now: Time, engine: &mut Engine) -> TempDir {
        self.replies.clear();
        self.lag = secs(1);
        self.serve(now, engine);
        for (peer, name, key) in engine.identities() {
            self.store.remember(
                now,
                &name,
                &key,
                &Remember::Received(engine.received_numbers(peer)),
            );
        }
        self.store.close(now);
        self.folder
    }

    /// The packets in the spools, and in loans that are on their way to a lane.
    pub fn spooled(&self, engine: &Engine) -> u64 {
        let lanes: Vec<_> = engine.stats().peers.into_iter().flat_map(|peer| peer.lanes).collect();
        let lent = self.replies.iter().map(|(_, reply)| match reply {
            SpoolReply::Loan { lane, loan, .. } if lanes.iter().any(|it| it.id == *lane) => {
                loan.packets.len()
            }
            _ => 0,
        });
        self.store.stats().spooled() + lent.sum::<usize>() as u64
    }
}
