//! All that an engine keeps for one peer: its link, its lanes, and its flows in both directions.

mod account;
mod admit;
mod enqueue;
mod pack;
mod receive;
mod restore;
mod transmit;

use std::sync::Arc;

use rand::RngExt;

pub use enqueue::Outbound;

use super::shared::Shared;
use super::stats::{DropReason, LaneId, LaneStats, PeerStats, PeerView};
use super::{Inlet, PeerId, PeerSettings};
use crate::aggregate::{Candidates, Entry, Lane, Queue, Scheduler};
use crate::codec::{Decoder, Encoder, IncomingFlows, OutgoingFlows, Pieces};
use crate::link::{Established, Link};
use crate::packet::fragment::Reassembler;
use crate::repair::{Group, Store};
use crate::time::{Time, nanos};
use crate::wire::tag;
use admit::CachedDecision;

/// What is kept with a flow towards the peer.
pub struct Origin {
    inlet: Inlet,
    classes: Candidates,
    dscp: u8,
    /// The header bytes that a packet would have had beyond its record's body.
    headers: u8,
    tag_len: u8,
}

impl Origin {
    /// The length of the body of one of the flow's records.
    #[inline]
    fn body_len(&self, entry: &Entry) -> usize {
        tag::body_len(entry.size as usize - usize::from(self.tag_len))
    }
}

/// What belongs to a lane besides its packets.
struct LaneState {
    stats: Arc<LaneStats>,
    last_close: Option<Time>,
    /// Its compression channel: the number of compressing classes before it.
    channel: Option<u8>,
    group: Group,
}

/// What is known of the peer's present epoch, and goes when that ends.
#[derive(Default)]
struct Inbound {
    flows: IncomingFlows<CachedDecision>,
    pieces: Pieces,
    decoders: Vec<Option<Decoder>>,
    store: Store,
}

pub struct Peer {
    pub id: PeerId,
    pub settings: PeerSettings,
    pub stats: Arc<PeerStats>,
    pub link: Link,
    /// Whether the engine has it on the list of peers to serve.
    pub awake: bool,
    /// Packets have come since the link last heard of any.
    fresh_packets: bool,
    /// One of each for every class.
    lanes: Vec<Lane>,
    outlets: Vec<LaneState>,
    scheduler: Scheduler,
    flows: OutgoingFlows<Origin>,
    /// Counts the changes to `flows` and `settings`, each of which voids the rulings made so far.
    generation: u64,
    /// By channel. They outlive their lanes, because the peer's decoders do.
    encoders: Vec<Option<Encoder>>,
    /// The channels and the frames of a repair group that the peer has room for.
    accepts: (u8, u16),
    inbound: Inbound,
    fragments: Reassembler,
}

impl Peer {
    /// A peer without lanes, which [`Peer::configure`] gives it.
    pub fn new(shared: &mut Shared, id: PeerId, settings: PeerSettings) -> Self {
        Self {
            id,
            stats: Arc::default(),
            link: Link::new(&mut shared.local, id.0, settings.public_key),
            settings,
            awake: false,
            fresh_packets: false,
            lanes: Vec::new(),
            outlets: Vec::new(),
            scheduler: Scheduler::default(),
            flows: OutgoingFlows::new(shared.limits.flows, shared.local.rng.random()),
            generation: 0,
            encoders: Vec::new(),
            accepts: (0, 0),
            inbound: Inbound::default(),
            fragments: Reassembler::default(),
        }
    }

    /// `kept` has the former position of each class, and `memory` is each lane's allowance.
    pub fn configure(
        &mut self,
        now: Time,
        shared: &mut Shared,
        settings: PeerSettings,
        kept: &[Option<usize>],
        memory: usize,
    ) {
        self.link.configure(settings.mtu, settings.keepalive.map(nanos));
        self.link.set_endpoints(now, settings.endpoints.clone());
        (self.scheduler.rate, self.settings, self.generation) =
            (settings.rate, settings, self.generation + 1);
        for flow in self.flows.iter_mut() {
            flow.state.classes = Candidates::of(&shared.classes, &flow.key, flow.state.dscp);
        }

        let mut old: Vec<_> = self.lanes.drain(..).zip(self.outlets.drain(..)).map(Some).collect();
        let mut channels = 0..;
        for (class, was) in shared.classes.iter().zip(kept) {
            let (mut lane, mut outlet) =
                was.and_then(|at| old.get_mut(at)?.take()).unwrap_or_else(|| {
                    shared.lanes_made += 1;
                    let stats = Arc::new(LaneStats::new(LaneId(shared.lanes_made)));
                    let outlet = LaneState {
                        stats,
                        last_close: None,
                        channel: None,
                        group: Group::default(),
                    };
                    (Lane::new(class, memory), outlet)
                });
            lane.configure(class, memory);
            // Padding hides sizes, which compression would only shuffle.
            outlet.channel = (class.compress && !lane.pads()).then(|| channels.next()).flatten();
            if class.repair.is_none() {
                outlet.group.clear();
            }
            self.lanes.push(lane);
            self.outlets.push(outlet);
        }
        for (lane, outlet) in old.into_iter().flatten() {
            self.rehome(shared, &lane);
            account::show_queue(&outlet.stats, &Queue::EMPTY);
        }
    }

    /// Brings what the two ends keep in step into line with a new session.
    pub fn established(&mut self, now: Time, shared: &mut Shared, news: Established) {
        if news.peer_is_new {
            self.inbound = Inbound::default();
        }
        if let Some(unconfirmed) = news.forgotten {
            shared.drop_packets(DropReason::Unconfirmed, unconfirmed.into());
            self.flows.forgotten();
            self.encoders.iter_mut().flatten().for_each(Encoder::forgotten);
            self.outlets.iter_mut().for_each(|outlet| outlet.group.clear());
            // A packet whose first pieces went to the peer's former epoch starts again.
            self.lanes.iter_mut().for_each(|lane| lane.take(0, 0, None));
        }
        self.flows.restrict(news.theirs.flows.min(shared.limits.flows));
        self.accepts = (news.theirs.dictionaries, news.theirs.repair_frames);
        self.stats.accepts_compression.set((self.accepts.0 > 0).into());
        self.stats.accepts_repair.set((self.accepts.1 > 0).into());
        self.stats.handshake_at.set(now.as_nanos());
        self.stats.handshakes.add(1);
    }

    pub fn flush(&mut self, now: Time) {
        self.link.retry_soon(now);
        self.lanes.iter_mut().for_each(|lane| lane.flush(now));
        self.outlets.iter_mut().for_each(|outlet| outlet.group.close(now));
    }

    fn needs_link(&self) -> bool {
        self.lanes.iter().any(|lane| lane.pads() || !lane.queue().entries().is_empty())
    }

    /// Drops every packet and fragment that waits.
    pub fn discard(&mut self, shared: &mut Shared, reason: DropReason) {
        for class in 0..self.lanes.len() {
            while self.drop_oldest(shared, class, reason) {}
        }
        self.trim_fragments(Time::NEVER, shared);
    }

    pub fn view(&self) -> PeerView {
        PeerView {
            id: self.id,
            name: self.settings.name.clone(),
            rate: self.settings.rate,
            stats: self.stats.clone(),
            lanes: self.outlets.iter().map(|outlet| outlet.stats.clone()).collect(),
        }
    }
}
