//! One group of frames, and the parity that is computed from it.

use reed_solomon_simd::engine::Naive;
use reed_solomon_simd::rate::{DefaultRateEncoder, RateEncoder};

use super::fill_shard;
use crate::aggregate::Repair;
use crate::wire::Parity;

/// The encoder that all groups of an engine share. Groups are so small that the plain engine is
/// fast enough, and it spares a gateway the 8 MiB of tables that the SIMD ones build.
#[derive(Default)]
pub struct ParityEncoder(Option<DefaultRateEncoder<Naive>>);

#[derive(Clone, Copy, Default)]
enum Stage {
    /// The shards are the members'.
    #[default]
    Members,
    /// The shards are parity, of which `sent` have left.
    Parity { sent: u8, count: u8 },
}

#[derive(Default)]
pub struct Group {
    /// Sequence numbers.
    members: Vec<u64>,
    /// How many protected frames the link had sent before the first member.
    frames_before: u64,
    /// Their buffers are reused.
    shards: Vec<Vec<u8>>,
    stage: Stage,
}

impl Group {
    pub fn len(&self) -> usize {
        self.members.len()
    }

    pub fn first_sequence(&self) -> u64 {
        self.members[0]
    }

    pub fn frames_before(&self) -> u64 {
        self.frames_before
    }

    pub fn add(&mut self, sequence: u64, frames_before: u64, plaintext: &[u8]) {
        let at = self.members.len();
        if at == 0 {
            self.frames_before = frames_before;
        }
        self.shards.resize_with(self.shards.len().max(at + 1), Vec::new);
        fill_shard(&mut self.shards[at], plaintext);
        self.members.push(sequence);
    }

    pub fn is_finished(&self) -> bool {
        matches!(self.stage, Stage::Parity { sent, count } if sent == count)
    }

    pub fn clear(&mut self) {
        self.members.clear();
        self.stage = Stage::Members;
    }

    /// Writes the next parity record, for frame `sequence`, and returns its length. It fails if
    /// the path has shrunk since the members left, or if they are too long ago to name.
    pub fn write_parity(
        &mut self,
        encoder: &mut ParityEncoder,
        repair: Repair,
        sequence: u64,
        room: &mut [u8],
    ) -> Option<usize> {
        let (index, count) = match self.stage {
            Stage::Parity { sent, count } => (sent, count),
            Stage::Members => {
                // A partial group gets its share of the parity, rounded up.
                let share = (self.len() * usize::from(repair.parity)).div_ceil(repair.data.into());
                let count = share.min(repair.parity.into());
                self.encode(encoder, count)?;
                (0, count as u8)
            }
        };
        self.stage = Stage::Parity { sent: index + 1, count };
        // The parity of a single frame is a copy of it.
        let shard = &self.shards[if self.len() == 1 { 0 } else { index.into() }];
        let fits = Parity::head(self.len() as u8) + shard.len() <= room.len();
        u16::try_from(sequence - self.members.first()?).ok().filter(|_| fits)?;
        let (size, mut rest) = (room.len(), room);
        let ages = self.members.iter().map(|member| (sequence - member) as u16);
        Parity::put(&mut rest, (index, count), ages, shard);
        Some(size - rest.len())
    }

    /// Replaces the members' shards by `count` parity shards.
    fn encode(&mut self, shared: &mut ParityEncoder, count: usize) -> Option<()> {
        let members = self.members.len();
        let len = self.shards[..members].iter().map(Vec::len).max()?.next_multiple_of(2);
        self.shards[..members].iter_mut().for_each(|shard| shard.resize(len, 0));
        if members > 1 {
            let work = shared.0.take().map(|encoder| encoder.into_parts().1);
            let encoder = DefaultRateEncoder::new(members, count, len, Naive::new(), work).ok()?;
            let encoder = shared.0.insert(encoder);
            self.shards[..members].iter().try_for_each(|s| encoder.add_original_shard(s)).ok()?;
            self.shards.resize_with(self.shards.len().max(count), Vec::new);
            for (shard, parity) in
                self.shards.iter_mut().zip(encoder.encode().ok()?.recovery_iter())
            {
                parity.clone_into(shard);
            }
        }
        Some(())
    }
}
