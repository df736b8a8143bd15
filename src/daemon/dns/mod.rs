//! The addresses behind the host names in `endpoint` and `servers`.
//!
//! A failed lookup leaves the last good addresses.

mod schedule;

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, Ipv4Addr, SocketAddr, ToSocketAddrs};
use std::time::Duration;
use std::{fs, io};

use tokio::task::JoinSet;
use tokio::time::{Instant, Interval, MissedTickBehavior};

use super::requirements;
use crate::config::{Config, Endpoint, Placed, Server};
use crate::host::UplinkNeeds;
use crate::monitor::Monitor;
use crate::port::Servers;
use schedule::{Activity, CHECK_EVERY, Schedule};

/// How long the first lookups may hold up the start.
const HEAD_START: Duration = Duration::from_millis(300);

pub struct Names {
    /// The families that the uplink can reach.
    ipv4: bool,
    ipv6: bool,
    hosts: HashMap<String, Host>,
    lookups: JoinSet<(String, io::Result<Vec<SocketAddr>>)>,
    checks: Interval,
    /// As the last check found them.
    needs: UplinkNeeds,
}

#[derive(Default)]
struct Host {
    /// With port 0. A link-local one has its interface.
    addresses: Vec<SocketAddr>,
    /// The names of the peers that use it.
    peers: Vec<String>,
    activity: Activity,
    schedule: Schedule,
    looking: bool,
    failing: bool,
}

pub enum Change {
    /// This name has other addresses.
    Moved(String),
    /// [`Names::needs`] has changed. The lookups that are due wait until that has been acted on.
    Needs,
}

impl Names {
    pub fn new(ipv4: bool, ipv6: bool) -> Self {
        let mut checks = tokio::time::interval(CHECK_EVERY);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        let (hosts, lookups, needs) = Default::default();
        Self { ipv4, ipv6, hosts, lookups, checks, needs }
    }

    /// Takes on the names in `config`, with what is known of them, and forgets the rest.
    pub fn follow(&mut self, config: &Config) {
        let mut known = std::mem::take(&mut self.hosts);
        for host in known.values_mut() {
            (host.peers, host.activity.is_server) = (Vec::new(), false);
        }
        let mut keep = |name: &String| known.remove(name).unwrap_or_default();
        for (peer, written) in config.settings.peers.iter().zip(&config.endpoints) {
            for name in written.iter().filter_map(|endpoint| host_name(&endpoint.value)) {
                self.hosts
                    .entry(name.clone())
                    .or_insert_with(|| keep(name))
                    .peers
                    .push(peer.name.clone());
            }
        }
        for name in config.servers.iter().filter_map(|server| host_name(&server.target)) {
            self.hosts.entry(name.clone()).or_insert_with(|| keep(name)).activity.is_server = true;
        }
        self.checks.reset_immediately();
    }

    /// Gives the first lookups a moment, before a port takes any route or a peer sends any packet.
    pub async fn look_up_first(&mut self) {
        self.start_due_lookups(Instant::now());
        let all_ended = async {
            while let Some(Ok((name, found))) = self.lookups.join_next().await {
                self.record(&name, found);
            }
        };
        // The rest go on in the background.
        let _ = tokio::time::timeout(HEAD_START, all_ended).await;
    }

    /// A peer's addresses in order of preference, as far as they are known.
    pub fn addresses(&self, written: &[Placed<Endpoint>]) -> Vec<SocketAddr> {
        let of_endpoint = |endpoint: &Placed<Endpoint>| {
            let mut found = self.resolve(&endpoint.value);
            found.retain(|&it| host_name(&endpoint.value).is_none() || self.can_call(it));
            found
        };
        let mut seen = BTreeSet::new();
        written.iter().flat_map(of_endpoint).filter(|address| seen.insert(*address)).collect()
    }

    /// Each peer that uses `host`, with all of its addresses.
    pub fn peers_at(&self, host: &str, config: &Config) -> Vec<(String, Vec<SocketAddr>)> {
        let peers = config.settings.peers.iter().zip(&config.endpoints);
        let using = peers.filter(|(_, all)| {
            all.iter().any(|it| host_name(&it.value).is_some_and(|it| it == host))
        });
        using.map(|(peer, written)| (peer.name.clone(), self.addresses(written))).collect()
    }

    /// Of several addresses a server gets the lowest. That is an IPv4 one if there is any, which
    /// is all that many servers listen on, and it does not change when the answers rotate.
    pub fn servers(&self, config: &Config) -> Servers {
        let place = |it: &Server| (it.address.value, self.resolve(&it.target).into_iter().min());
        config.servers.iter().map(place).collect()
    }

    /// What the ports must leave to the host, if links are to be made.
    pub fn needs(&self, config: &Config) -> UplinkNeeds {
        let peers = config.endpoints.iter().flat_map(|written| self.addresses(written));
        let mut needs = UplinkNeeds {
            addresses: peers.map(|it| it.ip()).collect(),
            resolvers: BTreeSet::new(),
            calls_peers: config.endpoints.iter().any(|written| !written.is_empty()),
        };
        let names = config.endpoints.iter().flatten().filter_map(|it| host_name(&it.value));
        let names: Vec<&String> = names.filter(|name| !name.contains('%')).collect();
        if names.is_empty() {
            return needs;
        }
        let is_sought = |name: &&String| {
            self.hosts.get(*name).is_none_or(|it| it.addresses.is_empty() || it.activity.stalled)
        };
        let mut resolvers = name_servers("/etc/resolv.conf");
        if resolvers.is_empty() {
            resolvers.insert(Ipv4Addr::LOCALHOST.into());
        }
        // This file names the servers behind systemd-resolved's stub.
        needs.addresses.extend(name_servers("/run/systemd/resolve/resolv.conf"));
        needs.addresses.extend(&resolvers);
        if names.iter().any(is_sought) {
            needs.resolvers = resolvers;
        }
        needs
    }

