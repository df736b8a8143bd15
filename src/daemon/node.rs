//! A running node, as the control thread holds it.

use std::io;
use std::net::SocketAddr;
use std::time::Duration;

use socket2::{Domain, Socket, Type};
use tokio::net::TcpListener;
use tokio::sync::mpsc::{UnboundedReceiver, unbounded_channel};
use tokio::sync::oneshot;
use tokio::time::Instant;

use super::dns::Names;
use super::ports::Ports;
use super::worker::{FLUSH_LIMIT, Handle, Kit, Order, Plan, StateKit};
use super::{Error, at, requirements};
use crate::config::{Config, Placed};
use crate::engine::{Settings, Shard};
use crate::host::Feature;
use crate::monitor::{self, Monitor};
use crate::port::{Listener, Refusal, Uplink, bind_or_freebind};
use crate::state::{self, Store};
use crate::sys;

/// How long a stop waits for the disk.
const SYNC_LIMIT: Duration = Duration::from_secs(30);
const RETRY: Duration = Duration::from_secs(5);

pub struct Node {
    pub config: Config,
    pub monitor: Monitor,
    pub names: Names,
    pub ports: Ports,
    /// Where frames and HTTP really arrive.
    pub uplink: SocketAddr,
    pub admin: Option<SocketAddr>,
    workers: Vec<Handle>,
    state: Option<state::Thread>,
    /// How each worker has ended.
    pub ended: UnboundedReceiver<io::Result<()>>,
    descriptor_limit: usize,
    failed_sync: Option<FailedSync>,
}

/// The last call of [`Node::sync_with_host`], if it failed.
struct FailedSync {
    /// As the log has been told.
    cause: String,
    retry_at: Instant,
}

