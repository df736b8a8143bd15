//! What an engine lends to whichever peer it is serving.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::sync::Arc;

use super::spool::SpoolRequests;
use super::stats::{ClassStats, DropReason, NodeStats, Sample};
use super::{Limits, PeerId, Settings};
use crate::aggregate::Class;
use crate::codec::Scratch;
use crate::link::{Duplicate, Local, Offer};
use crate::repair::ParityEncoder;
use crate::time::Time;
use crate::wire::{Features, ModelOffer};

pub struct Shared {
    pub local: Local,
    pub limits: Limits,
    pub has_udp_port: bool,
    pub servers: Vec<SocketAddr>,
    /// The node has one peer, without `routes`, which therefore gets every packet.
    pub lone_peer_takes_all: bool,
    pub classes: Vec<Class>,
    pub class_stats: Vec<Arc<ClassStats>>,
    pub node: Arc<NodeStats>,
    pub samples: Option<rtrb::Producer<Sample>>,
    pub lanes_made: u32,
    /// When the uplink's socket last stopped pushing back.
    pub resumed: Time,
    /// The packets in all lanes.
    pub queued: u64,
    /// A lane has become half full.
    pub crowded: bool,
    /// The latest peer whose key two nodes were found to use.
    pub duplicate: Option<(PeerId, Duplicate)>,
    pub spools: SpoolRequests,
    pub ways_back_changes: u64,
    /// What each peer gets of the limits on `compress: best`.
    pub model_share: ModelOffer,
    pub codec: Scratch,
    pub parity_encoder: ParityEncoder,
    /// Room for a frame's records before coding and after decoding, for a rebuilt packet and for
    /// a fragment of that.
    pub packed: Vec<u8>,
    pub decoded: Vec<u8>,
    pub packet: Vec<u8>,
    pub fragment: Vec<u8>,
    /// Room for the ranges of a receipt.
    pub receipt_ranges: Vec<RangeInclusive<u64>>,
    /// The IP identification of the last packet made of a datagram.
    pub packet_id: u32,
}

impl Shared {
    pub fn new(settings: &Settings, seed: [u8; 32]) -> Self {
        let rekey_after = settings.limits.rekey_after;
        Self {
            local: Local::new(settings.key.clone(), offer(settings), rekey_after, seed),
            limits: settings.limits,
            has_udp_port: settings.has_udp_port,
            lone_peer_takes_all: false,
            classes: Vec::new(),
            class_stats: Vec::new(),
            node: Arc::default(),
            samples: None,
            lanes_made: 0,
            resumed: Time::ZERO,
            servers: Vec::new(),
            queued: 0,
            crowded: false,
            duplicate: None,
            spools: SpoolRequests::default(),
            ways_back_changes: 0,
            model_share: model_share(settings),
            codec: Scratch::default(),
            parity_encoder: ParityEncoder::default(),
            packed: Vec::new(),
            decoded: Vec::new(),
            packet: Vec::new(),
            fragment: Vec::new(),
            receipt_ranges: Vec::new(),
            packet_id: 0,
        }
    }

    /// Takes on all but the classes and peers of new settings.
    pub fn configure(&mut self, settings: &Settings) {
        let flows = self.limits.flows;
        self.limits = Limits { flows, ..settings.limits };
        self.local.offer = Offer { flows, ..offer(settings) };
        self.local.rekey_after = settings.limits.rekey_after;
        self.model_share = model_share(settings);
        self.has_udp_port = settings.has_udp_port;
        self.servers.clone_from(&settings.servers);
        self.lone_peer_takes_all = matches!(&settings.peers[..], [only] if only.routes.is_empty());
    }

    pub fn drop_packets(&self, reason: DropReason, count: u64) {
        self.node.dropped(reason).add(count);
    }

    /// Hands the monitor all of `count` samples or, if it is behind, none.
    #[inline]
    pub fn sample(&mut self, count: usize, samples: impl IntoIterator<Item = Sample>) {
        match self.samples.as_mut().map(|ring| ring.write_chunk_uninit(count)) {
            Some(Ok(chunk)) => _ = chunk.fill_from_iter(samples),
            Some(Err(_)) => self.node.samples_dropped.add(count as u64),
            None => {}
        }
    }
}

fn offer(settings: &Settings) -> Offer {
    let Limits { flows, dictionaries, repair_frames, .. } = settings.limits;
    let (aes, extended) = (settings.offer_aes, settings.offer_extensions);
    let features = Features {
        aes,
        arrival_times: extended,
        frees_groups: extended,
        short_headers: extended,
        short_tags: false,
        tcp_headers: extended,
        receipts: extended,
    };
    let model = if dictionaries > 0 { model_share(settings) } else { ModelOffer::default() };
    Offer { features, flows, dictionaries, repair_frames, model }
}

fn model_share(settings: &Settings) -> ModelOffer {
    let share = settings.limits.model_share(settings.peers.len(), settings.shard.count);
    if settings.offer_extensions { share } else { ModelOffer::default() }
}
