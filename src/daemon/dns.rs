//! The addresses behind the host names in `endpoint`.
//!
//! A lookup costs bytes on a metered link, so a name is looked up again only while a peer that
//! uses it is stalled or carries traffic. A failed lookup leaves the last good addresses.

use std::collections::{BTreeSet, HashMap};
use std::net::{IpAddr, SocketAddr, ToSocketAddrs};
use std::time::Duration;
use std::{fs, io};

use tokio::task::JoinSet;
use tokio::time::{Instant, Interval, MissedTickBehavior};

use crate::config::{Config, Endpoint, Placed};
use crate::monitor::Monitor;

const CHECK_EVERY: Duration = Duration::from_secs(1);
/// Between lookups for a stalled peer, doubling from [`CHECK_EVERY`].
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Between lookups for a peer that works.
const REFRESH: Duration = Duration::from_secs(300);

pub struct Names {
    /// The families that the uplink can reach.
    ipv4: bool,
    ipv6: bool,
    hosts: HashMap<String, Host>,
    lookups: JoinSet<(String, io::Result<Vec<IpAddr>>)>,
    checks: Interval,
}

#[derive(Default)]
struct Host {
    addresses: Vec<IpAddr>,
    /// The names of the peers that use it.
    peers: Vec<String>,
    schedule: Schedule,
    looking: bool,
    failing: bool,
}

/// What the peers at one host are doing.
#[derive(Clone, Copy, Default)]
struct Activity {
    stalled: bool,
    /// A count that grows while they carry traffic.
    packets: u64,
}

#[derive(Default)]
struct Schedule {
    asked: Option<Instant>,
    /// The lookups since the peers last worked.
    retries: u32,
    packets: u64,
}

impl Schedule {
    /// Whether to look up now.
    fn due(&mut self, now: Instant, activity: Activity) -> bool {
        let carrying = std::mem::replace(&mut self.packets, activity.packets) != activity.packets;
        let pause = match activity.stalled {
            true => LONGEST_RETRY.min(CHECK_EVERY * (1 << self.retries.min(8))),
            false if carrying => REFRESH,
            false => Duration::MAX,
        };
        let due = self.asked.is_none_or(|asked| now - asked >= pause);
        self.retries = if activity.stalled { self.retries + u32::from(due) } else { 0 };
        self.asked = if due { Some(now) } else { self.asked };
        due
    }
}

impl Names {
    pub fn new(ipv4: bool, ipv6: bool) -> Self {
        let mut checks = tokio::time::interval(CHECK_EVERY);
        checks.set_missed_tick_behavior(MissedTickBehavior::Delay);
        Self { ipv4, ipv6, hosts: HashMap::new(), lookups: JoinSet::new(), checks }
    }

    /// Takes on the names in `config`, with what is known of them, and forgets the rest.
    pub fn follow(&mut self, config: &Config) {
        let mut known = std::mem::take(&mut self.hosts);
        for (peer, written) in config.settings.peers.iter().zip(&config.endpoints) {
            for name in written.iter().filter_map(host_name) {
                let kept = || Host { peers: Vec::new(), ..known.remove(name).unwrap_or_default() };
                self.hosts.entry(name.clone()).or_insert_with(kept).peers.push(peer.name.clone());
            }
        }
        self.checks.reset_immediately();
    }

    /// A peer's addresses in order of preference, as far as they are known.
    pub fn addresses(&self, written: &[Placed<Endpoint>]) -> Vec<SocketAddr> {
        let mut all = Vec::new();
        for endpoint in written {
            match &endpoint.value {
                Endpoint::Address(address) => all.push(*address),
                Endpoint::Name { host, port } => {
                    let known = self.hosts.get(host).into_iter().flat_map(|host| &host.addresses);
                    all.extend(known.map(|&ip| SocketAddr::new(ip, *port)));
                }
            }
        }
        let mut seen = BTreeSet::new();
        all.retain(|address| seen.insert(*address));
        all
    }

    /// Each peer that uses `host`, with all of its addresses.
    pub fn peers_at(&self, host: &str, config: &Config) -> Vec<(String, Vec<SocketAddr>)> {
        let peers = config.settings.peers.iter().zip(&config.endpoints);
        let using = peers.filter(|(_, all)| all.iter().filter_map(host_name).any(|it| it == host));
        using.map(|(peer, written)| (peer.name.clone(), self.addresses(written))).collect()
    }

    /// The addresses without which no link can be made: the peers', and their name servers'.
    pub fn spared(&self, config: &Config) -> Vec<IpAddr> {
        let peers = config.endpoints.iter().flat_map(|written| self.addresses(written));
        let mut spared: Vec<IpAddr> = peers.map(|address| address.ip()).collect();
        if config.endpoints.iter().flatten().any(|endpoint| host_name(endpoint).is_some()) {
            // The second file names the servers behind systemd-resolved's stub.
            for path in ["/etc/resolv.conf", "/run/systemd/resolve/resolv.conf"] {
                spared.extend(name_servers(&fs::read_to_string(path).unwrap_or_default()));
            }
        }
        spared
    }

