//! Putting each host of a survey on one side of the link.
//!
//! 1. Only pairs of hosts with a router between them count, unless the capture has none.
//! 2. A pair is placed by its addresses, or by how far each host is from the capture.
//! 3. The rest follow from their placed partners and neighbours, and failing those, the host that
//!    spoke first is at the site.
//!
//! Taking the servers for the site changes a plan's bytes little. What matters is that a request
//! and its reply go opposite ways.

use std::collections::BTreeSet;
use std::net::IpAddr;

use ipnet::IpNet;

use super::Basis;
use super::networks::subnet;
use super::survey::{Host, HostPair, Map, Survey};
use crate::traffic::capture::{Heading, Mac};

/// Who spoke first is weak evidence, so it is trusted only if it makes this share of the packets cross.
const CONVINCING: f64 = 0.9;
/// Within a subnet, more hops than this are more likely an unusual first time to live.
const MOST_HOPS_IN_SUBNET: u8 = 3;

pub struct Sides {
    pub site: Vec<IpAddr>,
    pub servers: BTreeSet<IpAddr>,
    /// What placed the busiest pair.
    pub basis: Basis,
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Side {
    Site,
    Servers,
}

impl Side {
    fn opposite(self) -> Self {
        if self == Self::Site { Self::Servers } else { Self::Site }
    }
}

/// Something that hosts on one side of a link have in common.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Attribute {
    WayIn(u64, Option<Heading>),
    LinkAddress(Mac),
    Subnet(IpNet),
}

/// `None` if the capture does not tell.
pub fn find(survey: &Survey) -> Option<Sides> {
    let mut placer = Placer::new(survey);
    let mut pairs = survey.pairs();
    if pairs.is_empty() {
        // There are only broadcasts.
        return Some(Sides { site: Vec::new(), servers: BTreeSet::new(), basis: Basis::OneWay });
    }
    let widest = pairs.iter().map(|pair| placer.reach(pair)).max();
    pairs.retain(|pair| Some(placer.reach(pair)) == widest);
    if let Some(sides) = one_way(&pairs) {
        return Some(placer.reverse_if_feed(sides));
    }
    // A pair that the capture shows on both sides of a router is surer to cross the link than one
    // that may only go between the site's subnets.
    let forwarded = pairs.iter().filter(|pair| pair.was_forwarded).flat_map(|pair| pair.hosts);
    let forwarded: BTreeSet<_> = forwarded.collect();
    let is_sure = |pair: &&HostPair| pair.hosts.iter().any(|host| forwarded.contains(host));
    for round in [&Vec::from_iter(pairs.iter().filter(is_sure).copied()), &pairs] {
        for basis in [Basis::PrivateAddresses, Basis::Distance, Basis::DirectionFlags] {
            round.iter().for_each(|pair| placer.place_by(basis, pair));
        }
        placer.place_the_rest(round);
    }

    let side = |host| placer.placed.get(&host).map(|&(side, _)| side);
    let crossing = pairs.iter().filter(|pair| side(pair.hosts[0]) != side(pair.hosts[1]));
    let [crossing, all] =
        [crossing.map(HostPair::packets).sum(), pairs.iter().map(HostPair::packets).sum::<u64>()];
    let basis = pairs[0].hosts.iter().map(|host| placer.placed[host].1).min()?;
    let hosts =
        |wanted| placer.placed.keys().copied().filter(move |&host| side(host) == Some(wanted));
    let sides =
        Sides { site: hosts(Side::Site).collect(), servers: hosts(Side::Servers).collect(), basis };
    let is_guess = placer.placed.values().all(|&(_, basis)| basis == Basis::SpeaksFirst);
    (!is_guess || crossing as f64 >= CONVINCING * all as f64).then_some(sides)
}

/// The senders are the site, if none of them receives anything.
fn one_way(pairs: &[HostPair]) -> Option<Sides> {
    let (mut senders, mut receivers) = (BTreeSet::new(), BTreeSet::new());
    for HostPair { hosts, sent, .. } in pairs {
        for end in (0..2).filter(|&end| sent[end] > 0) {
            senders.insert(hosts[end]);
            receivers.insert(hosts[1 - end]);
        }
    }
    let is_one_way = senders.is_disjoint(&receivers);
    is_one_way.then(|| Sides {
        site: Vec::from_iter(senders),
        servers: receivers,
        basis: Basis::OneWay,
    })
}

