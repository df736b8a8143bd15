//! Sheaf aggregates small UDP and IoT packets into few encrypted frames.
//!
//! Most users want the `sheaf` command, which the README describes. The library is for a program
//! that speaks to Sheaf nodes with I/O of its own. An [`Engine`] is a whole node but for its
//! sockets and its clock: packets and frames go in, and frames and packets come out.
//!
//! ```
//! use sheaf::{Content, Datagram, Engine, FlowKey, Inlet, PrivateKey, Settings, Time};
//!
//! // Outside an example, the keys and seeds must be random and secret.
//! let keys = [[1; 32], [2; 32]].map(PrivateKey::from_random);
//! let [gateway_key, hub_key] = keys.each_ref().map(PrivateKey::public_key);
//! let gateway = format!("peers: [{{ name: hub, public_key: {hub_key}, endpoint: 192.0.2.1:7420 }}]");
//! let hub = format!(
//!     "listen: 0.0.0.0:7420\npeers: [{{ name: site, public_key: {gateway_key}, allow: 10.0.3.2 }}]"
//! );
//! let mut gateway = Engine::new(Settings::from_yaml(&gateway, &keys[0])?, [3; 32]);
//! let mut hub = Engine::new(Settings::from_yaml(&hub, &keys[1])?, [4; 32]);
//!
//! let peer = gateway.peer("hub").unwrap();
//! let flow = FlowKey::udp("10.0.1.7:40000".parse()?, "10.0.3.2:5683".parse()?);
//! for payload in [b"21.5", b"21.6", b"21.4"] {
//!     let inlet = Inlet::Udp { port: 0, local: 0 };
//!     gateway.send_datagram(Time::ZERO, peer, inlet, Datagram { flow, dscp: 0, payload });
//! }
//!
//! // A real driver sends each message from a UDP socket, and sleeps until the deadline.
//! let site: std::net::SocketAddr = "198.51.100.1:4000".parse()?;
//! let (mut buffer, mut readings) = ([0; Engine::MAX_MESSAGE], Vec::new());
//! while let Some(now) = gateway.deadline() {
//!     while let Some(sent) = gateway.transmit(now, &mut buffer) {
//!         hub.receive(now, site.into(), &mut buffer[..sent.len], |delivery| {
//!             if let Content::Datagram(datagram) = delivery.content {
//!                 readings.push(datagram.payload.to_vec());
//!             }
//!         });
//!         while let Some(answer) = hub.transmit(now, &mut buffer) {
//!             gateway.receive(now, sent.path, &mut buffer[..answer.len], |_| {});
//!         }
//!     }
//! }
//! assert_eq!(readings, [b"21.5", b"21.6", b"21.4"]);
//! # Ok::<(), Box<dyn std::error::Error>>(())
//! ```

mod aggregate;
mod cli;
mod codec;
mod config;
mod daemon;
mod engine;
#[cfg(any(test, fuzzing))]
#[doc(hidden)]
pub mod fuzz;
mod host;
mod link;
mod model;
mod monitor;
mod offline;
mod packet;
mod port;
mod repair;
mod sim;
mod state;
mod sys;
mod time;
mod traffic;
mod wire;

pub use cli::main;
pub use config::ConfigError;
pub use engine::{
    Checksum, Content, Datagram, Delivery, Engine, Inlet, Path, PeerId, Settings, Transmit,
};
pub use link::{BadKey, PrivateKey, PublicKey};
pub use packet::FlowKey;
pub use time::Time;
