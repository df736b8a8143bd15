//! Finding the packets that a capture shows more than once.
//!
//! `tcpdump -i any` on a router sees a packet as it comes in and as it goes out, and again on each
//! bridge and VLAN. A device may also really send the same bytes twice. So a packet is a copy only
//! if one with its contents was just seen at another [`Place`].
//!
//! NAT changes a packet between two places. The one that is kept has the true addresses of both
//! ends: the source from before the router, and the destination from after it. That may be the
//! later copy, so packets are held for a moment before they are passed on.

use std::collections::VecDeque;
use std::hash::{BuildHasher, Hash};
use std::num::NonZeroUsize;
use std::time::Duration;

use foldhash::fast::FixedState;
use lru::LruCache;

use super::fragments::{Part, Series, Superseded};
use super::{Heading, Place, Sighting, Skip};
use crate::packet::{FlowKey, Packet, Protocol};

/// Packets are held for this long, or until there are this many of them or of their bytes.
const HELD_FOR: Duration = Duration::from_secs(2);
const MOST_PACKETS: usize = 4096;
const MOST_BYTES: usize = 4 << 20;
/// A switch that mirrors both of a packet's ports sends the two copies within this time.
const MIRRORED_WITHIN: Duration = Duration::from_millis(1);
/// A busy host may take this long from a bridge to its port.
const BRIDGED_WITHIN: Duration = Duration::from_millis(100);
/// How long a place stays known to show only copies of a flow, and for how many flows.
const KNOWN_FOR: Duration = Duration::from_secs(10);
const MOST_KNOWN: NonZeroUsize = NonZeroUsize::new(16_384).unwrap();
/// So many more than the packets held that two of them seldom share a slot.
const SLOTS: usize = 1 << 18;
/// A buffer up to this size is used again.
const USUAL_BYTES: usize = 2048;

/// A packet or what was found in its place, on its way through the reader.
pub struct Held {
    pub stamp: Option<Duration>,
    pub sighting: Sighting,
    pub packet: Result<Identity, Skip>,
    pub bytes: Vec<u8>,
}

impl Held {
    fn gap_to(&self, other: &Self) -> Duration {
        self.stamp.unwrap_or_default().abs_diff(other.stamp.unwrap_or_default())
    }
}

/// What stays of a packet from one place to the next, and what does not.
#[derive(Clone, Copy)]
pub struct Identity {
    /// A hash of the fields that neither routing nor NAT changes.
    contents: u64,
    flow: FlowKey,
    ttl: u8,
    len: usize,
    part: Part,
    /// Whether it has an IPv4 identification, which a real repeat would not share. Hosts that do
    /// not count send 0, and test tools 1.
    has_id: bool,
    /// Whether its sender has been seen to send the same bytes again.
    is_repeated: bool,
}

impl Identity {
    /// `start` is what was captured of a packet of `len` bytes, in that `section` of its file.
    pub fn of(start: &Packet, len: usize, payload_start: usize, section: u32) -> Self {
        // Link headers differ in length, so a cut leaves more of a packet at one place than at another.
        const SURELY_KEPT: usize = 8;
        let payload = start.bytes.get(payload_start..).unwrap_or_default();
        let part = Part::of(start);
        let is_partial = start.bytes.len() < len || part.may_be_recut(len);
        let payload = if is_partial { &payload[..payload.len().min(SURELY_KEPT)] } else { payload };
        let (protocol, transport) = (start.flow.protocol(), start.transport());
        // TCP's sequence numbers and flags, or the type and sequence number of an echo.
        let numbers = match protocol {
            Protocol::TCP => transport.get(4..14),
            Protocol::ICMP | Protocol::ICMPV6 => transport.get(6..8),
            _ => None,
        };
        let id =
            if start.is_ipv6() { 0 } else { u16::from_be_bytes([start.bytes[4], start.bytes[5]]) };
        let fragment = start.fragment.map(|fragment| (fragment.id, fragment.offset));
        let extent = (!part.may_be_recut(len)).then_some((len, fragment));
        Self {
            contents: hash((section, protocol, id, extent, numbers, payload)),
            flow: start.flow,
            ttl: start.ttl(),
            len,
            part,
            has_id: id > 1,
            is_repeated: false,
        }
    }

    /// `None` unless it is a fragment.
    fn series(&self, place: Place) -> Option<Series> {
        let (Part::First(id) | Part::Later(id)) = self.part else { return None };
        Some(Series { place, addresses: [self.flow.src().ip(), self.flow.dst().ip()], id })
    }

