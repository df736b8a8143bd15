//! Encrypting frames in place.

use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use crate::wire::{HEADER_LEN, TAG_LEN};

/// The key of one direction of a session. A frame's sequence number is its nonce.
pub struct Cipher(LessSafeKey);

impl Cipher {
    pub fn new(key: &[u8; 32], aes: bool) -> Self {
        let algorithm = if aes { &AES_256_GCM } else { &CHACHA20_POLY1305 };
        Self(LessSafeKey::new(UnboundKey::new(algorithm, key).expect("both take 32-byte keys")))
    }

    /// Encrypts what lies between the header and the room for the tag.
    pub fn seal(&self, sequence: u64, frame: &mut [u8]) {
        let (header, rest) = frame.split_at_mut(HEADER_LEN);
        let (plaintext, room) = rest.split_at_mut(rest.len() - TAG_LEN);
        let tag = self.0.seal_in_place_separate_tag(nonce(sequence), Aad::from(header), plaintext);
        room.copy_from_slice(tag.expect("a frame is far below the cipher's limit").as_ref());
    }

    /// Decrypts a frame in place and says whether it is authentic.
    pub fn open(&self, sequence: u64, frame: &mut [u8]) -> bool {
        let (header, rest) = frame.split_at_mut(HEADER_LEN);
        self.0.open_in_place(nonce(sequence), Aad::from(header), rest).is_ok()
    }
}

fn nonce(sequence: u64) -> Nonce {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&sequence.to_be_bytes());
    Nonce::assume_unique_for_key(nonce)
}
