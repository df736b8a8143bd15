//! A link's states, and the changes between them.

use std::net::SocketAddr;
use std::time::Duration;

use super::path::{Exchange, Framing};
use super::reports::Reports;
use super::session::{Role, Session};
use super::takeover::FormerEpoch;
use super::{Duplicate, Link, Local, Path, ReceiveWindow, SourcePort};
use crate::time::Time;
use crate::wire::Hello;

/// How long replies are still taken from a hub that this node has left for a preferred one.
const FORMER_HUB_HEARD_FOR: Duration = Duration::from_secs(60);

/// Lanes hold their packets in every state but `Up`.
///
/// ```text
///        something needs the link          a handshake ends, or a report comes
/// Idle ◄──────────────────────────► Connecting ◄──────────────────────────────► Up ◄─► Switching
///        nothing does any more             reports stay away, the keys expire,
///                                          or the peer has lost the session
/// ```
pub enum State {
    Idle,
    /// The link calls the peer, or without an endpoint pings it where it last was.
    Connecting {
        /// The peer was heard, which is reason enough for one try even if no packet waits.
        peer_was_heard: bool,
    },
    Up {
        since: Time,
    },
    /// A preferred hub has answered. The link first waits for the present hub's last report.
    Switching(Box<Switch>),
}

pub struct Switch {
    pub session: Session,
    pub address: Path,
    pub source: SourcePort,
    pub handshake: Exchange,
    /// The frame whose report ends the wait, and when it ends without one.
    pub last_ping: u64,
    pub deadline: Time,
}

/// A hub that this node has left, whose replies may still be on their way.
pub struct FormerHub {
    pub session: Session,
    pub window: ReceiveWindow,
    pub until: Time,
}

/// What a new session means for the state that the two ends keep in step.
#[derive(Clone, Copy, Debug)]
pub struct Established {
    pub peer: PeerChange,
    /// The peer has forgotten this node. The number is of packets that it never reported on.
    pub forgotten: Option<u32>,
    pub theirs: Hello,
}

/// Whether the peer is the one of the last session. If not, what it defined before is void.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PeerChange {
    Same,
    /// It has restarted, or this is the first session.
    Restarted,
    /// This node has returned to a preferred hub, and the former one is still running.
    PreferredHub,
    /// It is another node with the same key, so what waits for the last one is not for it.
    Duplicate,
}

impl Link {
    /// Takes a session into use, and brings the link up at `address`.
    pub(super) fn establish(
        &mut self,
        now: Time,
        local: &mut Local,
        session: Session,
        address: Path,
        handshake: Exchange,
    ) -> Established {
        let (mine, theirs) = (session.keys.mine, session.keys.theirs);
        let peer = match theirs.epoch == self.peer_epoch {
            true => PeerChange::Same,
            false => self.begin_peer_epoch(now, &session, address.remote),
        };
        let is_forgotten = peer != PeerChange::Same || theirs.peer_epoch != self.epoch;
        let forgotten = is_forgotten.then(|| self.sent.restart(&mine, self.next_sequence));
        if self.path.remote() != Some(address.remote) {
            self.failback.on_endpoint_changed(now);
        }
        self.path.framing = Framing {
            has_short_headers: session.can_shorten(mine.sequence),
            tag_len: session.keys.seal.tag_len(),
        };
        self.sessions.establish(local, session);
        self.path.on_handshake(address, handshake);
        if is_forgotten {
            // No report will come for what was sent, so the link starts as if it had been down.
            self.go_down(local);
        }
        self.come_up(now, local, handshake);
        Established { peer, forgotten, theirs }
    }

    /// Forgets the peer's last epoch for that of `session`, and says what kind of change that is.
    fn begin_peer_epoch(&mut self, now: Time, session: &Session, from: SocketAddr) -> PeerChange {
        let theirs = &session.keys.theirs;
        if let (Role::Responder, Some(other)) = (session.role, self.path.remote()) {
            if self.takeover.is_former(theirs.epoch) {
                self.takeover.on_duplicate(now, Duplicate { connected: from, other });
            }
            let next_sequence = self.window.next_sequence();
            self.takeover.on_epoch_replaced(FormerEpoch { epoch: self.peer_epoch, next_sequence });
        }
        self.peer_epoch = theirs.epoch;
        (self.window, self.takeover.held) = (ReceiveWindow::after(theirs), None);
        self.reports = Reports::default();
        self.path.forget_delays();
        match self.takeover.suspects_duplicate(now) {
            true => PeerChange::Duplicate,
            false => PeerChange::Restarted,
        }
    }

    /// Ends [`State::Switching`].
    pub(super) fn finish_switch(&mut self, now: Time, local: &mut Local) -> Option<Established> {
        let State::Switching(switch) = std::mem::replace(&mut self.state, State::Idle) else {
            return None;
        };
        self.forget_former_hub(local);
        self.former_hub = self.sessions.take_current().map(|session| {
            let (window, until) = (self.window.clone(), now + FORMER_HUB_HEARD_FOR);
            Box::new(FormerHub { session, window, until })
        });
        self.path.source = switch.source;
        let established =
            self.establish(now, local, switch.session, switch.address, switch.handshake);
        Some(Established { peer: PeerChange::PreferredHub, ..established })
    }

    pub(super) fn forget_former_hub(&mut self, local: &mut Local) {
        if let Some(former) = self.former_hub.take() {
            local.release(former.session.index());
        }
    }

    pub(super) fn come_up(&mut self, now: Time, local: &mut Local, exchange: Exchange) {
        // Initiations that are still open carry an outdated `peer_epoch`.
        self.dialer.abandon(local);
        self.backoff.stop();
        self.last_heard = now;
        if self.is_down() {
            self.state = State::Up { since: now };
            self.liveness.forgive_silence();
            self.path.on_link_up(now, self.next_sequence, exchange);
        }
    }

    pub(super) fn go_down(&mut self, local: &mut Local) {
        if let State::Switching(switch) = std::mem::replace(&mut self.state, State::Idle) {
            local.release(switch.session.index());
        }
        self.backoff.stop();
        self.must_ping = false;
    }

    /// Takes the link down so that only a handshake brings it back, and no late report. A link
    /// that is switching has had its handshake.
    pub(super) fn require_handshake(&mut self) {
        if let State::Up { .. } = self.state {
            (self.state, self.must_ping) = (State::Idle, false);
            self.backoff.stop();
        }
        self.sent.forget_asks();
        self.dialer.turn_to(self.endpoint_position().unwrap_or(0));
    }
}
