//! The core's one face.

mod io;
mod settings;
pub mod stats;

pub use io::{Checksum, Content, Datagram, Delivery, Inlet, Path, PeerId, Transmit};
pub use settings::{Allow, Deliver, Limits, Mtu, PeerSettings, Settings, Shard};