    /// It may be cancelled at any point.
    pub async fn next_change(&mut self, monitor: &Monitor, config: &Config) -> Change {
        loop {
            tokio::select! {
                now = self.checks.tick(), if !self.hosts.is_empty() => {
                    self.note_activity(monitor);
                    if requirements::takes_routes(config) && self.have_needs_changed(config) {
                        self.checks.reset_immediately();
                        return Change::Needs;
                    }
                    self.start_due_lookups(now);
                }
                Some(Ok((name, found))) = self.lookups.join_next() => {
                    if self.record(&name, found) {
                        return Change::Moved(name);
                    }
                }
                else => std::future::pending().await,
            }
        }
    }

    fn resolve(&self, endpoint: &Endpoint) -> Vec<SocketAddr> {
        match endpoint {
            Endpoint::Address(address) => vec![*address],
            Endpoint::Name { host, port } => {
                let mut known =
                    self.hosts.get(host).map(|it| it.addresses.clone()).unwrap_or_default();
                known.iter_mut().for_each(|address| address.set_port(*port));
                known
            }
        }
    }

    fn can_call(&self, address: SocketAddr) -> bool {
        if address.is_ipv4() { self.ipv4 } else { self.ipv6 }
    }

    fn have_needs_changed(&mut self, config: &Config) -> bool {
        let needs = self.needs(config);
        std::mem::replace(&mut self.needs, needs) != self.needs
    }

    fn note_activity(&mut self, monitor: &Monitor) {
        let mut peers = HashMap::new();
        monitor.each_peer(|peer| {
            let packets = peer.stats.packets_sent.get() + peer.stats.packets_received.get();
            peers.insert(peer.name.clone(), (peer.stats.stalled.get() != 0, packets));
        });
        for host in self.hosts.values_mut() {
            let users = host.peers.iter().filter_map(|peer| peers.get(peer));
            let is_missing_server = host.activity.is_server && host.addresses.is_empty();
            host.activity.stalled = is_missing_server || users.clone().any(|&(stalled, _)| stalled);
            host.activity.packets = users.map(|&(_, packets)| packets).sum();
        }
    }

    fn start_due_lookups(&mut self, now: Instant) {
        for (name, host) in self.hosts.iter_mut().filter(|(_, host)| !host.looking) {
            if host.schedule.due(now, host.activity) {
                host.looking = true;
                let name = name.clone();
                self.lookups.spawn_blocking(move || {
                    let found = (name.as_str(), 0).to_socket_addrs();
                    (name, found.map(|found| found.map(canonical).collect()))
                });
            }
        }
    }

    /// Says whether the addresses have changed. Their order alone is no change: servers rotate it.
    fn record(&mut self, name: &str, found: io::Result<Vec<SocketAddr>>) -> bool {
        let is_server = self.hosts.get(name).is_some_and(|host| host.activity.is_server);
        let usable = found.and_then(|mut found| {
            found.retain(|&address| is_server || self.can_call(address));
            let none = || io::Error::other("it has no address in the family of `listen`");
            Some(found).filter(|found| !found.is_empty()).ok_or_else(none)
        });
        let Some(host) = self.hosts.get_mut(name) else { return false };
        host.looking = false;
        let was_failing = std::mem::replace(&mut host.failing, usable.is_err());
        match usable {
            Ok(found) if BTreeSet::from_iter(&found) != BTreeSet::from_iter(&host.addresses) => {
                tracing::info!(
                    "{name} is at {:?}",
                    Vec::from_iter(found.iter().map(SocketAddr::ip))
                );
                host.addresses = found;
                return true;
            }
            Err(error) if !was_failing => tracing::warn!("cannot look up {name}: {error}"),
            _ => {}
        }
        false
    }
}

fn host_name(endpoint: &Endpoint) -> Option<&String> {
    match endpoint {
        Endpoint::Name { host, .. } => Some(host),
        Endpoint::Address(_) => None,
    }
}

fn canonical(mut address: SocketAddr) -> SocketAddr {
    address.set_ip(address.ip().to_canonical());
    address
}

/// Those in a `resolv.conf`.
fn name_servers(path: &str) -> BTreeSet<IpAddr> {
    let text = fs::read_to_string(path).unwrap_or_default();
    let entries = text.lines().filter_map(|line| line.strip_prefix("nameserver"));
    entries.filter_map(|entry| entry.split_whitespace().next()?.parse().ok()).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[tokio::test]
    async fn a_failed_lookup_keeps_the_last_good_addresses() {
        let mut names = Names::new(true, false);
        names.hosts.insert("hub".to_owned(), Host::default());
        let [a, b, ipv6] =
            ["10.0.0.1:0", "10.0.0.2:0", "[fd00::1]:0"].map(|it| it.parse().unwrap());
        assert!(names.record("hub", Ok(vec![a, ipv6, b])));
        assert!(!names.record("hub", Ok(vec![b, a])));
        assert!(!names.record("hub", Ok(vec![ipv6])));
        assert!(!names.record("hub", Err(io::ErrorKind::TimedOut.into())));
        assert_eq!(names.hosts["hub"].addresses, [a, b]);
    }
}
