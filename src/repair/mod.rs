//! Reed-Solomon parity over the plaintexts of a lane's frames.
//!
//! A member's shard is its length, its plaintext, and zeros up to the group's longest. Members
//! are ordinary frames and are delivered as they come; parity only fills gaps.

use std::collections::VecDeque;

use reed_solomon_simd::engine::Naive;
use reed_solomon_simd::rate::{DefaultRateDecoder, DefaultRateEncoder, RateDecoder, RateEncoder};

use crate::time::Time;
use crate::wire::{Parity, Record, Records};

/// The encoder that all groups of an engine share. Groups are so small that the plain engine is
/// fast enough, and it spares a gateway the 8 MiB of tables that the SIMD ones build.
#[derive(Default)]
pub struct ParityEncoder(Option<DefaultRateEncoder<Naive>>);

fn fill_shard(shard: &mut Vec<u8>, plaintext: &[u8]) {
    shard.clear();
    shard.extend_from_slice(&(plaintext.len() as u16).to_be_bytes());
    shard.extend_from_slice(plaintext);
}

/// The sender's group of frames, and then its parity until that has left.
#[derive(Default)]
pub struct Group {
    members: Vec<u64>,
    /// First the members' shards, later the parity shards. Their buffers are reused.
    shards: Vec<Vec<u8>>,
    /// When the group closes, if it has members.
    due: Option<Time>,
    /// Once it has closed: how many parity shards have left, and how many there are.
    sending: Option<(u8, u8)>,
}

impl Group {
    /// When parity has to leave. Until it has, the lane must add no member.
    pub fn due(&self) -> Option<Time> {
        self.due
    }

    /// Adds a frame to a group that closes with `size` members, or else at `latest`.
    pub fn add(&mut self, now: Time, sequence: u64, plaintext: &[u8], size: u8, latest: Time) {
        let at = self.members.len();
        self.shards.resize_with(self.shards.len().max(at + 1), Vec::new);
        fill_shard(&mut self.shards[at], plaintext);
        self.members.push(sequence);
        self.due.get_or_insert(latest);
        if self.members.len() >= size.into() {
            self.close(now);
        }
    }

    pub fn close(&mut self, now: Time) {
        self.due = self.due.map(|due| due.min(now));
    }

    pub fn clear(&mut self) {
        self.members.clear();
        (self.due, self.sending) = (None, None);
    }

    /// Writes the next parity record, for frame `sequence`, and returns its length. A partial
    /// group gets its share of `parity`, rounded up.
    pub fn next(
        &mut self,
        coder: &mut ParityEncoder,
        sequence: u64,
        (data, parity): (u8, u8),
        room: &mut [u8],
    ) -> Option<usize> {
        let share = (self.members.len() * usize::from(parity)).div_ceil(data.into());
        let sending = self.sending.or_else(|| self.encode(coder, share.min(parity.into())));
        let len = sending.and_then(|place| self.put(sequence, place, room));
        self.sending = sending.map(|(index, count)| (index + 1, count));
        if len.is_none() || self.sending.is_none_or(|(index, count)| index == count) {
            self.clear();
        }
        len
    }

    fn encode(&mut self, coder: &mut ParityEncoder, count: usize) -> Option<(u8, u8)> {
        let members = self.members.len();
        let len = self.shards[..members].iter().map(Vec::len).max()?.next_multiple_of(2);
        self.shards[..members].iter_mut().for_each(|shard| shard.resize(len, 0));
        if members > 1 {
            let work = coder.0.take().map(|encoder| encoder.into_parts().1);
            let encoder = DefaultRateEncoder::new(members, count, len, Naive::new(), work).ok()?;
            let encoder = coder.0.insert(encoder);
            self.shards[..members].iter().try_for_each(|s| encoder.add_original_shard(s)).ok()?;
            self.shards.resize_with(self.shards.len().max(count), Vec::new);
            for (shard, parity) in
                self.shards.iter_mut().zip(encoder.encode().ok()?.recovery_iter())
            {
                parity.clone_into(shard);
            }
        }
        Some((0, count as u8))
    }

    /// Fails if the path has shrunk since the members left, or if they are too long ago to name.
    fn put(&self, sequence: u64, place: (u8, u8), room: &mut [u8]) -> Option<usize> {
        // The parity of a single frame is a copy of it.
        let shard = &self.shards[if self.members.len() == 1 { 0 } else { place.0.into() }];
        let fits = Parity::head(self.members.len() as u8) + shard.len() <= room.len();
        u16::try_from(sequence - self.members.first()?).ok().filter(|_| fits)?;
        let (size, mut rest) = (room.len(), room);
        Parity::put(&mut rest, place, self.members.iter().map(|n| (sequence - n) as u16), shard);
        Some(size - rest.len())
    }
}

/// The receiver's latest protected frames and unused parity, by sequence number.
#[derive(Default)]
pub struct Store(VecDeque<(u64, Vec<u8>)>);

impl Store {
    /// Keeps a frame's plaintext among the last `limit`.
    pub fn keep(&mut self, sequence: u64, plaintext: &[u8], limit: usize) {
        let surplus = (self.0.len() + 1).saturating_sub(limit).min(self.0.len());
        let mut buffer = self.0.drain(..surplus).next().map_or_else(Vec::new, |(_, old)| old);
        if limit > 0 {
            plaintext.clone_into(&mut buffer);
            self.0.push_back((sequence, buffer));
        }
    }

    /// The `missing` frames of the group of `member`, if enough of that group is here.
    pub fn repair(&self, member: u64, missing: impl Fn(u64) -> bool) -> Vec<(u64, Vec<u8>)> {
        let parities = self.0.iter().filter_map(|(sequence, plaintext)| {
            let Record::Parity(parity) = Records(plaintext).next()? else { return None };
            let members = parity.members(*sequence);
            members.clone().any(|n| n == member).then_some((parity, members))
        });
        let Some((parity, members)) = parities.clone().next() else { return Vec::new() };
        let wanted = members.clone().enumerate().filter(|&(_, n)| missing(n));
        let unpack = |sequence: u64, shard: &[u8]| {
            let (len, rest) = shard.split_first_chunk()?;
            Some((sequence, rest.get(..u16::from_be_bytes(*len).into())?.to_vec()))
        };
        if members.len() == 1 {
            return wanted.filter_map(|(_, n)| unpack(n, parity.shard)).collect();
        }
        let find = |n| self.0.iter().find(|(sequence, _)| *sequence == n).map(|(_, kept)| kept);
        let present = members.clone().enumerate().filter_map(|(at, n)| Some((at, find(n)?)));
        let enough = present.clone().count() + parities.clone().count() >= members.len();
        let decode = || {
            let (count, len, mut shard) = (parity.count.into(), parity.shard.len(), Vec::new());
            let mut decoder =
                DefaultRateDecoder::new(members.len(), count, len, Naive::new(), None).ok()?;
            for (at, plaintext) in present {
                fill_shard(&mut shard, plaintext);
                shard.resize(len, 0);
                decoder.add_original_shard(at, &shard).ok()?;
            }
            for (parity, _) in parities {
                decoder.add_recovery_shard(parity.index.into(), parity.shard).ok()?;
            }
            let restored = decoder.decode().ok()?;
            wanted.clone().map(|(at, n)| unpack(n, restored.restored_original(at)?)).collect()
        };
        (enough && wanted.clone().next().is_some()).then(decode).flatten().unwrap_or_default()
    }
}