    /// Where [`Copies::slots`] lists it: with its flow, with its source, and with its destination.
    fn slots(&self) -> [usize; 3] {
        let [source, destination] = self.flow.addresses();
        let keys = [hash((self.contents, self.flow)), hash((self.contents, 0, source))];
        [keys[0], keys[1], hash((self.contents, 1, destination))].map(|key| key as usize % SLOTS)
    }
}

/// What the link layer knows of copies at one place.
#[derive(Clone, Copy)]
pub struct Hints {
    pub lacks_interface: bool,
    pub is_retry: bool,
}

pub struct Copies {
    held: VecDeque<Held>,
    held_bytes: usize,
    latest: Duration,
    /// The number of the oldest packet that is held. Numbers count all packets, and wrap.
    first: u32,
    /// The numbers of recent packets, by hash. An entry may be outdated, so each is checked.
    slots: Vec<u32>,
    /// When a flow's packet at a place was last found to be a copy. This catches the copies that
    /// cannot be matched, because the router queued them for long, or split or merged them.
    known: LruCache<(FlowKey, Place), Duration, FixedState>,
    superseded: Superseded,
    /// Whether a capture without interfaces has shown a packet twice at one moment.
    has_bridge: bool,
    spare: Vec<Vec<u8>>,
}

impl Default for Copies {
    fn default() -> Self {
        Self {
            held: VecDeque::new(),
            held_bytes: 0,
            latest: Duration::ZERO,
            first: 0,
            slots: vec![0; SLOTS],
            known: LruCache::with_hasher(MOST_KNOWN, FixedState::default()),
            superseded: Superseded::default(),
            has_bridge: false,
            spare: Vec::new(),
        }
    }
}

impl Copies {
    /// An empty buffer for the bytes of a [`Held`].
    pub fn buffer(&mut self) -> Vec<u8> {
        self.spare.pop().unwrap_or_default()
    }

    pub fn recycle(&mut self, mut buffer: Vec<u8>) {
        if buffer.capacity() <= USUAL_BYTES {
            buffer.clear();
            self.spare.push(buffer);
        }
    }

    /// Whether no copy of the oldest packet is expected any more.
    pub fn is_due(&self) -> bool {
        let is_old = |held: &Held| match held.packet {
            Ok(_) => held.stamp.is_some_and(|stamp| stamp.abs_diff(self.latest) > HELD_FOR),
            Err(_) => true,
        };
        self.held.len() >= MOST_PACKETS
            || self.held_bytes >= MOST_BYTES
            || self.held.front().is_some_and(is_old)
    }

    pub fn pop(&mut self) -> Option<Held> {
        let oldest = self.held.pop_front()?;
        self.held_bytes -= oldest.bytes.len();
        self.first = self.first.wrapping_add(1);
        Some(oldest)
    }

    /// Takes the next packet. If it is a copy, it comes out as [`Skip::Duplicate`].
    pub fn push(&mut self, mut new: Held, hints: Hints) {
        self.latest = new.stamp.unwrap_or(self.latest);
        if let Ok(identity) = new.packet {
            if self.settle(&mut new, identity, hints) {
                // Its stamp may be from an interface whose packets the file has out of order.
                (new.packet, new.stamp) = (Err(Skip::Duplicate), None);
            } else {
                self.list(&identity, self.held.len());
            }
        }
        self.held_bytes += new.bytes.len();
        self.held.push_back(new);
    }

    fn list(&mut self, identity: &Identity, position: usize) {
        for slot in identity.slots() {
            self.slots[slot] = self.first.wrapping_add(position as u32);
        }
    }