    /// Resolves to a host name whose addresses have changed. It may be cancelled at any point.
    pub async fn next_change(&mut self, monitor: &Monitor) -> String {
        loop {
            tokio::select! {
                now = self.checks.tick(), if !self.hosts.is_empty() => self.check(now, monitor),
                Some(Ok((name, found))) = self.lookups.join_next() => {
                    if self.record(&name, found) {
                        return name;
                    }
                }
                else => std::future::pending().await,
            }
        }
    }

    fn check(&mut self, now: Instant, monitor: &Monitor) {
        let mut activities = HashMap::new();
        monitor.each_peer(|peer| {
            let stalled = peer.stats.stalled.get() != 0;
            let packets = peer.stats.packets_sent.get() + peer.stats.packets_received.get();
            activities.insert(peer.name.clone(), Activity { stalled, packets });
        });
        for (name, host) in self.hosts.iter_mut().filter(|(_, host)| !host.looking) {
            let mut sum = Activity::default();
            for activity in host.peers.iter().filter_map(|peer| activities.get(peer)) {
                sum.stalled |= activity.stalled;
                sum.packets += activity.packets;
            }
            if host.schedule.due(now, sum) {
                host.looking = true;
                let name = name.clone();
                self.lookups.spawn_blocking(move || {
                    let found = (name.as_str(), 0).to_socket_addrs();
                    (name, found.map(|found| found.map(|it| it.ip().to_canonical()).collect()))
                });
            }
        }
    }

    /// Says whether the addresses have changed. Their order alone is no change: servers rotate it.
    fn record(&mut self, name: &str, found: io::Result<Vec<IpAddr>>) -> bool {
        let Some(host) = self.hosts.get_mut(name) else { return false };
        let usable = found.and_then(|mut found| {
            found.retain(|ip| if ip.is_ipv4() { self.ipv4 } else { self.ipv6 });
            let none = || io::Error::other("it has no address in the family of `listen`");
            Some(found).filter(|found| !found.is_empty()).ok_or_else(none)
        });
        host.looking = false;
        let was_failing = std::mem::replace(&mut host.failing, usable.is_err());
        match usable {
            Ok(found) if BTreeSet::from_iter(&found) != BTreeSet::from_iter(&host.addresses) => {
                tracing::info!("{name} is at {found:?}");
                host.addresses = found;
                return true;
            }
            Err(error) if !was_failing => tracing::warn!("cannot look up {name}: {error}"),
            _ => {}
        }
        false
    }
}

fn host_name(endpoint: &Placed<Endpoint>) -> Option<&String> {
    match &endpoint.value {
        Endpoint::Name { host, .. } => Some(host),
        Endpoint::Address(_) => None,
    }
}

fn name_servers(resolv_conf: &str) -> impl Iterator<Item = IpAddr> {
    let entries = resolv_conf.lines().filter_map(|line| line.strip_prefix("nameserver"));
    entries.filter_map(|entry| entry.split_whitespace().next()?.parse().ok())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a name is looked up, given what its peer does in each.
    fn lookups(seconds: u64, activity: impl Fn(u64) -> Activity) -> Vec<u64> {
        let (start, mut schedule) = (Instant::now(), Schedule::default());
        let at = |second| start + Duration::from_secs(second);
        (0..seconds).filter(|&second| schedule.due(at(second), activity(second))).collect()
    }

    #[test]
    fn an_idle_day_costs_one_lookup() {
        assert_eq!(lookups(86_400, |_| Activity::default()), [0]);
    }

    #[test]
    fn a_working_link_refreshes_its_name_now_and_then() {
        assert_eq!(lookups(700, |packets| Activity { stalled: false, packets }), [0, 300, 600]);
    }

    #[test]
    fn a_stall_is_met_at_once_and_then_ever_more_slowly() {
        let activity = |second| Activity { stalled: second >= 10, packets: 0 };
        assert_eq!(lookups(110, activity), [0, 10, 12, 16, 24, 40, 70, 100]);
    }

    #[tokio::test]
    async fn a_failed_lookup_keeps_the_last_good_addresses() {
        let mut names = Names::new(true, false);
        names.hosts.insert("hub".to_owned(), Host::default());
        let [a, b, ipv6] = ["10.0.0.1", "10.0.0.2", "fd00::1"].map(|ip| ip.parse().unwrap());
        assert!(names.record("hub", Ok(vec![a, ipv6, b])));
        assert!(!names.record("hub", Ok(vec![b, a])));
        assert!(!names.record("hub", Ok(vec![ipv6])));
        assert!(!names.record("hub", Err(io::ErrorKind::TimedOut.into())));
        assert_eq!(names.hosts["hub"].addresses, [a, b]);
    }
}
