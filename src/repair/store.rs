//! The frames that a receiver keeps for repair, and rebuilding those that are missing.

use std::collections::VecDeque;

use reed_solomon_simd::engine::Naive;
use reed_solomon_simd::rate::{DefaultRateDecoder, RateDecoder};

use super::fill_shard;
use crate::wire::{Parity, Record, Records};

struct Kept {
    sequence: u64,
    plaintext: Vec<u8>,
    /// For a parity frame, the first member of its group.
    parity_of: Option<u64>,
    /// Its group has had all its parity, so it is the first to make room.
    is_spent: bool,
}

/// The latest protected frames and unused parity, in order of sequence number. Spent frames give
/// way first, so that a busy class cannot push out the open group of a slow one.
#[derive(Default)]
pub struct Store {
    kept: VecDeque<Kept>,
    /// The buffers of frames whose group became whole.
    spare: Vec<Vec<u8>>,
}

impl Store {
    /// Keeps a frame's plaintext among at most `limit`.
    pub fn keep(&mut self, sequence: u64, plaintext: &[u8], parity_of: Option<u64>, limit: usize) {
        let mut buffer = self.spare.pop().unwrap_or_default();
        while self.kept.len() >= limit {
            let spent = self.kept.iter().position(|kept| kept.is_spent);
            let Some(old) = self.kept.remove(spent.unwrap_or(0)) else { return };
            buffer = old.plaintext;
        }
        plaintext.clone_into(&mut buffer);
        let (Ok(at) | Err(at)) = self.position(sequence);
        self.kept.insert(at, Kept { sequence, plaintext: buffer, parity_of, is_spent: false });
    }

    /// The group of `parity`, which came in frame `sequence`, will get no more parity. Its frames
    /// are kept while there is room, since a late member may still complete it.
    pub fn on_last_parity(&mut self, parity: &Parity, sequence: u64) {
        let mut is_of_group = group_of(parity, sequence);
        self.kept.iter_mut().for_each(|kept| kept.is_spent |= is_of_group(kept));
    }

    /// Forgets the group of `parity`, which lacks no frame.
    pub fn on_whole(&mut self, parity: &Parity, sequence: u64) {
        let mut is_of_group = group_of(parity, sequence);
        self.kept.retain_mut(|kept| {
            let is_needed = !is_of_group(kept);
            if !is_needed {
                self.spare.push(std::mem::take(&mut kept.plaintext));
            }
            is_needed
        });
    }

    fn position(&self, sequence: u64) -> Result<usize, usize> {
        self.kept.binary_search_by_key(&sequence, |kept| kept.sequence)
    }

    /// The `missing` frames of the group of `member`, if enough of that group is here.
    pub fn repair(&self, member: u64, missing: impl Fn(u64) -> bool) -> Vec<(u64, Vec<u8>)> {
        let parities = self.kept.iter().filter_map(|Kept { sequence, plaintext, .. }| {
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
        let find = |n| self.position(n).ok().map(|at| &self.kept[at].plaintext);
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

/// Says whether a frame belongs to the group of `parity`. It must be asked in order of sequence.
fn group_of(parity: &Parity, sequence: u64) -> impl FnMut(&Kept) -> bool {
    let mut members = parity.members(sequence);
    let first = members.next();
    let mut next = first;
    move |kept| {
        while next.is_some_and(|member| member < kept.sequence) {
            next = members.next();
        }
        next == Some(kept.sequence) || first.is_some() && kept.parity_of == first
    }
}
