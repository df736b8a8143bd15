//! Devices, a gateway, a hub and a server in one process, joined by loopback sockets.

mod fleet;
mod sensor;

use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use tokio::signal::unix::{SignalKind, signal};
use tokio::task::spawn_blocking;

use super::Error;
use super::node::Node;
use crate::config::{self, Config};
use crate::monitor::Status;
pub use fleet::{Arrived, DEVICES, RATE};

pub const MAX_WAIT: Duration = Duration::from_millis(25);

/// Where the parts of a running demonstration are.
pub struct Scene {
    pub gateway: SocketAddr,
    pub hub: SocketAddr,
    pub server: SocketAddr,
    /// The gateway's.
    pub admin: Option<SocketAddr>,
}

pub struct Outcome {
    pub sent: u32,
    pub arrived: Arrived,
    pub gateway: Status,
}

/// Runs for `span`, or until SIGINT or SIGTERM. `progress` is told the time gone by.
pub fn run(
    span: Duration,
    admin: SocketAddr,
    started: impl FnOnce(&Scene),
    progress: impl Fn(Duration) + Send + 'static,
) -> Result<Outcome, Error> {
    super::block_on(async {
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let socket = UdpSocket::bind((Ipv4Addr::LOCALHOST, 0))?;
        let server = socket.local_addr()?;
        let (gateway, hub) = start_pair(server, admin, span).await?;
        let port = gateway.ports.address(&gateway.config.ports[0]).expect("it is a `udp` port");
        started(&Scene { gateway: port, hub: hub.uplink, server, admin: gateway.admin });

        let [stop_devices, stop_server] = [(); 2].map(|()| Arc::new(AtomicBool::new(false)));
        let (announce, expected) = mpsc::channel();
        let stop = Arc::clone(&stop_server);
        let server = spawn_blocking(move || fleet::serve(&socket, &expected, &stop));
        let stop = Arc::clone(&stop_devices);
        let mut devices =
            spawn_blocking(move || fleet::send(port, span, &announce, &stop, progress));
        let sent = loop {
            tokio::select! {
                sent = &mut devices => break sent.map_err(std::io::Error::from)??,
                _ = interrupt.recv() => stop_devices.store(true, Ordering::Relaxed),
                _ = terminate.recv() => stop_devices.store(true, Ordering::Relaxed),
            }
        };
        let monitor = gateway.monitor.clone();
        gateway.stop().await?;
        hub.stop().await?;
        stop_server.store(true, Ordering::Relaxed);
        let arrived = server.await.map_err(std::io::Error::from)??;
        Ok(Outcome { sent, arrived, gateway: monitor.status() })
    })
}

async fn start_pair(
    server: SocketAddr,
    admin: SocketAddr,
    span: Duration,
) -> Result<(Node, Node), Error> {
    let [gateway_key, hub_key] = [(); 2].map(|()| config::random_key());
    let (gateway_public, hub_public) = (gateway_key.public_key(), hub_key.public_key());
    let hub = format!(
        "admin: off\n\
         listen: 127.0.0.1:0\n\
         peers: [{{ name: gateway, public_key: '{gateway_public}', allow: '{server}' }}]\n"
    );
    let hub = Node::start(config::parse("hub.yaml", &hub, hub_key)?).await?;
    // A prediction is scored one window after it is made.
    let window = (span / 3).clamp(Duration::from_secs(1), Duration::from_secs(3)).as_millis();
    let (endpoint, max_wait) = (hub.uplink, MAX_WAIT.as_millis());
    let gateway = format!(
        "admin: '{admin}'\n\
         listen: 127.0.0.1:0\n\
         peers: [{{ name: hub, public_key: '{hub_public}', endpoint: '{endpoint}', rate: 10Mbit }}]\n\
         ports: [{{ type: udp, listen: '127.0.0.1:0', to: '{server}' }}]\n\
         classes: [{{ name: telemetry, policy: {{ type: mtms, max_wait: {max_wait}ms }}, compress: best }}]\n\
         model: {{ window: {window}ms }}\n"
    );
    let gateway: Config = config::parse("gateway.yaml", &gateway, gateway_key)?;
    Ok((Node::start(gateway).await?, hub))
}
