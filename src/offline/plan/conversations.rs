//! Who asks and who answers, and what Sheaf's delay would mean to them.

use std::num::NonZeroUsize;
use std::time::Duration;

use foldhash::fast::FixedState;
use lru::LruCache;
use serde::Serialize;

use super::kinds::{KindId, Kinds};
use crate::offline::lanes::TimeHistogram;
use crate::packet::{FlowKey, Packet};
use crate::time::Time;
use crate::traffic::Direction;
use crate::traffic::site::{is_reply, is_surely_reply};

/// Beyond this many, the conversation that has been idle longest is forgotten.
const MOST: NonZeroUsize = NonZeroUsize::new(1 << 16).unwrap();
/// A packet from the server that comes later than this after a request is not its reply.
const LATEST_REPLY: Duration = Duration::from_secs(5);
/// Shorter than the 30 s for which many NATs remember a UDP flow.
const KEEPALIVE: Duration = Duration::from_secs(25);

pub struct Conversations {
    /// By the flow from the client to the server.
    latest: LruCache<FlowKey, Conversation, FixedState>,
    pub kinds: Kinds,
    /// One for each request that was answered.
    round_trips: TimeHistogram,
    /// From a request that was answered to the client's next.
    paces: TimeHistogram,
    packets: u64,
    /// The packets of conversations whose client is on the hub's side.
    called_from_hub: u64,
    site_sent: u64,
    site_last_spoke: Option<Time>,
    has_call_to_silent_site: bool,
}

struct Conversation {
    kind: KindId,
    /// The direction of the client's packets.
    requests_go: Direction,
    last_request: Option<Time>,
    is_answered: bool,
    /// The requests that were followed by another, and those among them that had no reply by then.
    requests: u64,
    unanswered: u64,
}

impl Conversation {
    /// Whether the client waits for each reply. Two streams that cross only seem to now and then.
    fn takes_turns(&self) -> bool {
        10 * self.unanswered <= self.requests
    }
}

/// What Sheaf does to requests and replies. Times are seconds.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct RoundTrip {
    /// The p99 delays of the two directions together.
    pub added: f64,
    /// The requests that were answered, and the median time that this took in the capture.
    pub exchanges: u64,
    pub captured: Option<f64>,
    /// The share of all packets that are in exchanges which follow each other within `added`. A
    /// client that waits for each reply could not keep that pace.
    pub outpaced: f64,
}

impl Default for Conversations {
    fn default() -> Self {
        Self {
            latest: LruCache::unbounded_with_hasher(FixedState::default()),
            kinds: Kinds::default(),
            round_trips: TimeHistogram::new(),
            paces: TimeHistogram::new(),
            packets: 0,
            called_from_hub: 0,
            site_sent: 0,
            site_last_spoke: None,
            has_call_to_silent_site: false,
        }
    }
}

impl Conversations {
    /// Returns the kind of the packet's conversation.
    pub fn add(&mut self, now: Time, direction: Direction, packet: &Packet) -> KindId {
        let (flow, reversed) = (packet.flow, packet.flow.reversed());
        // Devices often send from fixed ports, which look like a server's.
        let is_reply = if direction == Direction::ToHub { is_surely_reply } else { is_reply };
        let is_from_server =
            !self.latest.contains(&flow) && (self.latest.contains(&reversed) || is_reply(packet));
        let (key, requests_go) =
            if is_from_server { (reversed, direction.reversed()) } else { (flow, direction) };
        let conversation = self.latest.get_or_insert_mut(key, || Conversation {
            kind: self.kinds.id_of(key.protocol(), key.dst().port(), packet.dscp()),
            requests_go,
            last_request: None,
            is_answered: false,
            requests: 0,
            unanswered: 0,
        });
        let since_request = conversation.last_request.map(|asked| now.nanos_since(asked));
        match (since_request, is_from_server) {
            _ if packet.is_bare_ack() => {}
            (_, false) => {
                if let Some(pace) = since_request {
                    conversation.requests += 1;
                    conversation.unanswered += u64::from(!conversation.is_answered);
                    if conversation.is_answered && conversation.takes_turns() {
                        self.paces.record(pace);
                    }
                }
                (conversation.last_request, conversation.is_answered) = (Some(now), false);
            }
            (Some(nanos), true)
                if !conversation.is_answered && Duration::from_nanos(nanos) <= LATEST_REPLY =>
            {
                conversation.is_answered = true;
                self.round_trips.record(nanos);
            }
            _ => {}
        }
        let (kind, requests_go) = (conversation.kind, conversation.requests_go);
        if self.latest.len() > MOST.get() {
            self.latest.pop_lru();
        }
        self.kinds.count(kind, packet);
        self.note_who_calls(now, direction, requests_go);
        kind
    }

    fn note_who_calls(&mut self, now: Time, direction: Direction, requests_go: Direction) {
        self.packets += 1;
        self.site_sent += u64::from(direction == Direction::ToHub);
        self.called_from_hub += u64::from(requests_go == Direction::ToSite);
        let silence = now.since(*self.site_last_spoke.get_or_insert(now));
        match direction {
            Direction::ToHub => self.site_last_spoke = Some(now),
            Direction::ToSite => self.has_call_to_silent_site |= silence > KEEPALIVE,
        }
    }

    /// The `keepalive` without which the hub could not reach the gateway when it needs to. That is
    /// so if the site is called after a silence, is often called, or never speaks.
    pub fn keepalive(&self) -> Option<Duration> {
        let is_polled = 10 * self.called_from_hub > self.packets && self.round_trips.count() > 0;
        let is_polled = is_polled || self.site_sent == 0 && self.packets > 0;
        (is_polled || self.has_call_to_silent_site).then_some(KEEPALIVE)
    }

    pub fn round_trip(&self, added: f64) -> RoundTrip {
        let outpaced = self.paces.count_up_to((added * 1e9) as u64);
        let exchanges = self.round_trips.count();
        RoundTrip {
            added,
            exchanges,
            captured: (exchanges > 0).then(|| self.round_trips.summary().p50),
            outpaced: 2.0 * outpaced as f64 / self.packets.max(1) as f64,
        }
    }
}