impl Node {
    /// Returns once packets are being carried. If anything is refused, nothing stays open.
    pub async fn start(config: Config) -> Result<Self, Error> {
        let descriptor_limit = sys::process::raise_descriptor_limit()?;
        let store = open_store(&config)?;
        let admin = bind_admin(&config)?;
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
            state: None,
            config,
            uplink,
            ended,
            descriptor_limit,
            failed_sync: None,
        };
        // The ports probe the features that only they need.
        [Feature::UdpGso, Feature::SocketDrops].into_iter().for_each(|it| _ = it.is_present());
        node.ports.open(&node.config)?;
        node.names.follow(&node.config);
        if requirements::takes_routes(&node.config) || !node.config.servers.is_empty() {
            node.names.look_up_first().await;
        }
        node.ports.sync_with_host(&node.config, &node.names.needs(&node.config))?;
        let handles = uplinks.iter().map(|_| Handle::new()).collect::<io::Result<Vec<_>>>()?;
        let orders: Vec<_>;
        (node.workers, orders) = handles.into_iter().unzip();
        let mut states = store.map(|it| node.start_state(it)).transpose()?.into_iter().flatten();
        for (index, (uplink, orders)) in uplinks.into_iter().zip(orders).enumerate() {
            let kit = Kit {
                settings: node.settings(index),
                uplink,
                may_change_port: node.config.listen.is_none(),
                limits: node.config.limits,
                monitor: node.monitor.clone(),
                state: states.next(),
            };
            kit.spawn(orders, ended_sender.clone())?;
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

    /// Starts the thread that owns the store, and gives what each worker needs of that.
    fn start_state(&mut self, store: Store) -> io::Result<Vec<StateKit>> {
        let peers = &self.config.settings.peers;
        let recalled = store.recall(peers.iter().map(|peer| (&*peer.name, &peer.public_key)));
        let recalled: Vec<_> = peers.iter().map(|peer| peer.name.clone()).zip(recalled).collect();
        self.monitor.watch_state(store.stats());
        let replies = self.workers.iter().map(Handle::spool_replies).collect();
        let (thread, clients) = state::Thread::spawn(store, replies)?;
        self.state = Some(thread);
        Ok(clients
            .into_iter()
            .map(|client| StateKit { client, recalled: recalled.clone() })
            .collect())
    }

    /// Switches to `config`, or on failure goes on as before.
    pub async fn reconfigure(&mut self, config: Config) -> Result<(), Error> {
        let needs = self.names.needs(&config);
        requirements::check_host(&config, Some(&self.config))?;
        let opened = self.ports.open(&config);
        if let Err(error) = opened.and_then(|()| self.ports.sync_with_host(&config, &needs)) {
            self.ports.close_others(&self.config);
            self.sync_with_host();
            return Err(error);
        }
        let withdrawn = self.ports.close_others(&config);
        self.names.follow(&config);
        self.config = config;
        self.hand_out(true);
        self.workers_answer().await;
        drop(withdrawn);
        Ok(())
    }

    /// Brings the ports up to date with the host, and with the addresses of peers and servers.
    pub fn sync_with_host(&mut self) {
        let synced = self.ports.sync_with_host(&self.config, &self.names.needs(&self.config));
        self.hand_out(false);
        let logged = self.failed_sync.take().map(|failed| failed.cause);
        if let Err(cause) = synced.map_err(|error| error.summary()) {
            if logged.as_ref() != Some(&cause) {
                tracing::error!("{cause}");
            }
            self.failed_sync = Some(FailedSync { cause, retry_at: Instant::now() + RETRY });
        }
    }

    /// When to call [`Node::sync_with_host`] again, after it has failed.
    pub fn retry_at(&self) -> Option<Instant> {
        self.failed_sync.as_ref().map(|failed| failed.retry_at)
    }

    /// Tells the workers where the peers that use this host name are now.
    pub fn moved(&mut self, host: &str) {
        // First, so that frames for the new address are not routed into a `tun` port.
        self.sync_with_host();
        for (peer, addresses) in self.names.peers_at(host, &self.config) {
            for worker in &self.workers {
                worker.order(Order::Endpoints { peer: peer.clone(), addresses: addresses.clone() });
            }
        }
    }

    /// Whether a capture ring can drop packets without waking its worker.
    pub fn has_silent_drops(&self) -> bool {
        requirements::has_capture_port(&self.config) && !Feature::MergedUdpCapture.is_present()
    }

    pub fn count_drops(&self) {
        self.workers.iter().for_each(|worker| worker.order(Order::CountDrops));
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
        let _withdrawn = self.ports.close_all();
        let workers = self.workers.drain(..).count();
        let all_ended = async {
            for _ in 0..workers {
                self.ended.recv().await.unwrap_or(Ok(()))?;
            }
            Ok(())
        };
        let limit = FLUSH_LIMIT + Duration::from_secs(2);
        let ended = tokio::time::timeout(limit, all_ended).await.unwrap_or_else(|_| Err(gone()));
        if let Some(state) = self.state.take()
            && tokio::time::timeout(SYNC_LIMIT, state.ended()).await.is_err()
        {
            tracing::warn!("the disk of `state_dir` does not answer, so packets may be lost");
        }
        ended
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
        let (descriptors, servers) =
            (self.descriptors_for_delivery(), self.names.servers(&self.config));
        for (index, worker) in self.workers.iter().enumerate() {
            worker.order(Order::Configure(Box::new(Plan {
                settings: with_settings.then(|| self.settings(index)),
                ports: self.ports.assign(&self.config, index),
                raw: self.ports.raw_sockets(index),
                broadcasts: self.ports.broadcasts(),
                servers: servers.clone(),
                marks_frames: requirements::has_tun_port(&self.config),
                limits: self.config.limits,
                descriptors,
            })));
        }
    }

    /// Each worker's share of what is left when HTTP, DNS, spools and a reload have enough.
    fn descriptors_for_delivery(&self) -> usize {
        let (workers, ports) = (self.workers.len(), self.config.ports.len());
        let settings = &self.config.settings;
        let spools =
            settings.classes.iter().filter(|it| it.spool.is_some()).count() * settings.peers.len();
        let reserve =
            32 + monitor::MAX_CONNECTIONS + 12 * workers + ports * (workers + 4) + 2 * spools;
        (self.descriptor_limit - reserve.min(self.descriptor_limit / 2)) / workers
    }
}

pub fn gone() -> io::Error {
    io::Error::other("a worker has stopped answering")
}

fn open_store(config: &Config) -> Result<Option<Store>, Error> {
    let Some(Placed { value: path, place }) = &config.state_dir else { return Ok(None) };
    let opened = Store::open(sys::now(), path, config.workers.into());
    Ok(Some(opened.map_err(|error| place.problem(error.to_string(), error.remedy()))?))
}

fn bind_admin(config: &Config) -> Result<Option<TcpListener>, Error> {
    const BACKLOG: i32 = 128;
    let Some(admin) = &config.admin else { return Ok(None) };
    let refuse = |error| at(&admin.place)(Refusal::to_listen(admin.value, &error));
    let listen = || {
        let socket =
            Socket::new(Domain::for_address(admin.value), Type::STREAM.nonblocking(), None)?;
        socket.set_reuse_address(true)?;
        bind_or_freebind(&socket, admin.value)?;
        socket.listen(BACKLOG)?;
        TcpListener::from_std(socket.into())
    };
    Ok(Some(listen().map_err(refuse)?))
}

fn bind_uplinks(config: &Config) -> Result<Vec<Listener>, Error> {
    let address = config.listen.as_ref().map(|listen| listen.value);
    let dual_stack = address.is_none_or(|address| requirements::is_dual_stack(address, config));
    let bound = Uplink::bind(address, dual_stack, config.workers, &config.limits);
    match &config.listen {
        Some(listen) => Ok(bound.map_err(at(&listen.place))?),
        None => Ok(bound?),
    }
}
