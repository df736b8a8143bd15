//! Compressed records. They take all the rest of a frame, and so have no length.

use bytes::{Buf, BufMut};

use super::{number, tag};

/// Records that the model has coded, or that it is only to learn from.
#[derive(Clone, Copy, Debug)]
pub struct Modelled<'a> {
    /// From 0, which is the untrained model, to 3. `None` if `bytes` are the records as they are.
    pub generation: Option<u8>,
    pub bytes: &'a [u8],
}

impl<'a> Modelled<'a> {
    pub const OVERHEAD: usize = 1;

    pub fn generation_after(generation: u8) -> u8 {
        generation % 3 + 1
    }

    pub fn len(&self) -> usize {
        Self::OVERHEAD + self.bytes.len()
    }

    pub fn put(&self, out: &mut impl BufMut) {
        let first = self.generation.map_or(tag::MODEL_SAMPLE, |it| tag::MODELLED + usize::from(it));
        out.put_u8(first as u8);
        out.put_slice(self.bytes);
    }

    #[inline]
    pub fn parse(coded: &'a [u8]) -> Option<Self> {
        let (&first, bytes) = coded.split_first()?;
        let generation = first.checked_sub(tag::MODELLED as u8);
        (tag::MODEL_SAMPLE..tag::FIRST_FLOW)
            .contains(&first.into())
            .then_some(Self { generation, bytes })
    }
}

/// The sender's wish that the samples which this frame's report confirms make a new generation.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Proposal {
    /// The generation to go on from.
    pub base: u8,
    /// The base-2 logarithm of the model's size.
    pub size: u8,
    /// How many frames back the first sample is.
    pub age: u8,
}

impl Proposal {
    /// The length of the record.
    pub const LEN: usize = 4;

    pub fn put(&self, out: &mut impl BufMut) {
        tag::put(out, tag::PROPOSAL, Self::LEN - 2);
        out.put_slice(&[self.base << 5 | self.size, self.age]);
    }

    /// A body whose top bit is set is that of another record.
    pub(super) fn parse(body: &[u8]) -> Option<Self> {
        let &[first @ ..0x80, age, ..] = body else { return None };
        Some(Self { base: first >> 5, size: first & 0x1f, age })
    }
}

/// A frame of a compression channel.
#[derive(Clone, Copy, Debug)]
pub struct Compressed<'a> {
    pub channel: u8,
    /// The low 24 bits of the length of the channel's history when the frame was made.
    pub position: u32,
    /// The frame's records are to be appended to the history there.
    pub is_sample: bool,
    /// How far before `position` the dictionary ends, or `None` if `bytes` are not deflated.
    pub lag: Option<usize>,
    pub bytes: &'a [u8],
}

impl<'a> Compressed<'a> {
    pub const POSITION_MASK: u64 = (1 << 24) - 1;

    /// Whether a frame's plaintext is of this kind.
    #[inline]
    pub fn starts(plaintext: &[u8]) -> bool {
        plaintext.first().is_some_and(|&first| {
            (tag::DEFLATED..=tag::STORED_SAMPLE).contains(&usize::from(first))
        })
    }

    pub fn len(&self) -> usize {
        5 + self.lag.map_or(0, number::len) + self.bytes.len()
    }

    pub fn put(&self, out: &mut impl BufMut) {
        let tag = match (self.lag, self.is_sample) {
            (None, _) => tag::STORED_SAMPLE,
            (Some(_), true) => tag::DEFLATED_SAMPLE,
            (Some(_), false) => tag::DEFLATED,
        };
        out.put_slice(&[tag as u8, self.channel]);
        out.put_uint(self.position.into(), 3);
        if let Some(lag) = self.lag {
            number::put(out, lag);
        }
        out.put_slice(self.bytes);
    }

    /// Reads a plaintext for which [`Compressed::starts`] holds.
    pub fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let tag = number::get(&mut bytes)?;
        let channel = bytes.try_get_u8().ok()?;
        let position = bytes.try_get_uint(3).ok()? as u32;
        let lag = if tag == tag::STORED_SAMPLE { None } else { Some(number::get(&mut bytes)?) };
        Some(Self { channel, position, is_sample: tag != tag::DEFLATED, lag, bytes })
    }
}
