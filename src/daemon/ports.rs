//! The control thread's halves of the ports.
//!
//! A change has three steps, of which the first two can be undone: [`Ports::open`] what is new,
//! [`Ports::steer`] the kernel, and [`Ports::close_others`].

use std::collections::HashMap;
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use ipnet::IpNet;

use super::worker::{Assignment, Share};
use super::{Error, at};
use crate::config::{Config, Port, PortKind, Problem};
use crate::engine::{Deliver, Shard};
use crate::port::{Capture, Listener, RawSockets, Refusal, Tun};

#[derive(Default)]
pub struct Ports {
    /// By label.
    open: HashMap<String, Open>,
    /// For every label there has ever been, since a flow may remember a port that is gone.
    numbers: HashMap<String, u16>,
    /// One for each worker, or none.
    raw: Vec<Arc<RawSockets>>,
}

enum Open {
    Udp(Arc<Listener>),
    Capture(Capture),
    Tun(Tun),
}

impl Ports {
    /// Opens what `config` needs and is not open yet.
    pub fn open(&mut self, config: &Config) -> Result<(), Error> {
        for port in &config.ports {
            if !self.open.contains_key(&port.label) {
                let open = self.open_one(port, config).map_err(at(&port.place))?;
                self.open.insert(port.label.clone(), open);
            }
        }
        if self.raw.is_empty() && needs_raw_sockets(config) {
            let open = |_| RawSockets::open(config.limits.receive_buffer).map(Arc::new);
            self.raw = (0..config.workers).map(open).collect::<Result<_, _>>()?;
        }
        Ok(())
    }

    fn open_one(&mut self, port: &Port, config: &Config) -> Result<Open, Refusal> {
        if !self.numbers.contains_key(&port.label) {
            let number = u16::try_from(self.numbers.len()).map_err(|_| Refusal {
                cause: "reloads have used up the numbers for ports".to_owned(),
                remedy: "restart the daemon".to_owned(),
            })?;
            self.numbers.insert(port.label.clone(), number);
        }
        let (workers, buffer) = (config.workers, config.limits.receive_buffer);
        Ok(match &port.kind {
            PortKind::Udp { listen, to, .. } => {
                let listener = Listener::bind(*listen, is_dual_stack(*listen, config), buffer)?;
                let address = listener.address().unwrap_or(*listen);
                tracing::info!("taking datagrams for {to} on {address}");
                Open::Udp(Arc::new(listener))
            }
            PortKind::Capture { interface, .. } => {
                Open::Capture(Capture::open(interface, workers, buffer)?)
            }
            PortKind::Tun { name, .. } => Open::Tun(Tun::open(name, workers, buffer)?),
        })
    }

    /// Makes the kernel lead the peers' routes into the ports, but not the `spared` addresses.
    /// A port that fails does not keep the others from being steered.
    pub fn steer(&mut self, config: &Config, spared: &[IpAddr]) -> Result<(), Problem> {
        if !follows_interfaces(config) {
            return Ok(());
        }
        let (routes, interfaces) = (routes_by_worker(config), pnet_datalink::interfaces());
        let steer = |port: &Port| {
            match (self.open.get_mut(&port.label), &port.kind) {
                (Some(Open::Capture(capture)), PortKind::Capture { mode, .. }) => {
                    capture.steer(*mode, &routes, &interfaces)
                }
                (Some(Open::Tun(tun)), PortKind::Tun { mtu, addresses, .. }) => {
                    tun.steer(*mtu, addresses, &routes, spared, &interfaces)
                }
                _ => Ok(()),
            }
            .map_err(at(&port.place))
        };
        config.ports.iter().map(steer).collect::<Vec<_>>().into_iter().collect()
    }

    /// Lets go of what `config` does not need. It closes when the workers have let go too.
    pub fn close_others(&mut self, config: &Config) {
        self.open.retain(|label, _| config.ports.iter().any(|port| port.label == *label));
        if !needs_raw_sockets(config) {
            self.raw.clear();
        }
    }

    pub fn assign(&mut self, config: &Config, worker: usize) -> Vec<Assignment> {
        let assign = |port: &Port| {
            let share = match (self.open.get_mut(&port.label)?, &port.kind) {
                (Open::Udp(listener), PortKind::Udp { to, peer, .. }) => {
                    Share::Udp { listener: Arc::clone(listener), to: *to, peer: peer.clone() }
                }
                (Open::Udp(_), _) => return None,
                (Open::Capture(capture), _) => {
                    let (reader, selection) = (capture.take_reader(worker), capture.selection());
                    Share::Capture { reader, selection }
                }
                (Open::Tun(tun), _) => Share::Tun(tun.device(worker)),
            };
            Some(Assignment { number: self.numbers[&port.label], label: port.label.clone(), share })
        };
        config.ports.iter().filter_map(assign).collect()
    }

    pub fn raw_sockets(&self, worker: usize) -> Option<Arc<RawSockets>> {
        self.raw.get(worker).cloned()
    }

    /// Where a `udp` port listens.
    pub fn address(&self, port: &Port) -> Option<SocketAddr> {
        match self.open.get(&port.label)? {
            Open::Udp(listener) => listener.address().ok(),
            _ => None,
        }
    }
}

/// Whether a change in the host's interfaces can matter to a port.
pub fn follows_interfaces(config: &Config) -> bool {
    config.ports.iter().any(|port| !matches!(port.kind, PortKind::Udp { .. }))
}

/// `[::]` takes IPv4 too, unless the configuration listens for that separately.
pub fn is_dual_stack(address: SocketAddr, config: &Config) -> bool {
    let ports = config.ports.iter().filter_map(|port| match port.kind {
        PortKind::Udp { listen, .. } => Some(listen),
        _ => None,
    });
    let mut all = ports.chain(config.listen.as_ref().map(|listen| listen.value));
    address.port() == 0 || !all.any(|other| other.is_ipv4() && other.port() == address.port())
}

fn needs_raw_sockets(config: &Config) -> bool {
    let has = |kind: fn(&PortKind) -> bool| config.ports.iter().any(|port| kind(&port.kind));
    let transparent = config.settings.peers.iter().any(|it| it.deliver == Deliver::Transparent);
    has(|kind| matches!(kind, PortKind::Capture { .. }))
        || transparent && !has(|kind| matches!(kind, PortKind::Tun { .. }))
}

fn routes_by_worker(config: &Config) -> Vec<Vec<IpNet>> {
    let (own, count) = (config.settings.key.public_key(), config.workers);
    let of_worker = |index| {
        let peers = config.settings.peers.iter();
        let owned = peers.filter(|peer| Shard { index, count }.owns(&own, &peer.public_key));
        owned.flat_map(|peer| peer.routes.iter().copied()).collect()
    };
    (0..count).map(of_worker).collect()
}