    /// Returns whether `new` is a copy, and notes what it shows of its original and its flow.
    fn settle(&mut self, new: &mut Held, identity: Identity, hints: Hints) -> bool {
        let (stamp, place) = (new.stamp.unwrap_or_default(), new.sighting.place);
        if identity.series(place).is_some_and(|series| self.superseded.contains(series)) {
            return true;
        }
        let Some((position, original)) = self.find_original(new, &identity) else {
            let known = (!self.known.is_empty()).then(|| self.known.peek(&(identity.flow, place)));
            let is_copy = known.flatten().is_some_and(|&when| stamp.abs_diff(when) <= KNOWN_FOR);
            if let (true, Some(series)) = (is_copy, identity.series(place)) {
                self.superseded.add(series);
            }
            return is_copy;
        };
        let old = &mut self.held[position];
        let is_forwarded = original.ttl.abs_diff(identity.ttl) == 1;
        if original.flow == identity.flow && old.sighting.place == place && !is_forwarded {
            new.packet = Ok(Identity { is_repeated: true, ..identity });
            let gap = new.gap_to(old);
            return self.is_copy_at_one_place(&original, place, gap, hints);
        }
        old.sighting.was_forwarded |= is_forwarded;
        let (mut kept, mut copy) = ((original, old.sighting.place), (identity, place));
        // Of a datagram that was cut anew, the longer start is kept, which is mostly all of it.
        let is_recut = original.len != identity.len;
        if identity.len > original.len || !is_recut && has_truer_addresses(&identity, &original) {
            std::mem::swap(&mut kept, &mut copy);
            self.replace(position, new, identity);
        }
        let ((kept, kept_at), (copy, copy_at)) = (kept, copy);
        if let Some(series) = copy.series(copy_at).filter(|_| is_recut) {
            self.supersede(series, position + 1);
        }
        self.known.put((copy.flow, copy_at), stamp);
        self.known.pop(&(kept.flow, kept_at));
        true
    }

    /// The same bytes at the same `place`, after a `gap`, are a copy only if the link layer explains them.
    fn is_copy_at_one_place(
        &mut self,
        original: &Identity,
        place: Place,
        gap: Duration,
        hints: Hints,
    ) -> bool {
        let is_mirrored = original.has_id && !original.is_repeated && gap <= MIRRORED_WITHIN;
        // Coming in, a bridge and its port give one stamp. Going out, each gives its own.
        self.has_bridge |= hints.lacks_interface && gap.is_zero();
        let slack = if original.has_id { BRIDGED_WITHIN } else { MIRRORED_WITHIN };
        let is_sent = place.heading == Some(Heading::Out);
        let is_bridged = self.has_bridge && (gap.is_zero() || is_sent && gap <= slack);
        is_mirrored || hints.is_retry || hints.lacks_interface && is_bridged
    }

    /// The position of a recent packet with the same contents, in the same flow or across a NAT.
    fn find_original(&self, new: &Held, identity: &Identity) -> Option<(usize, Identity)> {
        identity.slots().into_iter().find_map(|slot| {
            let position = self.slots[slot].wrapping_sub(self.first) as usize;
            let old = self.held.get(position)?;
            let original =
                old.packet.as_ref().ok().filter(|it| it.contents == identity.contents)?;
            let (one, other) = (old.sighting.place, new.sighting.place);
            let is_same = original.flow == identity.flow
                || is_translated(original, one, identity, other)
                || is_translated(identity, other, original, one);
            (is_same && new.gap_to(old) <= HELD_FOR).then_some((position, *original))
        })
    }

    /// Takes the fragments of a series as copies: those held from `position` on, and those to come.
    fn supersede(&mut self, series: Series, position: usize) {
        for held in self.held.range_mut(position..) {
            if held.packet.is_ok_and(|it| it.series(held.sighting.place) == Some(series)) {
                held.packet = Err(Skip::Duplicate);
            }
        }
        self.superseded.add(series);
    }

    /// Puts `copy` in place of the packet at `position`, which keeps its time.
    fn replace(&mut self, position: usize, copy: &mut Held, identity: Identity) {
        let old = &mut self.held[position];
        self.held_bytes = self.held_bytes + copy.bytes.len() - old.bytes.len();
        std::mem::swap(&mut old.bytes, &mut copy.bytes);
        (old.packet, old.sighting.place) = (Ok(identity), copy.sighting.place);
        self.list(&identity, position);
    }
}

/// Whether two packets with the same contents are one packet before and after a NAT, rather than
/// the same message from two devices.
fn is_translated(before: &Identity, from: Place, after: &Identity, to: Place) -> bool {
    let (old, new) = (before.flow.addresses(), after.flow.addresses());
    let point = |place: Place| (place.interface, place.heading, place.stage);
    let has_moved_on = point(from) != point(to) && to.heading != Some(Heading::In);
    before.ttl.checked_sub(after.ttl) == Some(1)
        && (old[0] == new[0] || old[1] == new[1])
        && (after.has_id || has_moved_on)
}

/// A source is true before the router, and a destination after it.
fn has_truer_addresses(copy: &Identity, original: &Identity) -> bool {
    match copy.ttl < original.ttl {
        true => copy.flow.dst() != original.flow.dst(),
        false => copy.flow.src() != original.flow.src(),
    }
}

fn hash(value: impl Hash) -> u64 {
    foldhash::quality::FixedState::default().hash_one(value)
}
