//! Telling a peer that has restarted from a second node with the same key.
//!
//! Both call with a new epoch while the link is up. So the response waits while the node that has
//! the link is pinged. If it answers, the caller is a duplicate and is refused. Otherwise two
//! gateways from one disk image would take the link from each other, replies included.

use std::net::SocketAddr;
use std::time::Duration;

use super::Path;
use crate::time::Time;
use crate::wire::Index;

/// For this long after a duplicate was seen, a caller waits until the link is down, and not only
/// for one ping, which a lossy link may drop.
const SUSPECTED_FOR: Duration = Duration::from_secs(3600);
/// For this long after a ping was answered, callers are refused without another.
const PROVED_FOR: Duration = Duration::from_secs(5);

/// Two nodes that use one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Duplicate {
    /// The one that has the link.
    pub connected: SocketAddr,
    pub other: SocketAddr,
}

/// A caller whose response is held back.
pub struct Caller {
    /// That of its pending session.
    pub index: Index,
    pub path: Path,
    /// A report on this frame, or a later one, proves that the old node is alive.
    pub first_ping: u64,
    /// When the response leaves if no such report has come.
    pub admit_at: Time,
}

#[derive(Default)]
pub struct Takeover {
    pub caller: Option<Caller>,
    /// The epoch that last lost the link.
    displaced_epoch: Option<u64>,
    duplicate_seen: Option<Time>,
    /// For the engine to pass on.
    pub news: Option<Duplicate>,
}

impl Takeover {
    pub fn suspects_duplicate(&self, now: Time) -> bool {
        self.duplicate_seen.is_some_and(|seen| now < seen + SUSPECTED_FOR)
    }

    pub fn refuses_at_once(&self, now: Time) -> bool {
        self.duplicate_seen.is_some_and(|seen| now < seen + PROVED_FOR)
    }

    pub fn on_duplicate(&mut self, now: Time, duplicate: Duplicate) {
        (self.duplicate_seen, self.news) = (Some(now), Some(duplicate));
    }

    /// Notes that the link passes from one epoch to another. A node that restarts never returns
    /// to an earlier epoch, so one that does is a duplicate, even though no ping reached it.
    pub fn is_return(&mut self, old_epoch: u64, new_epoch: u64) -> bool {
        self.displaced_epoch.replace(old_epoch) == Some(new_epoch)
    }
}
