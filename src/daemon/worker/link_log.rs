//! Logs when a link comes up or stalls, and when two nodes use a peer's key.

use std::time::Duration;

use crate::engine::PeerId;
use crate::engine::stats::{PeerView, Stats};
use crate::link::Duplicate;
use crate::time::Time;

/// Longer than a handshake takes, during which packets wait as well.
const STALL: Duration = Duration::from_secs(3);
/// The warning about a duplicate key is repeated this often.
const DUPLICATE_REMINDER: Duration = Duration::from_secs(600);
/// Looking at a few peers in each turn needs no timer, and costs a hub no more than a gateway.
const PEERS_PER_TURN: usize = 2;

#[derive(Default)]
pub struct LinkLog {
    peers: Vec<(PeerView, State)>,
    next: usize,
}

#[derive(Clone, Copy, Default)]
struct State {
    logged: Option<News>,
    stalled_since: Option<Time>,
    next_duplicate_warning: Time,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
enum News {
    Up,
    Stalled,
}

impl LinkLog {
    pub fn set_peers(&mut self, stats: &Stats) {
        let known = self.peers.drain(..).map(|(peer, state)| (peer.id, state));
        let known: foldhash::HashMap<_, _> = known.collect();
        let watch =
            |peer: &PeerView| (peer.clone(), known.get(&peer.id).copied().unwrap_or_default());
        self.peers = stats.peers.iter().map(watch).collect();
    }

    pub fn warn_of_duplicate(&mut self, now: Time, peer: PeerId, duplicate: Duplicate) {
        if let Some((PeerView { name, .. }, state)) =
            self.peers.iter_mut().find(|it| it.0.id == peer)
            && now >= state.next_duplicate_warning
        {
            state.next_duplicate_warning = now + DUPLICATE_REMINDER;
            let Duplicate { connected, other } = duplicate;
            tracing::warn!(
                "two nodes use the key of {name:?}: the one at {connected} has the link, and the \
                 one at {other} is refused; give each a key of its own with `sheaf keygen`"
            );
        }
    }

    pub fn check(&mut self, now: Time) {
        for _ in 0..PEERS_PER_TURN.min(self.peers.len()) {
            self.next = if self.next + 1 < self.peers.len() { self.next + 1 } else { 0 };
            let (PeerView { name, stats, .. }, state) = &mut self.peers[self.next];
            match state.update(now, stats.up.get() != 0, stats.stalled.get() != 0) {
                None => {}
                Some(News::Up) => tracing::info!("the link to {name:?} is up"),
                Some(News::Stalled) => tracing::warn!(
                    "{name:?} does not answer: check the path to it, and that each end has the \
                     other's public key"
                ),
            }
        }
    }
}

impl State {
    fn update(&mut self, now: Time, up: bool, stalled: bool) -> Option<News> {
        self.stalled_since = stalled.then(|| self.stalled_since.unwrap_or(now));
        let news = match self.stalled_since {
            Some(since) => (now >= since + STALL).then_some(News::Stalled),
            None => up.then_some(News::Up),
        }?;
        (self.logged.replace(news) != Some(news)).then_some(news)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_outage_is_logged_once_and_a_handshake_or_a_rest_not_at_all() {
        let mut state = State::default();
        // A second each: stalled, up or idle.
        let news = "ssuuiisusssssuu".chars().zip(0..).filter_map(|(link, second)| {
            let now = Time::ZERO + Duration::from_secs(second);
            Some((second, state.update(now, link == 'u', link == 's')?))
        });
        assert_eq!(news.collect::<Vec<_>>(), [(2, News::Up), (11, News::Stalled), (13, News::Up)]);
    }
}
