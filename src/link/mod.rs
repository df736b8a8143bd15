//! The encrypted association with a peer.

mod key;

pub use key::{BadKey, PrivateKey, PublicKey};