/// How far the packets of a pair travel.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Reach {
    /// Their addresses are never routed.
    Unroutable,
    Subnet,
    Routed,
}

struct Placer<'a> {
    hosts: &'a Map<IpAddr, Host>,
    /// The link addresses that serve several subnets.
    routers: BTreeSet<Mac>,
    placed: Map<IpAddr, (Side, Basis)>,
    /// The side of the placed hosts with each attribute, or `None` if they are on both.
    attributes: Map<Attribute, Option<Side>>,
}

impl<'a> Placer<'a> {
    fn new(survey: &'a Survey) -> Self {
        let (mut subnets, mut routers) = (Map::default(), BTreeSet::new());
        for (&address, host) in survey.hosts.iter().filter(|(address, _)| is_routable(**address)) {
            // One host may well have several IPv6 prefixes, so only IPv4 counts.
            if let Some(link_address) = host.link_address.filter(|_| address.is_ipv4())
                && *subnets.entry(link_address).or_insert(subnet(address)) != subnet(address)
            {
                routers.insert(link_address);
            }
        }
        Self { hosts: &survey.hosts, routers, placed: Map::default(), attributes: Map::default() }
    }

    fn reach(&self, pair: &HostPair) -> Reach {
        let [one, other] = pair.hosts;
        let hops = pair.hosts.map(|host| self.hosts[&host].sent.map(|sent| sent.hops));
        let is_one_further = matches!(
            hops,
            [Some(0), Some(1..=MOST_HOPS_IN_SUBNET)] | [Some(1..=MOST_HOPS_IN_SUBNET), Some(0)]
        );
        if one == other || !is_routable(one) || !is_routable(other) {
            Reach::Unroutable
        } else if pair.was_forwarded || is_one_further || subnet(one) != subnet(other) {
            Reach::Routed
        } else {
            Reach::Subnet
        }
    }

    /// The routers between the capture and a host, if that is known.
    fn distance(&self, host: IpAddr) -> Option<u8> {
        let Host { sent, link_address } = self.hosts[&host];
        let is_behind_router = link_address.is_some_and(|it| self.routers.contains(&it));
        sent.map(|sent| sent.hops).max(is_behind_router.then_some(1))
    }

    /// Senders that are public and far away are servers, which feed private hosts.
    fn reverse_if_feed(&self, sides: Sides) -> Sides {
        let is_remote = |&host: &IpAddr| !is_private(host) && self.distance(host) > Some(0);
        if !sides.site.iter().all(is_remote) || !sides.servers.iter().copied().all(is_private) {
            return sides;
        }
        let (site, servers) = (Vec::from_iter(sides.servers), BTreeSet::from_iter(sides.site));
        Sides { site, servers, basis: Basis::PrivateAddresses }
    }

    /// Places a pair if `basis` tells its hosts apart, and nothing stronger has said otherwise.
    fn place_by(&mut self, basis: Basis, pair: &HostPair) {
        // The host with the lower rank is at the site.
        let rank = |host: IpAddr| match basis {
            Basis::PrivateAddresses => Some(u8::from(!is_private(host))),
            Basis::Distance if self.reach(pair) == Reach::Routed => self.distance(host),
            Basis::DirectionFlags => {
                let heading = self.hosts[&host].sent.filter(|sent| sent.hops == 0)?.place.heading?;
                Some(u8::from(heading == Heading::In))
            }
            _ => None,
        };
        let [site, server] = match pair.hosts.map(rank) {
            [Some(first), Some(second)] if first < second => pair.hosts,
            [Some(first), Some(second)] if first > second => [pair.hosts[1], pair.hosts[0]],
            _ => return,
        };
        let is_on = |host, side| self.placed.get(&host).is_some_and(|placed| placed.0 == side);
        if !is_on(site, Side::Servers) && !is_on(server, Side::Site) {
            self.place(site, Side::Site, basis);
            self.place(server, Side::Servers, basis);
        }
    }

