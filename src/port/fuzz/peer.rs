//! A peer that has the keys, with the engine and the ports that receive its frames.

use crate::engine::Limits;
use crate::engine::fuzz::Victim;
use crate::port::sandbox::Sandbox;
use crate::wire::{HEADER_LEN, MAX_MESSAGE, Piece, TAG_LEN, tag};

const MAX_PLAINTEXT: usize = MAX_MESSAGE - HEADER_LEN - TAG_LEN;
/// A longer record is sent in pieces.
const MAX_UNSPLIT: usize = 2048;

pub struct HostilePeer {
    pub victim: Victim,
    pub sandbox: Sandbox,
    /// The number of the next frame.
    sequence: u16,
    /// What the next call of [`HostilePeer::finish_frame`] sends.
    pending: Vec<Pending>,
}

enum Pending {
    Record(Vec<u8>),
    /// The last byte of a record of `total` bytes that began in frame `first`.
    LastPiece {
        first: u16,
        total: usize,
        byte: u8,
    },
}

impl HostilePeer {
    /// The bits of `options` choose the victim's settings.
    pub fn new(options: u8) -> Self {
        let victim =
            Victim::with_limits(options, |it| it.reassembly = Limits::default().reassembly);
        let sandbox = Sandbox::new(victim.engine.stats()).expect("loopback sockets open");
        Self { victim, sandbox, sequence: 0, pending: Vec::new() }
    }

    /// Sends one frame, and passes every delivery that results to the ports.
    pub fn send(&mut self, plaintext: &[u8]) {
        let mut frame = self.victim.forge(self.sequence, plaintext);
        self.sequence = self.sequence.saturating_add(1);
        self.victim.receive_into(&mut frame, |delivery| self.sandbox.deliver(delivery));
        self.victim.check_books();
    }

    /// Adds a record to the pending frame. Of a long record, all but the last byte is sent now, so
    /// that one frame can finish several.
    pub fn add_record(&mut self, tag: usize, body: &[u8]) {
        let mut record = Vec::new();
        tag::put(&mut record, tag, body.len());
        record.extend_from_slice(body);
        let (first, total) = (self.sequence, record.len());
        if total <= MAX_UNSPLIT {
            return self.pending.push(Pending::Record(record));
        }
        let step = MAX_PLAINTEXT - Piece::MAX_OVERHEAD;
        for (index, bytes) in record[..total - 1].chunks(step).enumerate() {
            let mut plaintext = Vec::new();
            Piece { age: index, offset: index * step, total, bytes }.put(&mut plaintext, &[]);
            self.send(&plaintext);
        }
        self.pending.push(Pending::LastPiece { first, total, byte: record[total - 1] });
    }

    /// Sends the pending records, in one frame if they fit, and flushes the ports.
    pub fn finish_frame(&mut self) {
        let (mut plaintext, mut pieces) = (Vec::new(), 0);
        for pending in std::mem::take(&mut self.pending) {
            if plaintext.len() + MAX_UNSPLIT > MAX_PLAINTEXT || pieces == Piece::MOST_IN_FRAME {
                self.send(&std::mem::take(&mut plaintext));
                pieces = 0;
            }
            match pending {
                Pending::Record(record) => plaintext.extend(record),
                Pending::LastPiece { first, total, byte } => {
                    pieces += 1;
                    let age = usize::from(self.sequence - first);
                    Piece { age, offset: total - 1, total, bytes: &[byte] }
                        .put(&mut plaintext, &[]);
                }
            }
        }
        self.send(&plaintext);
        self.sandbox.flush();
    }
}
