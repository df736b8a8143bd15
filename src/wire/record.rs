//! The records that make up a frame's plaintext: a tag, a length and a body.

use bytes::BufMut;

use super::numbering::{NUMBERING, RECEIPT};
use super::{Definition, Numbering, Proposal, Receipt, Report, number};

/// What a record starts with.
pub mod tag {
    use super::{BufMut, number};

    /// The rest of the frame means nothing. It has no length.
    pub const PADDING: usize = 0;
    pub const DEFINE: usize = 1;
    pub const WHOLE: usize = 2;
    pub const PIECE: usize = 3;
    pub const REPORT: usize = 4;
    pub const PARITY: usize = 5;
    /// These three stand only after a frame's [`Preamble`](super::Preamble), have no length, and take all the rest.
    pub const DEFLATED: usize = 6;
    pub const DEFLATED_SAMPLE: usize = 7;
    pub const STORED_SAMPLE: usize = 8;
    /// Also that of a numbering and a receipt.
    pub const PROPOSAL: usize = 9;
    pub const TCP: usize = 10;
    /// These too take all the rest. The second is followed by one for each trained generation.
    pub const MODEL_SAMPLE: usize = 11;
    pub const MODELLED: usize = 12;
    /// The tag of flow 0.
    pub const FIRST_FLOW: usize = 16;

    /// Writes the start of a record whose body has `len` bytes.
    #[inline(always)]
    pub fn put(out: &mut impl BufMut, tag: usize, len: usize) {
        if self::len(tag, len) == 2 {
            return out.put_slice(&[tag as u8, len as u8]);
        }
        number::put(out, tag);
        number::put(out, len);
    }

    /// The length of the start of a record whose body has `len` bytes.
    #[inline]
    pub fn len(tag: usize, len: usize) -> usize {
        number::len(tag) + number::len(len)
    }
}

#[derive(Clone, Copy, Debug)]
pub enum Record<'a> {
    /// A packet of a defined flow, without its headers.
    Flow {
        number: u32,
        body: &'a [u8],
    },
    /// The same for a TCP flow. The body starts with a compressed header.
    Tcp {
        number: u32,
        body: &'a [u8],
    },
    /// An IP packet as it is.
    Whole(&'a [u8]),
    Define(Definition),
    Piece(Piece<'a>),
    Report(Report),
    Parity(Parity<'a>),
    Proposal(Proposal),
    Numbering(Numbering),
    Receipt(Receipt<'a>),
    /// Of a later version.
    Unknown,
    /// What follows cannot be trusted, so this is the last.
    Malformed,
}

/// Reads the records of a frame.
pub struct Records<'a>(pub &'a [u8]);

impl<'a> Iterator for Records<'a> {
    type Item = Record<'a>;

    #[inline]
    fn next(&mut self) -> Option<Record<'a>> {
        if usize::from(*self.0.first()?) == tag::PADDING {
            return None;
        }
        Some(self.read().unwrap_or_else(|| {
            self.0 = &[];
            Record::Malformed
        }))
    }
}

impl<'a> Records<'a> {
    /// The next record's flow and body, if it is of a flow with a low number and is short.
    #[inline]
    pub fn next_short_flow(&mut self) -> Option<(u32, &'a [u8])> {
        let [tag, len, ref rest @ ..] = *self.0 else { return None };
        if !(tag::FIRST_FLOW..number::ONE_BYTE).contains(&tag.into())
            || usize::from(len) >= number::ONE_BYTE
        {
            return None;
        }
        let body;
        (body, self.0) = rest.split_at_checked(len.into())?;
        Some((u32::from(tag) - tag::FIRST_FLOW as u32, body))
    }

    fn read(&mut self) -> Option<Record<'a>> {
        let (tag, len) = (number::get(&mut self.0)?, number::get(&mut self.0)?);
        let mut body = self.0.split_off(..len)?;
        Some(match tag {
            tag::FIRST_FLOW.. => Record::Flow { number: (tag - tag::FIRST_FLOW) as u32, body },
            tag::WHOLE => Record::Whole(body),
            tag::DEFINE => Record::Define(Definition::parse(body)?),
            tag::PIECE => Record::Piece(Piece::parse(body)?),
            tag::REPORT => Record::Report(Report::parse(body)?),
            tag::PARITY => Record::Parity(Parity::parse(body)?),
            tag::PROPOSAL => match body {
                [NUMBERING, rest @ ..] => Record::Numbering(Numbering::parse(rest)?),
                [RECEIPT, rest @ ..] => Record::Receipt(Receipt(rest)),
                _ => Proposal::parse(body).map_or(Record::Unknown, Record::Proposal),
            },
            tag::TCP => Record::Tcp { number: number::get(&mut body)? as u32, body },
            _ => Record::Unknown,
        })
    }
}

/// The records at the start of a frame that are never compressed.
#[derive(Clone, Copy, Default)]
pub struct Preamble<'a> {
    pub report: Option<Report>,
    pub receipt: Option<Receipt<'a>>,
    pub proposal: Option<Proposal>,
    pub numbering: Option<Numbering>,
}