    /// Goes from each placed host to its partners. Three hosts that all talk to each other cannot
    /// all be parted, so the busiest pairs go first.
    fn place_the_rest(&mut self, pairs: &[HostPair]) {
        let mut pairs_of: Map<IpAddr, Vec<usize>> = Map::default();
        for (index, pair) in pairs.iter().enumerate() {
            pair.hosts.iter().for_each(|&host| pairs_of.entry(host).or_default().push(index));
        }
        let has_router = self.placed.keys().any(|&host| self.distance(host) > Some(0));
        // The positions of the pairs that have a placed host.
        let mut reached: BTreeSet<usize> =
            self.placed.keys().flat_map(|host| pairs_of[host].iter().copied()).collect();
        let mut others = 0..pairs.len();
        while let Some(index) = reached.pop_first().or_else(|| others.next()) {
            if let Some(host) = self.place_one_of(&pairs[index], has_router) {
                reached.extend(&pairs_of[&host]);
            }
        }
    }

    /// Places a host of the pair and returns it, unless both are placed.
    fn place_one_of(&mut self, pair: &HostPair, has_router: bool) -> Option<IpAddr> {
        let [opener, other] = pair.hosts;
        let like = |host, partner| self.side_of_its_like(host, partner, has_router);
        let against = |host, partner, (side, basis): (Side, Basis)| {
            (host, like(host, partner).unwrap_or(side.opposite()), basis)
        };
        let (host, side, basis) = match pair.hosts.map(|host| self.placed.get(&host).copied()) {
            [Some(_), Some(_)] => return None,
            [Some(placed), None] => against(other, opener, placed),
            [None, Some(placed)] => against(opener, other, placed),
            [None, None] => match (like(opener, other), like(other, opener)) {
                (None, Some(side)) => (other, side, Basis::SpeaksFirst),
                (side, _) => (opener, side.unwrap_or(Side::Site), Basis::SpeaksFirst),
            },
        };
        self.place(host, side, basis);
        Some(host)
    }

    /// The side of the hosts that are like `host` in a way that its `partner` is not. Where others
    /// are known to be behind a router, a host on the capture's own link is at the site.
    fn side_of_its_like(&self, host: IpAddr, partner: IpAddr, has_router: bool) -> Option<Side> {
        let own = self.attributes_of(host).into_iter().zip(self.attributes_of(partner));
        let mut own = own.filter(|(mine, theirs)| mine != theirs).filter_map(|(mine, _)| mine);
        let is_on_link = self.hosts[&host].link_address.is_some() && self.distance(host) <= Some(0);
        own.find_map(|it| *self.attributes.get(&it)?)
            .or((has_router && is_on_link).then_some(Side::Site))
    }

    fn attributes_of(&self, host: IpAddr) -> [Option<Attribute>; 3] {
        let Host { sent, link_address } = self.hosts[&host];
        let way_in = sent.map(|sent| Attribute::WayIn(sent.place.interface, sent.place.heading));
        [link_address.map(Attribute::LinkAddress), way_in, Some(Attribute::Subnet(subnet(host)))]
    }

    fn place(&mut self, host: IpAddr, side: Side, basis: Basis) {
        self.placed.entry(host).or_insert((side, basis));
        for shared in self.attributes_of(host).into_iter().flatten() {
            let known = self.attributes.entry(shared).or_insert(Some(side));
            *known = known.filter(|&known| known == side);
        }
    }
}

fn is_routable(address: IpAddr) -> bool {
    let is_link_local = match address {
        IpAddr::V4(address) => address.is_link_local(),
        IpAddr::V6(address) => address.is_unicast_link_local(),
    };
    !is_link_local && !address.is_loopback() && !address.is_unspecified()
}

/// With the range that carriers use behind their own NAT, 100.64.0.0/10.
fn is_private(address: IpAddr) -> bool {
    match address {
        IpAddr::V4(address) => {
            address.is_private() || matches!(address.octets(), [100, 64..=127, ..])
        }
        IpAddr::V6(address) => address.is_unique_local(),
    }
}
