//! The way to a peer.

mod mtu;

pub use mtu::{Mtu, PathMtu};
