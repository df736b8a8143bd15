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
pub use local::{Local, Offer, Offered};

use std::time::Duration;

use crate::time::Time;
use crate::wire::{Header, Index, MAC_LEN};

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
/// Without `rekey_after`, keys are renewed after an hour if they have carried a hundred times the
/// bytes that a renewal costs, and after a day in any case.
const USUAL_LIFETIME: Duration = Duration::from_secs(3600);
const BYTES_PER_RENEWAL: u64 = 45_000;
const QUIET_LIFETIME: Duration = Duration::from_secs(86_400);
/// Keys with short tags are erased once this many frames have failed under them. A caller starts
/// to renew them at half as many.
const MOST_FORGERIES: u32 = 1 << 20;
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
    lifetime: Option<Duration>,
    /// Frames in both directions, and their bytes.
    frames: u64,
    bytes: u64,
    /// The frames that have failed a short tag.
    forgeries: u32,
    /// The first frame that was sealed with these keys.
    first_sealed: u64,
    /// A frame that the peer's `highest` for these keys is known to have reached.
    highest_at_peer: u64,
    /// The peer's highest sequence number under these keys, and when it first used them.
    pub highest: u64,
    first_heard: Time,
}

impl Session {
    pub fn new(now: Time, local: &Local, keys: Keys, role: Role) -> Self {
        Self {
            highest: keys.theirs.sequence,
            first_sealed: u64::MAX,
            highest_at_peer: keys.mine.sequence,
            keys,
            role,
            state: if role == Role::Caller { SessionState::Unproved } else { SessionState::Active },
            created: now,
            lifetime: local.rekey_after,
            frames: 0,
            bytes: 0,
            forgeries: 0,
            first_heard: Time::NEVER,
        }
    }

    pub fn index(&self) -> Index {
        self.keys.mine.index
    }

    /// Whether the peer can tell frame `sequence` by a short header.
    #[inline]
    pub fn can_shorten(&self, sequence: u64) -> bool {
        self.keys.agreed.short_headers
            && self.keys.theirs.index.is_short()
            && sequence - self.highest_at_peer < Header::SHORT_REACH
    }

    /// The peer has reported on frame `sequence`.
    pub fn on_reported(&mut self, sequence: u64) {
        if sequence >= self.first_sealed {
            self.highest_at_peer = self.highest_at_peer.max(sequence);
        }
    }

    /// Encrypts a frame. `can_renew` says whether this node has an address at which to call the peer.
    pub fn seal(
        &mut self,
        now: Time,
        sequence: u64,
        header: Header,
        frame: &mut [u8],
        can_renew: bool,
    ) {
        header.put(&mut &mut *frame);
        self.keys.seal.seal(sequence, header.len(), frame);
        (self.frames, self.bytes) = (self.frames + 1, self.bytes + frame.len() as u64);
        self.first_sealed = self.first_sealed.min(sequence);
        if self.state == SessionState::Unproved {
            self.state = SessionState::Active;
        }
        let is_under_attack = self.forgeries >= MOST_FORGERIES / 2;
        if can_renew && (self.is_past(now, self.lifetime()) || is_under_attack) {
            self.expire_by(now + RENEWED_WITHIN);
        }
    }

    /// Decrypts a frame in place, and gives its sequence number if it is authentic.
    pub fn open(&mut self, now: Time, header: Header, frame: &mut [u8]) -> Option<u64> {
        let sequence = header.sequence_near(self.highest);
        if self.forgeries == MOST_FORGERIES {
            return None;
        } else if !self.keys.open.open(sequence, header.len(), frame) {
            self.forgeries += u32::from(self.keys.agreed.short_tags);
            if self.forgeries == MOST_FORGERIES {
                self.expire_by(now);
            }
            return None;
        }
        // Only a new highest frame counts, so that replays cannot use up the keys.
        if sequence > self.highest {
            (self.frames, self.bytes) = (self.frames + 1, self.bytes + frame.len() as u64);
            self.highest = sequence;
        }
        self.first_heard = self.first_heard.min(now);
        if self.role == Role::Responder && self.is_past(now, LONGEST_LIFETIME) {
            self.expire_by(now + 2 * RENEWED_WITHIN);
        }
        Some(sequence)
    }

    fn lifetime(&self) -> Duration {
        let has_paid = self.bytes >= BYTES_PER_RENEWAL;
        self.lifetime.unwrap_or(if has_paid { USUAL_LIFETIME } else { QUIET_LIFETIME })
    }

    fn is_past(&self, now: Time, lifetime: Duration) -> bool {
        self.frames >= MOST_FRAMES || now >= self.created + lifetime
    }

    fn expire_by(&mut self, latest: Time) {
        self.state = SessionState::RekeyDue { expiry: self.expiry().min(latest) };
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
