//! Fitting a sender to the node's classes and to what the peer accepts.

use std::sync::Arc;

use super::code::Coding;
use super::{LaneState, Sender, account};
use crate::aggregate::{Compress, Lane, Queue};
use crate::engine::shared::Shared;
use crate::engine::stats::{DropReason, LaneId, LaneStats};
use crate::link::{Established, Link, PeerChange};
use crate::repair::Protector;
use crate::wire::ModelOffer;

/// What the peer's hello offered, and what follows from it.
#[derive(Clone, Copy, Default)]
pub struct Accepts {
    channels: u8,
    repair_frames: u16,
    frees_groups: bool,
    pub tcp_headers: bool,
    pub receipts: bool,
    model: ModelOffer,
    /// As in [`crate::repair::PeerStore`].
    pub store_share: usize,
    pub store_turnover: Option<usize>,
}

impl Sender {
    /// `kept` has the former position of each class, and `memory` is each lane's allowance.
    pub fn configure(&mut self, shared: &mut Shared, kept: &[Option<usize>], memory: usize) {
        self.flows.configure(&shared.classes);
        let mut old: Vec<_> = self.lanes.drain(..).zip(self.states.drain(..)).map(Some).collect();
        for (class, was) in shared.classes.iter().zip(kept) {
            let (mut lane, state) =
                was.and_then(|at| old.get_mut(at)?.take()).unwrap_or_else(|| {
                    shared.lanes_made += 1;
                    let stats = Arc::new(LaneStats::new(LaneId(shared.lanes_made)));
                    let protector = Protector::default();
                    (
                        Lane::new(class, memory),
                        LaneState {
                            stats,
                            last_close: None,
                            coding: Coding::default(),
                            protector,
                            reliable: None,
                        },
                    )
                });
            lane.configure(class, memory);
            self.lanes.push(lane);
            self.states.push(state);
        }
        self.fit_to_peer(shared);
        self.configure_reliable(shared);
        let mut removed: Vec<_> = old.into_iter().flatten().collect();
        for (lane, state) in &mut removed {
            state.reliable.iter().for_each(|kept| self.discount_awaiting(kept.awaiting()));
            state.empty_into_spool(shared, &mut self.flows, lane);
            state.reliable.iter().for_each(|kept| self.reclassify_kept(shared, kept));
        }
        for (lane, state) in removed {
            self.reclassify(shared, &lane);
            account::show_queue(&state.stats, &Queue::EMPTY);
        }
    }

    /// Brings what the two ends keep in step into line with a new session.
    pub fn on_established(
        &mut self,
        shared: &mut Shared,
        link: &mut Link,
        established: Established,
    ) {
        let Established { peer, forgotten, theirs } = established;
        if peer == PeerChange::Duplicate {
            self.discard(shared, DropReason::DuplicateKey);
        }
        if let Some(unconfirmed) = forgotten {
            self.resend_kept();
            let resent = self.resend_refused(shared) + self.frame_acks.take_discounted();
            shared.drop_packets(DropReason::Unconfirmed, unconfirmed.saturating_sub(resent).into());
            link.discount_resent(resent.saturating_sub(unconfirmed));
            self.flow_numbers.on_forgotten();
            self.tcp.on_forgotten();
            self.encoders.on_forgotten();
            self.states.iter_mut().for_each(|state| state.protector.clear());
            self.lanes.iter_mut().for_each(Lane::restart_split);
        }
        self.flow_numbers.restrict(theirs.flows.min(shared.limits.flows));
        self.accepts = Accepts {
            channels: theirs.dictionaries,
            repair_frames: theirs.repair_frames,
            frees_groups: theirs.features.frees_groups,
            tcp_headers: theirs.features.tcp_headers && shared.local.offer.features.tcp_headers,
            receipts: theirs.features.receipts && shared.local.offer.features.receipts,
            model: theirs.model,
            ..self.accepts
        };
        self.fit_to_peer(shared);
        self.stats.accepts_compression.set((theirs.dictionaries > 0).into());
        self.stats.gives_receipts.set(self.accepts.receipts.into());
        self.stats.accepts_repair.set((theirs.repair_frames > 0).into());
    }

    /// Gives each lane its compression channel and its repair, as far as the peer has room.
    fn fit_to_peer(&mut self, shared: &Shared) {
        self.encoders.model.set_terms(shared.model_share, self.accepts.model);
        let has_model = self.encoders.model.is_accepted();
        self.stats.accepts_model.set(has_model.into());
        let (mut channels, kept) = (0..self.accepts.channels, self.accepts.repair_frames);
        for ((class, lane), state) in shared.classes.iter().zip(&self.lanes).zip(&mut self.states) {
            // Padding hides sizes, which compression would only shuffle.
            let compress = if lane.pads() { Compress::Off } else { class.compress };
            state.coding.channel = compress.is_on().then(|| channels.next()).flatten();
            state.coding.uses_model = compress == Compress::Best && has_model;
            let repair = class.repair.filter(|repair| u16::from(repair.data) <= kept);
            state.protector.configure(repair.map(|it| (it, it.patience(&class.policy))));
        }
        let repairs = self.states.iter().filter_map(|state| state.protector.repair());
        let share = usize::from(kept) / repairs.clone().count().max(1);
        let all_fit = repairs.into_iter().all(|it| usize::from(it.data + it.parity) <= share);
        self.accepts.store_share = share;
        self.accepts.store_turnover =
            (!self.accepts.frees_groups || !all_fit).then_some(kept.into());
    }
}