impl<'a> Preamble<'a> {
    /// Also gives the rest of the plaintext.
    #[inline]
    pub fn split(mut plaintext: &'a [u8]) -> (Self, &'a [u8]) {
        let mut preamble = Self::default();
        while let Some(tag::REPORT | tag::PROPOSAL) = plaintext.first().map(|&first| first.into()) {
            let mut records = Records(plaintext);
            match records.read() {
                Some(Record::Report(report)) => preamble.report = Some(report),
                Some(Record::Proposal(proposal)) => preamble.proposal = Some(proposal),
                Some(Record::Numbering(numbering)) => preamble.numbering = Some(numbering),
                Some(Record::Receipt(receipt)) => preamble.receipt = Some(receipt),
                Some(_) => {}
                None => break,
            }
            plaintext = records.0;
        }
        (preamble, plaintext)
    }
}

/// Some bytes of a record that was split across frames.
#[derive(Clone, Copy, Debug)]
pub struct Piece<'a> {
    /// How many frames ago the first piece left. That frame's sequence number names the record.
    pub age: usize,
    pub offset: usize,
    /// The length of the whole record.
    pub total: usize,
    pub bytes: &'a [u8],
}

impl<'a> Piece<'a> {
    /// A frame ends one split record and starts another. Each piece may take a buffer of 64 KiB, so
    /// a frame with more could keep the worker from its other peers.
    pub const MOST_IN_FRAME: usize = 2;
    /// The record of the largest IPv6 packet.
    pub const MAX_TOTAL: usize = 65_535 + 40 + 2 * number::MAX_LEN;
    /// The most that a piece adds to its bytes.
    pub const MAX_OVERHEAD: usize = 3 + 3 * number::MAX_LEN;

    pub fn ends_record(&self) -> bool {
        self.offset + self.bytes.len() == self.total
    }

    /// Writes the piece, with `more` after its own bytes.
    pub fn put(&self, out: &mut impl BufMut, more: &[u8]) {
        let numbers = [self.age, self.offset, self.total];
        let len = numbers.map(number::len).iter().sum::<usize>() + self.bytes.len() + more.len();
        tag::put(out, tag::PIECE, len);
        numbers.into_iter().for_each(|value| number::put(out, value));
        out.put_slice(self.bytes);
        out.put_slice(more);
    }

    fn parse(mut bytes: &'a [u8]) -> Option<Self> {
        let mut next = || number::get(&mut bytes);
        let (age, offset, total) = (next()?, next()?, next()?);
        let fits = total <= Self::MAX_TOTAL && offset + bytes.len() <= total;
        fits.then_some(Self { age, offset, total, bytes })
    }
}

/// One parity shard of a group of frames.
#[derive(Clone, Copy, Debug)]
pub struct Parity<'a> {
    /// Which of the group's `count` parity shards this is.
    pub index: u8,
    pub count: u8,
    /// How many frames ago each member left, oldest first, as 16-bit numbers.
    ages: &'a [u8],
    pub shard: &'a [u8],
}

impl<'a> Parity<'a> {
    pub const MAX_MEMBERS: u8 = 32;
    pub const MAX_COUNT: u8 = 16;

    /// The most by which a parity frame is longer than the longest of its `members`.
    pub const fn overhead(members: u8) -> usize {
        // A shard has a length field, and is padded to an even length.
        Self::head(members) + 3
    }

    /// The most that precedes the shard: tag and length, three counts, and the ages.
    pub const fn head(members: u8) -> usize {
        3 + 3 + 2 * members as usize
    }

    pub fn put(
        out: &mut impl BufMut,
        (index, count): (u8, u8),
        ages: impl ExactSizeIterator<Item = u16>,
        shard: &[u8],
    ) {
        tag::put(out, tag::PARITY, 3 + 2 * ages.len() + shard.len());
        out.put_slice(&[index, count, ages.len() as u8]);
        ages.for_each(|age| out.put_u16(age));
        out.put_slice(shard);
    }

    fn parse(body: &'a [u8]) -> Option<Self> {
        let (&[index, count, members], rest) = body.split_first_chunk()?;
        let (ages, shard) = rest.split_at_checked(2 * usize::from(members))?;
        let counts_fit =
            index < count && count <= Self::MAX_COUNT && (1..=Self::MAX_MEMBERS).contains(&members);
        let shard_fits = !shard.is_empty() && shard.len() % 2 == 0;
        (counts_fit && shard_fits).then_some(Self { index, count, ages, shard })
    }

    /// The sequence numbers of the members, given that of the frame which held this record.
    pub fn members(&self, sequence: u64) -> impl ExactSizeIterator<Item = u64> + Clone + use<'a> {
        let ages = self.ages.as_chunks().0.iter();
        ages.map(move |&age| sequence - u64::from(u16::from_be_bytes(age)))
    }
}
