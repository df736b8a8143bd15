//! Telling a peer that has restarted from a second node with the same key.
//!
//! Both call with a new epoch while the link is up. So the response waits while the node that has
//! the link is pinged. If it answers, the caller is a duplicate and is refused. Otherwise two
//! gateways from one disk image would take the link from each other, replies included.

use std::collections::VecDeque;
use std::net::SocketAddr;
use std::time::Duration;

use super::Path;
use crate::time::Time;
use crate::wire::{Hello, Index};

/// For this long after a duplicate was seen, a caller waits until the link is down, and not only
/// for one ping, which a lossy link may drop.
const SUSPECTED_FOR: Duration = Duration::from_secs(3600);
/// For this long after a ping was answered, callers are refused without another.
const PROVED_FOR: Duration = Duration::from_secs(5);
const MOST_FORMER_EPOCHS: usize = 8;

/// Two nodes that use one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duplicate {
    /// The one that has the link.
    pub connected: SocketAddr,
    pub other: SocketAddr,
}

/// The response to a caller with a new epoch, while the connected node is being pinged.
pub struct HeldResponse {
    /// That of its pending session.
    pub index: Index,
    pub path: Path,
    /// A report on this frame, or a later one, proves that the old node is alive.
    pub first_ping: u64,
    /// When the response leaves if no such report has come.
    pub admit_at: Time,
    /// It has, but a late report can still refuse the caller.
    pub has_left: bool,
}

/// An epoch of the peer that another has replaced.
pub struct FormerEpoch {
    pub epoch: u64,
    /// One past its highest frame.
    pub next_sequence: u64,
}

#[derive(Default)]
pub struct Takeover {
    pub held: Option<HeldResponse>,
    /// The newest last.
    former_epochs: VecDeque<FormerEpoch>,
    duplicate_seen: Option<Time>,
    /// For the engine to pass on.
    pub to_announce: Option<Duplicate>,
}

impl Takeover {
    /// The response that has yet to leave.
    pub fn unanswered(&self) -> Option<&HeldResponse> {
        self.held.as_ref().filter(|held| !held.has_left)
    }

    pub fn suspects_duplicate(&self, now: Time) -> bool {
        self.duplicate_seen.is_some_and(|seen| now < seen + SUSPECTED_FOR)
    }

    pub fn refuses_at_once(&self, now: Time) -> bool {
        self.duplicate_seen.is_some_and(|seen| now < seen + PROVED_FOR)
    }

    pub fn on_duplicate(&mut self, now: Time, duplicate: Duplicate) {
        (self.duplicate_seen, self.to_announce) = (Some(now), Some(duplicate));
    }

    pub fn on_epoch_replaced(&mut self, former: FormerEpoch) {
        self.former_epochs.retain(|other| other.epoch != former.epoch);
        if self.former_epochs.len() == MOST_FORMER_EPOCHS {
            self.former_epochs.pop_front();
        }
        self.former_epochs.push_back(former);
    }

    /// A node that restarts never returns to a former epoch. So one that proves keys under such an
    /// epoch is a duplicate, even though no ping reached it.
    pub fn is_former(&self, epoch: u64) -> bool {
        self.former_epochs.iter().any(|former| former.epoch == epoch)
    }

    /// Whether an initiation is older than the last frame of a former epoch. It is then a late
    /// copy or a replay, and no sign of a second node.
    pub fn is_stale(&self, hello: &Hello) -> bool {
        let went_further = |former: &FormerEpoch| former.next_sequence > hello.sequence;
        self.former_epochs.iter().any(|former| former.epoch == hello.epoch && went_further(former))
    }
}
