//! Encrypting frames in place.

use aes::Aes256;
use ccm::consts::{U8, U12};
use ccm::{AeadInOut, Ccm, KeyInit};
use ring::aead::{AES_256_GCM, Aad, CHACHA20_POLY1305, LessSafeKey, Nonce, UnboundKey};

use crate::wire::{Features, SHORT_TAG_LEN, TAG_LEN};

/// The key of one direction of a session. A frame's sequence number is its nonce.
pub enum Cipher {
    FullTags(Box<LessSafeKey>),
    /// CCM is designed for short tags. A truncated GCM or Poly1305 tag is weaker than its length.
    ShortTags(Box<Ccm<Aes256, U8, U12>>),
}

impl Cipher {
    /// `agreed` is what both ends have offered.
    pub fn new(key: &[u8; 32], agreed: Features) -> Self {
        if agreed.short_tags {
            return Self::ShortTags(Box::new(Ccm::new(key.into())));
        }
        let algorithm = if agreed.aes { &AES_256_GCM } else { &CHACHA20_POLY1305 };
        let key = UnboundKey::new(algorithm, key).expect("both take 32-byte keys");
        Self::FullTags(Box::new(LessSafeKey::new(key)))
    }

    #[inline]
    pub fn tag_len(&self) -> usize {
        match self {
            Self::FullTags(_) => TAG_LEN,
            Self::ShortTags(_) => SHORT_TAG_LEN,
        }
    }

    /// Encrypts what lies between a header of `header_len` and the room for the tag.
    pub fn seal(&self, sequence: u64, header_len: usize, frame: &mut [u8]) {
        const FITS: &str = "a frame is far below the cipher's limit";
        let (header, rest) = frame.split_at_mut(header_len);
        let (plaintext, room) = rest.split_at_mut(rest.len() - self.tag_len());
        match self {
            Self::FullTags(key) => {
                let nonce = Nonce::assume_unique_for_key(nonce(sequence));
                let tag = key.seal_in_place_separate_tag(nonce, Aad::from(header), plaintext);
                room.copy_from_slice(tag.expect(FITS).as_ref());
            }
            Self::ShortTags(key) => {
                let tag =
                    key.encrypt_inout_detached(&nonce(sequence).into(), header, plaintext.into());
                room.copy_from_slice(&tag.expect(FITS));
            }
        }
    }

    /// Decrypts a frame in place and says whether it is authentic. The tag stays as it is.
    pub fn open(&self, sequence: u64, header_len: usize, frame: &mut [u8]) -> bool {
        let (header, rest) = frame.split_at_mut(header_len);
        match self {
            Self::FullTags(key) => {
                let nonce = Nonce::assume_unique_for_key(nonce(sequence));
                key.open_in_place(nonce, Aad::from(header), rest).is_ok()
            }
            Self::ShortTags(key) => rest.split_last_chunk_mut().is_some_and(|(text, tag)| {
                let (nonce, tag): (_, &[u8; SHORT_TAG_LEN]) = (nonce(sequence).into(), tag);
                key.decrypt_inout_detached(&nonce, header, text.into(), tag.into()).is_ok()
            }),
        }
    }
}

fn nonce(sequence: u64) -> [u8; 12] {
    let mut nonce = [0; 12];
    nonce[4..].copy_from_slice(&sequence.to_be_bytes());
    nonce
}
