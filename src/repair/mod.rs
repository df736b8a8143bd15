//! Reed-Solomon parity over the plaintexts of a lane's frames.
//!
//! A member's shard is its length, its plaintext, and zeros up to the group's longest. Members
//! are ordinary frames and are delivered as they come; parity only fills gaps.
//!
//! The sender's [`Protector`] forms groups and times their parity, and the receiver's [`Store`]
//! keeps frames until their group is whole.

mod group;
mod protector;
mod store;

pub use group::ParityEncoder;
pub use protector::{PeerStore, Protector};
pub use store::Store;

fn fill_shard(shard: &mut Vec<u8>, plaintext: &[u8]) {
    shard.clear();
    shard.extend_from_slice(&(plaintext.len() as u16).to_be_bytes());
    shard.extend_from_slice(plaintext);
}
