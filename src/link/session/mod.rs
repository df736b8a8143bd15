//! A link's keys: the session in use, those that late frames may still need, and those that a
//! caller has yet to confirm. Every key has a time at which it is erased.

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

use std::time::Duration;

use crate::time::Time;
use crate::wire::{Index, MAC_LEN};

/// The most confirmed sessions that are kept, and also the most pending ones.
const MOST_SESSIONS: usize = 4;
/// How long old keys stay once the peer uses new ones, for frames that are still on their way.
const OVERLAP: Duration = Duration::from_secs(60);
/// A response may take this long to arrive, and the frame that confirms it as long again.
pub const ANSWERED_WITHIN: Duration = Duration::from_secs(120);
const CONFIRMED_WITHIN: Duration = ANSWERED_WITHIN.saturating_mul(2);
/// Far below what either cipher can bear under one key.
const MOST_FRAMES: u64 = 1 << 26;
/// No caller keeps keys in use for longer, whatever its `rekey_after`.
pub const LONGEST_LIFETIME: Duration = Duration::from_secs(7 * 86_400);
/// How long keys stay in use while a caller renews them. The other end waits twice as long.
const RENEWED_WITHIN: Duration = Duration::from_secs(90);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Role {
    Caller,
    /// The peer called, so it is the one whose address may change.
    Responder,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum SessionState {
    /// The responder takes the keys into use only when a frame has proved them.
    Unproved,
    Active,
    /// The keys were used past their lifetime, and are erased at `expiry` unless replaced.
    RekeyDue {
        expiry: Time,
    },
}

pub struct Session {
    pub keys: Keys,
    pub role: Role,
    pub state: SessionState,
    pub created: Time,
    /// `limits.rekey_after` as it was then.
    lifetime: Duration,
    /// Frames in both directions.
    frames: u64,
    /// The peer's highest sequence number under these keys, and when it first used them.
    pub highest: u64,
    first_heard: Time,
}

impl Session {
    pub fn new(now: Time, local: &Local, keys: Keys, role: Role) -> Self {
        Self {
            highest: keys.theirs.sequence,
            keys,
            role,
            state: if role == Role::Caller { SessionState::Unproved } else { SessionState::Active },
            created: now,
            lifetime: local.rekey_after,
            frames: 0,
            first_heard: Time::NEVER,
        }
    }

    pub fn index(&self) -> Index {
        self.keys.mine.index
    }

    /// `can_renew` says whether this node has an address at which to call the peer.
    pub fn on_sealed(&mut self, now: Time, can_renew: bool) {
        self.frames += 1;
        if self.state == SessionState::Unproved {
            self.state = SessionState::Active;
        }
        if can_renew {
            self.check_lifetime(now, self.lifetime, RENEWED_WITHIN);
        }
    }

    pub fn on_opened(&mut self, now: Time, sequence: u64) {
        // Only a new highest frame counts, so that replays cannot use up the keys.
        self.frames += u64::from(sequence > self.highest);
        self.highest = self.highest.max(sequence);
        self.first_heard = self.first_heard.min(now);
        if self.role == Role::Responder {
            self.check_lifetime(now, LONGEST_LIFETIME, 2 * RENEWED_WITHIN);
        }
    }

    fn check_lifetime(&mut self, now: Time, lifetime: Duration, grace: Duration) {
        let is_due = self.frames >= MOST_FRAMES || now >= self.created + lifetime;
        if is_due && self.state == SessionState::Active {
            self.state = SessionState::RekeyDue { expiry: now + grace };
        }
    }

    fn expiry(&self) -> Time {
        match self.state {
            SessionState::RekeyDue { expiry } => expiry,
            SessionState::Unproved | SessionState::Active => Time::NEVER,
        }
    }
}

/// A session that was offered in a response. The initiation may have been a replay.
pub struct Pending {
    pub session: Session,
    /// That of the initiation, by which a repeat is known.
    pub mac: [u8; MAC_LEN],
    pub response: Vec<u8>,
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

    pub fn pending(&mut self) -> impl Iterator<Item = &mut Pending> {
        self.pending.iter_mut()
    }

    pub fn propose(&mut self, local: &mut Local, pending: Pending) {
        if self.pending.len() == MOST_SESSIONS {
            local.release(self.pending.remove(0).session.index());
        }
        self.pending.reserve_exact(1);
        self.pending.push(pending);
    }

    /// Takes a pending session that has just opened a frame. Older ones go, lest a late frame
    /// should bring back keys that the peer has given up.
    pub fn take_pending(&mut self, local: &mut Local, index: Index) -> Option<Pending> {
        let at = self.pending.iter().position(|pending| pending.session.index() == index)?;
        self.pending.drain(..at).for_each(|older| local.release(older.session.index()));
        let proved = self.pending.remove(0);
        self.pending.shrink_to_fit();
        Some(proved)
    }

    /// Takes out the session in use, whose index stays claimed.
    pub fn take_current(&mut self) -> Option<Session> {
        self.confirmed.pop()
    }

    /// Makes `session` the current one, and drops all that belong to another epoch of the peer.
    pub fn establish(&mut self, local: &mut Local, session: Session) {
        let epoch = session.keys.theirs.epoch;
        self.retain(local, |other| other.keys.theirs.epoch == epoch);
        if self.confirmed.len() == MOST_SESSIONS {
            local.release(self.confirmed.remove(0).index());
        }
        self.confirmed.reserve_exact(1);
        self.confirmed.push(session);
    }

    /// When [`Sessions::expire`] next has keys to erase.
    #[inline]
    pub fn deadline(&self) -> Time {
        let pending = self.pending.first().map(|first| first.session.created + CONFIRMED_WITHIN);
        let confirmed = match &self.confirmed[..] {
            [] => Time::NEVER,
            [only] => only.expiry(),
            [.., current] => current.expiry().min(current.first_heard + OVERLAP),
        };
        confirmed.min(pending.unwrap_or(Time::NEVER))
    }

    #[inline]
    pub fn expire(&mut self, now: Time, local: &mut Local) {
        if now < self.deadline() {
            return;
        }
        let old = self.pending.partition_point(|it| now >= it.session.created + CONFIRMED_WITHIN);
        self.pending.drain(..old).for_each(|pending| local.release(pending.session.index()));
        let old = match self.current() {
            Some(current) if now >= current.expiry() => self.confirmed.len(),
            Some(current) if now >= current.first_heard + OVERLAP => self.confirmed.len() - 1,
            _ => 0,
        };
        self.confirmed.drain(..old).for_each(|session| local.release(session.index()));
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
