//! X25519 keys, written in base64 as WireGuard writes them.

use std::fmt;
use std::str::FromStr;

use base64::Engine as _;
use base64::engine::general_purpose::STANDARD;
use snow::params::DHChoice;
use snow::resolvers::{CryptoResolver, DefaultResolver};
use zeroize::Zeroizing;

/// Text that is not a key. It never quotes the text, which may be a mistyped secret.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
#[error("not a key: a key is 44 characters of base64, ending in `=`")]
#[non_exhaustive]
pub struct BadKey;

/// A node's secret. It has no `Display`, and `Debug` hides it.
#[derive(Clone, PartialEq, Eq)]
pub struct PrivateKey(Zeroizing<[u8; 32]>);

/// A node's identity.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct PublicKey(pub(super) [u8; 32]);

impl PrivateKey {
    /// Makes a key from 32 random bytes, clamped as RFC 7748 describes.
    pub fn from_random(mut bytes: [u8; 32]) -> Self {
        bytes[0] &= 0xf8;
        bytes[31] = bytes[31] & 0x7f | 0x40;
        Self(Zeroizing::new(bytes))
    }

    /// What this node's peers know it by.
    pub fn public_key(&self) -> PublicKey {
        let mut curve =
            DefaultResolver.resolve_dh(&DHChoice::Curve25519).expect("X25519 is compiled in");
        curve.set(self.bytes());
        PublicKey(curve.pubkey().try_into().expect("X25519 keys have 32 bytes"))
    }

    /// The secret as a key file holds it.
    pub(crate) fn reveal(&self) -> Zeroizing<String> {
        Zeroizing::new(STANDARD.encode(self.bytes()))
    }

    pub(super) fn bytes(&self) -> &[u8; 32] {
        &self.0
    }
}

impl PublicKey {
    /// A byte that both ends of a link derive alike, by which the kernel picks a worker.
    pub(crate) fn steering_byte(&self, other: &Self) -> u8 {
        let keys = [self.min(other).0, self.max(other).0];
        ring::digest::digest(&ring::digest::SHA256, keys.as_flattened()).as_ref()[0]
    }
}

fn decode(text: &str) -> Result<[u8; 32], BadKey> {
    let bytes = Zeroizing::new(STANDARD.decode(text.trim()).map_err(|_| BadKey)?);
    bytes.as_slice().try_into().map_err(|_| BadKey)
}

impl FromStr for PrivateKey {
    type Err = BadKey;

    fn from_str(text: &str) -> Result<Self, BadKey> {
        decode(text).map(|bytes| Self(Zeroizing::new(bytes)))
    }
}

impl FromStr for PublicKey {
    type Err = BadKey;

    fn from_str(text: &str) -> Result<Self, BadKey> {
        decode(text).map(Self)
    }
}

impl fmt::Display for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str(&STANDARD.encode(self.0))
    }
}

impl fmt::Debug for PublicKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        fmt::Display::fmt(self, f)
    }
}

impl fmt::Debug for PrivateKey {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.write_str("PrivateKey(..)")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_public_key_is_that_of_rfc_7748() {
        let alice: PrivateKey = "dwdtCnMYpX08FsFyUbJmRd9ML4frwJkqsXf7pR25LCo=\n".parse().unwrap();
        assert_eq!(alice.public_key().to_string(), "hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=");
    }

    #[test]
    fn debug_output_hides_the_secret() {
        assert_eq!(format!("{:?}", PrivateKey::from_random([7; 32])), "PrivateKey(..)");
    }
}
