//! A running node, as the control thread holds it.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;

use super::dns::Names;
use super::ports::{self, Ports};
use super::worker::{FLUSH_LIMIT, Handle, Kit, Order, Plan};
use super::{Error, at};
use crate::config::Config;
use crate::engine::{Settings, Shard};
use crate::monitor::{self, Monitor};
use crate::port::{Listener, Refusal, Uplink};
use crate::sys;

pub struct Node {
    pub config: Config,
    pub monitor: Monitor,
    pub names: Names,
    pub ports: Ports,
    /// Where frames and HTTP really arrive.
    pub uplink: SocketAddr,
    pub admin: Option<SocketAddr>,
    workers: Vec<Handle>,
    /// How each worker has ended.
    pub ended: UnboundedReceiver<io::Result<()>>,
    descriptor_limit: usize,
}

impl Node {
    /// Returns once packets are being carried. If anything is refused, nothing stays open.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let descriptor_limit = sys::process::raise_descriptor_limit()?;
        let admin = bind_admin(&config).await?;
        let uplinks = bind_uplinks(&config)?;
        let uplink = uplinks[0].address()?;
        let has_ipv4 = uplink.is_ipv4()
            || uplink.ip().is_unspecified() && uplinks[0].socket.only_v6().is_ok_and(|only| !only);
        let (ended_sender, ended) = unbounded_channel();
        let mut node = Self {
            monitor: Monitor::start(sys::now, config.model)?,
            names: Names::new(has_ipv4, uplink.is_ipv6()),
            ports: Ports::default(),
            admin: admin.as_ref().map(TcpListener::local_addr).transpose()?,
            workers: Vec::new(),
            config,
            uplink,
            ended,
            descriptor_limit,
        };
        node.ports.open(&node.config)?;
        node.ports.steer(&node.config, &node.names.spared(&node.config))?;
        node.names.follow(&node.config);
        for (index, uplink) in uplinks.into_iter().enumerate() {
            let (limits, monitor) = (node.config.limits, node.monitor.clone());
            let may_change_port = node.config.listen.is_none();
            let kit =
                Kit { settings: node.settings(index), uplink, may_change_port, limits, monitor };
            node.workers.push(Handle::spawn(kit, ended_sender.clone())?);
        }
        node.hand_out(false);
        if !node.workers_answer().await {
            return Err(node.ended.recv().await.and_then(Result::err).unwrap_or_else(gone).into());
        }
        if let Some(admin) = admin {
            tokio::spawn(node.monitor.clone().serve(admin));
        }
        Ok(node)
    }

    /// Switches to `config`, or on failure goes on as before.
    pub async fn reconfigure(&mut self, config: Config) -> Result<(), Error> {
        let spared = self.names.spared(&config);
        let opened = self.ports.open(&config);
        if let Err(error) = opened.and_then(|()| Ok(self.ports.steer(&config, &spared)?)) {
            self.ports.close_others(&self.config);
            self.steer_again();
            return Err(error);
        }
        self.ports.close_others(&config);
        self.names.follow(&config);
        self.config = config;
        self.hand_out(true);
        self.workers_answer().await;
        Ok(())
    }

    /// Brings the ports up to date with the host's interfaces and the peers' addresses.
    /// Says whether that worked.
    pub fn steer_again(&mut self) -> bool {
        if !ports::follows_interfaces(&self.config) {
            return true;
        }
        let steered = self.ports.steer(&self.config, &self.names.spared(&self.config));
        self.hand_out(false);
        steered.inspect_err(|problem| tracing::error!("{}", problem.summary())).is_ok()
    }

    /// Tells the workers where the peers that use this host name are now.
    pub fn moved(&mut self, host: &str) {
        // First, so that frames for the new address are not routed into a `tun` port.
        self.steer_again();
        for (peer, addresses) in self.names.peers_at(host, &self.config) {
            for worker in &self.workers {
                worker.order(Order::Endpoints { peer: peer.clone(), addresses: addresses.clone() });
            }
        }
    }

    /// Resolves once every worker has carried out its orders, to false if one is gone.
    pub fn workers_answer(&self) -> impl Future<Output = bool> + use<> {
        let ask = |worker: &Handle| {
            let (question, answer) = oneshot::channel();
            worker.order(Order::Report(question));
            answer
        };
        let answers: Vec<_> = self.workers.iter().map(ask).collect();
        async {
            let mut all = true;
            for answer in answers {
                all &= answer.await.is_ok();
            }
            all
        }
    }

    /// Sends what is waiting, for a bounded time.
    pub async fn stop(mut self) -> io::Result<()> {
        // The kernel takes back what was diverted before the workers read the last of it.
        drop(self.ports);
        let workers = self.workers.drain(..).count();
        let all_ended = async {
            for _ in 0..workers {
                self.ended.recv().await.unwrap_or(Ok(()))?;
            }
            Ok(())
        };
        let limit = FLUSH_LIMIT + Duration::from_secs(2);
        tokio::time::timeout(limit, all_ended).await.unwrap_or_else(|_| Err(gone()))
    }

    fn settings(&self, worker: usize) -> Settings {
        let mut settings = self.config.settings.clone();
        settings.shard = Shard { index: worker as u8, count: self.config.workers };
        for (peer, written) in settings.peers.iter_mut().zip(&self.config.endpoints) {
            peer.endpoints = self.names.addresses(written);
        }
        settings
    }

    fn hand_out(&mut self, with_settings: bool) {
        let descriptors = self.descriptors_for_delivery();
        for (index, worker) in self.workers.iter().enumerate() {
            worker.order(Order::Configure(Box::new(Plan {
                settings: with_settings.then(|| self.settings(index)),
                ports: self.ports.assign(&self.config, index),
                raw: self.ports.raw_sockets(index),
                limits: self.config.limits,
                descriptors,
            })));
        }
    }

    /// Each worker's share of what is left when HTTP, DNS and a reload have enough.
    fn descriptors_for_delivery(&self) -> usize {
        let (workers, ports) = (self.workers.len(), self.config.ports.len());
        let reserve = 32 + monitor::MAX_CONNECTIONS + 8 * workers + ports * (workers + 1);
        (self.descriptor_limit - reserve.min(self.descriptor_limit / 2)) / workers
    }
}

pub fn gone() -> io::Error {
    io::Error::other("a worker has stopped answering")
}

async fn bind_admin(config: &Config) -> Result<Option<TcpListener>, Error> {
    let Some(admin) = &config.admin else { return Ok(None) };
    let refuse = |error| at(&admin.place)(Refusal::to_listen(admin.value, &error));
    Ok(Some(TcpListener::bind(admin.value).await.map_err(refuse)?))
}

fn bind_uplinks(config: &Config) -> Result<Vec<Listener>, Error> {
    let address = config.listen.as_ref().map(|listen| listen.value);
    let dual_stack = address.is_none_or(|address| ports::is_dual_stack(address, config));
    let bound = Uplink::bind(address, dual_stack, config.workers, &config.limits);
    match &config.listen {
        Some(listen) => Ok(bound.map_err(at(&listen.place))?),
        None => Ok(bound?),
    }
}
