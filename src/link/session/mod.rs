//! A link's keys: the session in use, those that late frames may still need, and those that a
//! caller has yet to confirm.

mod cipher;
mod gate;
mod handshake;
mod key;
mod local;

#[cfg(any(test, fuzzing))]
pub use cipher::Cipher;
pub use gate::{Admission, Gate};
pub use handshake::{Attempt, Call, Keys};
pub use key::{BadKey, PrivateKey, PublicKey};
pub use local::{Local, Offer};

use super::SECOND;
use crate::time::Time;
use crate::wire::{Index, MAC_LEN};

/// Of confirmed sessions, and again of pending ones.
const MOST: usize = 4;
/// How long after a roll-over the old keys stay, for frames that are still on their way.
const OVERLAP: u64 = 60 * SECOND;

pub struct Session {
    pub keys: Keys,
    pub since: Time,
    /// The age in nanoseconds at which to replace it.
    pub lifetime: u64,
    /// The peer called, so it is the one whose address may change.
    pub answered: bool,
    /// Frames in both directions.
    pub frames: u64,
    /// The peer's highest sequence number under these keys.
    pub highest: u64,
}

impl Session {
    pub fn new(now: Time, local: &Local, keys: Keys, answered: bool) -> Self {
        let (highest, lifetime) = (keys.theirs.sequence, local.rekey_after);
        Self { keys, since: now, lifetime, answered, frames: 0, highest }
    }

    fn index(&self) -> Index {
        self.keys.mine.index
    }
}

struct Pending {
    session: Session,
    mac: [u8; MAC_LEN],
    response: Vec<u8>,
}

/// Both lists have the newest last.
#[derive(Default)]
pub struct Sessions {
    confirmed: Vec<Session>,
    pending: Vec<Pending>,
}

impl Sessions {
    /// The session to send with.
    pub fn current(&self) -> Option<&Session> {
        self.confirmed.last()
    }

    pub fn current_mut(&mut self) -> Option<&mut Session> {
        self.confirmed.last_mut()
    }

    #[inline]
    pub fn find(&mut self, index: Index) -> Option<&mut Session> {
        let pending = self.pending.iter_mut().map(|pending| &mut pending.session);
        self.confirmed.iter_mut().rev().chain(pending).find(|session| session.index() == index)
    }

    /// What was answered to the initiation with this MAC, if it is still pending.
    pub fn response_to(&self, mac: &[u8; MAC_LEN]) -> Option<&[u8]> {
        self.pending.iter().find(|pending| pending.mac == *mac).map(|p| p.response.as_slice())
    }

    pub fn propose(
        &mut self,
        local: &mut Local,
        session: Session,
        mac: [u8; MAC_LEN],
        response: Vec<u8>,
    ) {
        if self.pending.len() == MOST {
            local.release(self.pending.remove(0).session.index());
        }
        self.pending.reserve_exact(1);
        self.pending.push(Pending { session, mac, response });
    }

    /// Takes a pending session that has just opened a frame. Older ones go, lest a late frame
    /// should bring back keys that the peer has given up.
    pub fn take_pending(&mut self, local: &mut Local, index: Index) -> Option<Session> {
        let at = self.pending.iter().position(|pending| pending.session.index() == index)?;
        self.pending.drain(..at).for_each(|older| local.release(older.session.index()));
        let session = self.pending.remove(0).session;
        self.pending.shrink_to_fit();
        Some(session)
    }

    /// Makes `session` the current one, and drops all that belong to another epoch of the peer.
    pub fn establish(&mut self, local: &mut Local, session: Session) {
        let epoch = session.keys.theirs.epoch;
        self.retain(local, |other| other.keys.theirs.epoch == epoch);
        if self.confirmed.len() == MOST {
            local.release(self.confirmed.remove(0).index());
        }
        self.confirmed.reserve_exact(1);
        self.confirmed.push(session);
    }

    /// Forgets the old keys once the peer has long been using those of `index`.
    #[inline]
    pub fn retire(&mut self, now: Time, local: &mut Local, index: Index) {
        if let [_, .., current] = &self.confirmed[..]
            && current.index() == index
            && now.nanos_since(current.since) > OVERLAP
        {
            let old = self.confirmed.len() - 1;
            self.confirmed.drain(..old).for_each(|session| local.release(session.index()));
        }
    }

    pub fn retain(&mut self, local: &mut Local, wanted: impl Fn(&Session) -> bool) {
        let mut keep = |session: &Session| {
            if !wanted(session) {
                local.release(session.index());
            }
            wanted(session)
        };
        self.confirmed.retain(&mut keep);
        self.pending.retain(|pending| keep(&pending.session));
    }
}
