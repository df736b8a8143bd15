//! Filling a frame from a lane: first the definitions that it needs, then its records.

use bytes::BufMut;

use super::Origin;
use crate::aggregate::{Cut, Entry, Queue};
use crate::codec::OutgoingFlows;
use crate::wire::{Definition, Piece, number};

/// What a padded frame has beyond its slot's `size`, so that it can be filled even when it starts
/// and ends with a piece and defines a flow.
const PADDING_MARGIN: usize = 2 * Piece::MAX_OVERHEAD + Definition::MAX_LEN;

/// What went into a frame.
#[derive(Default)]
pub struct Packed {
    /// The length of the plaintext.
    pub len: usize,
    /// The records that end in this frame, and their whole length.
    pub count: usize,
    pub count_bytes: usize,
    /// The record bytes in this frame.
    pub bytes: usize,
    /// How far the next record has got, if a piece of it went.
    pub split: Option<(u64, usize)>,
    /// Whether a record was left behind for want of room on the path.
    pub filled: bool,
}

/// Writes the plaintext of frame `sequence`, leaving the queue as it is.
pub fn pack(
    queue: &Queue,
    cut: &Cut,
    flows: &mut OutgoingFlows<Origin>,
    sequence: u64,
    room: &mut [u8],
) -> Packed {
    let limit = if cut.pad { room.len().min(cut.bytes + PADDING_MARGIN) } else { room.len() };
    let mut out = &mut room[..limit];
    // A piece can name a first frame only so far back. Past that its record starts again.
    let resumed = queue.split.filter(|(first, _)| sequence - first <= number::MAX as u64);
    let mut packed = Packed::default();
    // In the steady state, all records that the rule chose are whole and of known flows.
    let is_plain = |entry: &Entry| flows.get(entry.flow).known_to_peer;
    let chosen = &queue.entries()[..cut.least];
    let bytes = chosen.iter().map(|entry| entry.size as usize).sum();
    if resumed.is_none() && bytes <= cut.bytes.min(limit) && chosen.iter().all(is_plain) {
        (packed.count, packed.count_bytes, packed.bytes) = (chosen.len(), bytes, bytes);
    }
    // The bytes that the records chosen so far will take, pieces' headers included.
    let mut reserved = packed.bytes;
    let mut last_piece = 0;

    for (at, entry) in queue.entries().iter().enumerate().take(cut.most).skip(packed.count) {
        if at >= cut.least && entry.arrival > cut.horizon {
            break;
        }
        let sent = resumed.filter(|_| at == 0).map_or(0, |(_, sent)| sent);
        let left = entry.size as usize - sent;
        let definition = flows.definition(entry.flow, sequence);
        let free = out.len().saturating_sub(reserved + definition.map_or(0, |d| d.len()));
        let allowed = cut.bytes - packed.bytes;
        let cost = left + if sent > 0 { Piece::MAX_OVERHEAD } else { 0 };
        let fits = left <= allowed && cost <= free;
        if !fits {
            packed.filled = cost > free;
            if at == 0 || cut.fill {
                last_piece = allowed.min(free.saturating_sub(Piece::MAX_OVERHEAD));
            }
            if last_piece == 0 {
                break;
            }
        }
        if let Some(definition) = definition {
            definition.put(&mut out);
            flows.defined(&definition, sequence);
        }
        if !fits {
            packed.bytes += last_piece;
            break;
        }
        (reserved, packed.bytes) = (reserved + cost, packed.bytes + left);
        (packed.count, packed.count_bytes) = (at + 1, packed.count_bytes + entry.size as usize);
    }

    let put_piece = |out: &mut &mut [u8], record: &[u8], (first, offset): (u64, usize), end| {
        let age = (sequence - first) as usize;
        Piece { age, offset, total: record.len(), bytes: &record[offset..end] }.put(out);
    };
    let (mut whole, later) = queue.bytes().split_at(packed.count_bytes);
    if let Some(resumed) = resumed.filter(|_| packed.count > 0) {
        let (first, rest) = whole.split_at(queue.entries()[0].size as usize);
        put_piece(&mut out, first, resumed, first.len());
        whole = rest;
    }
    out.put_slice(whole);
    packed.split = resumed.filter(|_| packed.count == 0);
    if last_piece > 0 {
        let (first, offset) = packed.split.unwrap_or((sequence, 0));
        let record = &later[..queue.entries()[packed.count].size as usize];
        put_piece(&mut out, record, (first, offset), offset + last_piece);
        packed.split = Some((first, offset + last_piece));
    }
    if cut.pad {
        out.put_bytes(0, out.len());
    }
    packed.len = limit - out.len();
    packed
}
