//! A link whose peer is its own reflection, so that a fuzzer can reach what lies behind the cipher
//! without paying for a handshake on every run.

use std::time::Duration;

use super::path::Exchange;
use super::{Established, Link, Local, Path, Role, Time};
use crate::link::session::{Cipher, Keys, Session};
use crate::wire::{Header, TAG_LEN};

impl Link {
    /// Brings the link up with keys under which it accepts its own frames.
    pub fn mirror(&mut self, local: &mut Local, path: Path) -> Established {
        let (hello, cipher) = (self.hello(local), || Cipher::new(&[0; 32], true));
        let keys = Keys { seal: cipher(), open: cipher(), mine: hello, theirs: hello };
        let session = Session::new(Time::ZERO, local, keys, Role::Responder);
        self.establish(Time::ZERO, local, session, path, Exchange::inexact(Duration::ZERO, 0))
    }

    /// An authentic frame for a mirrored link, `offset` frames after its first.
    pub fn forge(&self, offset: u16, asks: bool, protected: bool, plaintext: &[u8]) -> Vec<u8> {
        let keys = &self.sessions.current().expect("the link is mirrored").keys;
        let sequence = keys.theirs.sequence + u64::from(offset);
        let header = Header { index: keys.mine.index, sequence: sequence as u32, asks, protected };
        let mut frame = [&header.to_bytes(), plaintext, &[0; TAG_LEN]].concat();
        keys.open.seal(sequence, &mut frame);
        frame
    }
}
