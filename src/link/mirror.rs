//! A link whose peer is its own reflection, so that a fuzzer can reach what lies behind the cipher
//! without paying for a handshake on every run.

use std::time::Duration;

use super::path::Exchange;
use super::{Established, Link, Local, Path, Role, Time};
use crate::link::session::{Cipher, Keys, Session};
use crate::wire::Header;

impl Link {
    /// Brings the link up with keys under which it accepts its own frames.
    pub fn mirror(&mut self, local: &mut Local, path: Path) -> Established {
        let hello = self.hello(local, None);
        let (agreed, cipher) = (hello.features, || Cipher::new(&[0; 32], hello.features));
        let keys = Keys { seal: cipher(), open: cipher(), mine: hello, theirs: hello, agreed };
        let session = Session::new(Time::ZERO, local, keys, Role::Responder);
        self.establish(Time::ZERO, local, session, path, Exchange::inexact(Duration::ZERO, 0))
    }

    /// The plaintext of a frame from the peer, which the link does not take as received.
    #[cfg(test)]
    pub fn decrypt<'a>(&self, frame: &'a mut [u8]) -> &'a [u8] {
        let Some(crate::wire::Message::Frame(header)) = crate::wire::Message::parse(frame) else {
            panic!("not a frame");
        };
        let keys = &self.sessions.current().expect("the link has a session").keys;
        assert!(keys.open.open(header.sequence_near(keys.theirs.sequence), header.len(), frame));
        &frame[header.len()..frame.len() - keys.open.tag_len()]
    }

    /// An authentic frame for a mirrored link, `offset` frames after its first.
    pub fn forge(&self, offset: u16, asks: bool, protected: bool, plaintext: &[u8]) -> Vec<u8> {
        let keys = &self.sessions.current().expect("the link is mirrored").keys;
        let sequence = keys.theirs.sequence + u64::from(offset);
        let (index, is_short) = (keys.mine.index, false);
        let header = Header { index, sequence: sequence as u32, asks, protected, is_short };
        let mut frame = Vec::new();
        header.put(&mut frame);
        frame.extend(plaintext.iter().chain(&vec![0; keys.open.tag_len()]));
        keys.open.seal(sequence, header.len(), &mut frame);
        frame
    }
}
