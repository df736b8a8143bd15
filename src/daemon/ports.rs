//! The control thread's halves of the ports.
//!
//! A change has three steps, of which the first two can be undone: [`Ports::open`] what is new,
//! [`Ports::sync_with_host`], and [`Ports::close_others`].

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr};
use std::sync::Arc;

use super::worker::{Assignment, Share};
use super::{Error, at, requirements};
use crate::config::{Config, Port, PortKind};
use crate::host::{Interface, UplinkNeeds};
use crate::port::{Binding, Capture, OverlapLog, RawSockets, Refusal, Steering, Tun, Udp};

#[derive(Default)]
pub struct Ports {
    /// By label.
    open: HashMap<String, Open>,
    /// For every label there has ever been, since a flow may remember a port that is gone.
    numbers: HashMap<String, u16>,
    /// One for each worker, or none.
    raw: Vec<Arc<RawSockets>>,
    /// The broadcast addresses and groups that a node with a `tun` port delivers to transparently.
    broadcasts: BTreeSet<IpAddr>,
    overlaps: OverlapLog,
}

enum Open {
    Udp(Udp),
    Capture(Capture),
    Tun(Tun),
}

/// Ports that take nothing any more. Keep this until the workers have let go of them, since what
/// the ports have set up for NAT must outlast their last replies.
pub struct Withdrawn {
    _ports: Vec<Open>,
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
        if requirements::needs_raw_sockets(config) {
            self.open_raw_sockets(config)?;
        }
        Ok(())
    }

    fn open_raw_sockets(&mut self, config: &Config) -> Result<(), Refusal> {
        if self.raw.is_empty() {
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
            PortKind::Udp { listen, interface, to, .. } => {
                let (interface, dual_stack) =
                    (interface.clone(), requirements::is_dual_stack(*listen, config));
                let udp = Udp::open(Binding { address: *listen, interface, dual_stack, buffer })?;
                let address = udp.listener().and_then(|it| it.address().ok()).unwrap_or(*listen);
                tracing::info!("taking datagrams for {to} on {address}");
                Open::Udp(udp)
            }
            PortKind::Capture { interface, .. } => {
                Open::Capture(Capture::open(interface, workers, buffer)?)
            }
            PortKind::Tun { name, .. } => Open::Tun(Tun::open(name, workers, buffer)?),
        })
    }

    /// Brings the ports up to date with the host, and has the kernel lead the peers' routes into
    /// them, apart from what the uplink `needs`. A port that fails does not hold up the others.
    pub fn sync_with_host(&mut self, config: &Config, needs: &UplinkNeeds) -> Result<(), Error> {
        let interfaces =
            if requirements::follows_host(config) { Interface::all()? } else { Vec::new() };
        let prepared = self.each(config, |open, kind| match (open, kind) {
            (Open::Udp(udp), PortKind::Udp { listen, .. }) => {
                udp.follow_interfaces(&interfaces)?;
                udp.ignore_own_broadcasts(requirements::could_hear_itself(*listen, config));
                Ok(())
            }
            (Open::Tun(tun), PortKind::Tun { mtu, addresses, .. }) => {
                tun.set_up(*mtu, addresses, &interfaces)
            }
            _ => Ok(()),
        });
        let routed = match requirements::takes_routes(config) {
            true => self.take_routes(config, needs, &interfaces),
            false => Ok(()),
        };
        self.raw.iter().for_each(|raw| raw.set_marked(requirements::takes_routes(config)));
        prepared.and(routed)
    }

    fn take_routes(
        &mut self,
        config: &Config,
        needs: &UplinkNeeds,
        interfaces: &[Interface],
    ) -> Result<(), Error> {
        let devices = self.open.values().flat_map(|open| match open {
            Open::Tun(tun) => tun.indices(),
            _ => Vec::new(),
        });
        let (has_tun, routes) =
            (requirements::has_tun_port(config), requirements::routes_by_worker(config));
        let captured = config.ports.iter().filter_map(|port| match &port.kind {
            PortKind::Capture { interface, .. } => Interface::named(interface, interfaces),
            _ => None,
        });
        let (devices, captured) = (Vec::from_iter(devices), Vec::from_iter(captured));
        let steering = Steering::read(&routes, needs, interfaces, &devices, &captured)?;
        self.overlaps.update(&steering);
        let steered = self.each(config, |open, kind| match (open, kind) {
            (Open::Capture(capture), PortKind::Capture { mode, .. }) => {
                capture.steer(*mode, &steering)
            }
            (Open::Tun(tun), _) => tun.steer(&steering),
            _ => Ok(()),
        });
        let is_for_many =
            |ip: &IpAddr| has_tun && (ip.is_multicast() || steering.routing.is_broadcast(*ip));
        self.set_broadcasts(
            requirements::named_by_transparent_peers(config).filter(is_for_many).collect(),
            config,
        );
        steered
    }

    /// A node that lacks the privilege for raw sockets goes on without its broadcasts.
    fn set_broadcasts(&mut self, broadcasts: BTreeSet<IpAddr>, config: &Config) {
        if let Some(new) = broadcasts.difference(&self.broadcasts).next().copied()
            && let Err(refusal) = self.open_raw_sockets(config)
        {
            tracing::warn!("nothing can be delivered to {new}: {refusal}");
        }
        self.broadcasts = broadcasts;
    }

    /// Applies `step` to every port, and returns the first refusal.
    fn each(
        &mut self,
        config: &Config,
        mut step: impl FnMut(&mut Open, &PortKind) -> Result<(), Refusal>,
    ) -> Result<(), Error> {
        let mut outcome = Ok(());
        for Port { label, kind, place } in &config.ports {
            let stepped = self.open.get_mut(label).map_or(Ok(()), |open| step(open, kind));
            outcome = outcome.and(stepped.map_err(at(place)));
        }
        Ok(outcome?)
    }

    /// Lets go of what `config` does not need. It closes when the workers have let go too.
    pub fn close_others(&mut self, config: &Config) -> Withdrawn {
        if !requirements::takes_routes(config) {
            self.broadcasts.clear();
        }
        if !requirements::needs_raw_sockets(config) && self.broadcasts.is_empty() {
            self.raw.clear();
        }
        self.close_unless(|label| config.ports.iter().any(|port| port.label == label))
    }

    pub fn close_all(&mut self) -> Withdrawn {
        self.close_unless(|_| false)
    }

    fn close_unless(&mut self, is_kept: impl Fn(&str) -> bool) -> Withdrawn {
        let withdraw = |(_, mut open)| {
            match &mut open {
                Open::Udp(_) => {}
                Open::Capture(capture) => capture.withdraw(),
                Open::Tun(tun) => tun.withdraw(),
            }
            open
        };
        Withdrawn {
            _ports: self.open.extract_if(|label, _| !is_kept(label)).map(withdraw).collect(),
        }
    }

    pub fn assign(&mut self, config: &Config, worker: usize) -> Vec<Assignment> {
        let assign = |port: &Port| {
            let share = match (self.open.get_mut(&port.label)?, &port.kind) {
                (Open::Udp(udp), PortKind::Udp { to, peer, .. }) => Share::Udp {
                    listener: Arc::clone(udp.listener()?),
                    to: *to,
                    peer: peer.clone(),
                },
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

    pub fn broadcasts(&self) -> Vec<IpAddr> {
        self.broadcasts.iter().copied().collect()
    }

    /// Where a `udp` port listens.
    pub fn address(&self, port: &Port) -> Option<SocketAddr> {
        match self.open.get(&port.label)? {
            Open::Udp(udp) => udp.listener()?.address().ok(),
            _ => None,
        }
    }
}
