//! One peer's sender, receiver and link.

use std::net::SocketAddr;
use std::sync::Arc;

use super::receiver::{Context, Receiver, Traffic};
use super::sender::{Outbound, Poll, Sender, TooManyShapes};
use super::shared::Shared;
use super::stats::{DropReason, PeerStats, PeerView, Rejection};
use super::{Delivery, Path, PeerId, PeerSettings};
use crate::codec::Proposed;
use crate::link::{Established, Link, Opened, Origin};
use crate::time::{Time, nanos};
use crate::wire::{Header, SHORT_TAG_LEN, Unknown};

/// Nothing answers the last receipt, so it is sent twice.
const LAST_RECEIPTS: u8 = 2;

pub struct Peer {
    pub id: PeerId,
    pub settings: PeerSettings,
    pub stats: Arc<PeerStats>,
    pub sender: Sender,
    pub link: Link,
    pub receiver: Receiver,
    /// Whether the engine has it on the list of peers to serve.
    pub awake: bool,
    /// The peer may have packets for devices that were known before a restart. So this node calls
    /// it, even with nothing to send.
    pub expects_packets: bool,
    /// The copies of its last receipt that a stopping node has yet to send.
    last_receipts: u8,
}

impl Peer {
    /// A peer without lanes, which [`Peer::configure`] gives it.
    pub fn new(shared: &mut Shared, id: PeerId, settings: PeerSettings) -> Self {
        let stats = Arc::<PeerStats>::default();
        Self {
            id,
            link: Link::new(&mut shared.local, id.0, settings.public_key),
            sender: Sender::new(shared, stats.clone()),
            receiver: Receiver::new(shared),
            stats,
            settings,
            awake: false,
            expects_packets: false,
            last_receipts: 0,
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
        self.link.configure(settings.mtu, settings.rate, settings.keepalive, settings.short_tags);
        self.link.announce_model_offer(&shared.local);
        self.link.set_endpoints(now, settings.endpoints.clone());
        self.sender.configure(shared, kept, memory);
        self.settings = settings;
    }

    #[inline(always)]
    pub fn enqueue(&mut self, shared: &mut Shared, packet: Outbound) -> Result<(), TooManyShapes> {
        self.sender.enqueue(shared, &self.receiver.conversations, packet)
    }

    /// Runs the timers and writes the next message: control first, then the sender's frames.
    pub fn transmit(&mut self, now: Time, shared: &mut Shared, buffer: &mut [u8]) -> Poll {
        if self.last_receipts > 0 {
            return self.send_last_receipt(now, buffer);
        }
        let packets_expire = self.sender.drop_expired(now, shared);
        let fragments_expire = self.receiver.drop_expired(now, shared, &self.stats);
        let is_needed = self.sender.needs_link() || self.expects_packets && self.link.dials();
        if let Some(established) = self.link.on_timers(now, &mut shared.local, is_needed) {
            self.on_established(now, shared, established);
        }
        self.sender.follow_link(now, &mut self.link);
        let reliable_due = self.sender.on_reliable_timers(now, shared, &mut self.link);
        if let Some(message) = self.link.control(now, &mut shared.local, buffer) {
            return Poll::Send(self.sender.count_control(message));
        }
        let frame_due = match self.sender.transmit(now, shared, &mut self.link, buffer) {
            Poll::WaitUntil(time) => time,
            send @ Poll::Send(_) => return send,
        };
        if let Some(ping) = self.link.prove_keys(now, buffer) {
            return Poll::Send(self.sender.count_control(ping));
        }
        if !self.link.has_former_hub() {
            self.receiver.forget_former_hub();
        }
        self.show_gauges();
        let expiry = packets_expire.min(fragments_expire);
        Poll::WaitUntil(frame_due.min(reliable_due).min(expiry).min(self.link.deadline()))
    }

    /// Has the peer told which of its packets have come, so that it sends none of those to this
    /// node's successor.
    pub fn queue_last_receipts(&mut self) {
        self.last_receipts = LAST_RECEIPTS;
    }

    fn send_last_receipt(&mut self, now: Time, buffer: &mut [u8]) -> Poll {
        self.last_receipts -= 1;
        let mut receipt = Vec::new();
        self.receiver.put_receipt(&mut receipt);
        let sealed = (!receipt.is_empty()).then(|| self.link.seal_receipt(now, buffer, &receipt));
        match sealed.flatten() {
            Some(sealed) => Poll::Send(self.sender.count_control(sealed)),
            None => Poll::WaitUntil(Time::NEVER),
        }
    }

    /// Opens a frame, has the receiver deliver its packets, and gives its report to the sender.
    pub fn receive(
        &mut self,
        now: Time,
        shared: &mut Shared,
        path: Path,
        header: Header,
        frame: &mut [u8],
        deliver: &mut impl FnMut(Delivery),
    ) -> Result<Traffic, Rejection> {
        let Opened { sequence, plaintext, origin, offered, established } =
            self.link.open(now, &mut shared.local, path, header, frame)?;
        if let Some(established) = established {
            self.on_established(now, shared, established);
        }
        let mut context = Context {
            now,
            shared,
            peer: self.id,
            settings: &self.settings,
            stats: &self.stats,
            sent_flows: &mut self.sender.flows,
            offered,
            window: self.link.window(origin),
            deliver,
        };
        let contents = self.receiver.receive(
            &mut context,
            origin,
            sequence,
            header.protected,
            &frame[plaintext],
        )?;
        if origin == Origin::Peer {
            if header.asks {
                let report = self.link.report_on(header, sequence);
                // The report on a proposal is also the promise to build that generation.
                let accept = |proposal| {
                    let proposed = Proposed { sequence, proposal, report };
                    self.receiver.accept_proposal(now, offered, shared, proposed)
                };
                if contents.preamble.proposal.is_none_or(accept) {
                    if !self.link.has_waiting_report() {
                        self.receiver.numbers.begin_receipt();
                    }
                    self.link.queue_report(now, report, |out| self.receiver.put_receipt(out));
                }
            }
            match (contents.preamble.report, contents.preamble.receipt) {
                (Some(report), receipt) => {
                    let receipt = receipt.unwrap_or_default();
                    self.sender.on_report(now, shared, &mut self.link, (sequence, report), receipt);
                }
                (None, Some(last)) => self.sender.on_last_receipt(now, shared, &self.link, last),
                (None, None) => {}
            }
            self.pass_on_duplicate(shared);
        }
        Ok(contents.traffic)
    }

    /// Says whether the message is about a frame to this peer.
    pub fn on_unknown(&mut self, now: Time, from: SocketAddr, unknown: Unknown) -> bool {
        let refused = self.link.on_unknown(now, from, unknown);
        refused.inspect(|&sequence| self.sender.on_refused(sequence)).is_some()
    }

    pub fn on_established(&mut self, now: Time, shared: &mut Shared, established: Established) {
        self.expects_packets = false;
        self.receiver.on_established(established);
        self.sender.on_established(shared, &mut self.link, established);
        self.stats.handshake_at.set(now.as_nanos());
        self.stats.handshakes.add(1);
        self.stats.short_tags.set((self.link.path.framing.tag_len == SHORT_TAG_LEN).into());
    }

    fn pass_on_duplicate(&mut self, shared: &mut Shared) {
        if let Some(duplicate) = self.link.take_duplicate() {
            shared.node.rejected(Rejection::DuplicateKey).add(1);
            shared.duplicate = Some((self.id, duplicate));
        }
    }

    pub fn flush(&mut self, now: Time) {
        self.link.retry_now(now);
        self.sender.flush(now);
    }

    /// Spools the packets that can be, and drops every other packet and fragment that waits.
    pub fn close(&mut self, shared: &mut Shared, reason: DropReason) {
        self.sender.spool_all(shared);
        self.sender.discard(shared, reason);
        self.receiver.drop_expired(Time::NEVER, shared, &self.stats);
    }

    /// Updates the gauges of a peer that has nothing more to send.
    fn show_gauges(&self) {
        let (stats, path, is_down) = (&self.stats, &self.link.path, self.link.is_down());
        let is_needed = self.sender.needs_link() || self.settings.keepalive.is_some();
        stats.up.set((!is_down).into());
        stats.stalled.set((is_down && is_needed).into());
        stats.outages.set(self.link.outages());
        stats.round_trip.set(path.round_trip().map_or(0, nanos));
        stats.queue_delay.set(path.queue_delay().map_or(u64::MAX, |queue| nanos(queue.delay)));
        stats
            .queue_delay_at
            .set(path.queue_delay().map_or(0, |queue| queue.measured_at.as_nanos()));
        stats.estimated_rate.set(path.estimated_rate().map_or(0, |rate| rate.bits_a_second()));
        stats.path_mtu.set(path.mtu.believed.into());
        stats.frame_overhead.set(path.overhead() as u64);
        stats.flows.set(self.sender.flows.count() as u64);
        self.sender.show_lanes();
    }

    pub fn view(&self) -> PeerView {
        PeerView {
            id: self.id,
            name: self.settings.name.clone(),
            rate: self.settings.rate.fixed(),
            stats: self.stats.clone(),
            lanes: self.sender.lane_stats(),
        }
    }
}
