//! A set of networks: reading it, showing it, and finding a short one around some hosts.

use std::collections::BTreeSet;
use std::fmt;
use std::net::IpAddr;
use std::str::FromStr;

use ipnet::IpNet;
use serde::{Serialize, Serializer};

/// A list longer than this is shortened by taking wider networks.
const READABLE: usize = 8;
/// The prefix lengths for IPv4 and IPv6 that are tried in turn. The first is the usual subnet.
const PREFIXES: [(u8, u8); 4] = [(24, 64), (16, 48), (8, 32), (0, 0)];

/// In order, and without overlaps.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Networks(Vec<IpNet>);

impl Networks {
    pub fn new(networks: Vec<IpNet>) -> Self {
        let mut networks = IpNet::aggregate(&networks);
        networks.sort_by_key(IpNet::network);
        Self(networks)
    }

    /// Networks that hold all of `hosts` and none of `others`. They are whole subnets where that
    /// is possible, since a site also has hosts that were silent or only talked among themselves.
    pub fn around(hosts: &[IpAddr], others: &BTreeSet<IpAddr>) -> Self {
        let is_clear = |net: &IpNet| others.range(net.network()..=net.broadcast()).next().is_none();
        let subnet_or_host = |&host| Some(subnet(host)).filter(is_clear).unwrap_or(host.into());
        let mut networks = Self::new(hosts.iter().map(subnet_or_host).collect());
        for (ipv4, ipv6) in PREFIXES {
            if networks.0.len() <= READABLE {
                break;
            }
            let widen = |&net: &IpNet| {
                let lengths = if net.addr().is_ipv4() { ipv4 } else { ipv6 }..net.prefix_len();
                lengths.map(|len| network(net.addr(), len)).find(is_clear).unwrap_or(net)
            };
            networks = Self::new(networks.0.iter().map(widen).collect());
        }
        networks
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    pub fn contains(&self, address: IpAddr) -> bool {
        let after = self.0.partition_point(|net| net.network() <= address);
        after > 0 && self.0[after - 1].contains(&address)
    }

    pub fn as_slice(&self) -> &[IpNet] {
        &self.0
    }
}

/// The /24 or /64 that holds a host. Without a netmask, that is the best guess at its subnet.
pub fn subnet(host: IpAddr) -> IpNet {
    let (ipv4, ipv6) = PREFIXES[0];
    network(host, if host.is_ipv4() { ipv4 } else { ipv6 })
}

fn network(address: IpAddr, len: u8) -> IpNet {
    IpNet::new_assert(address, len).trunc()
}

/// Addresses or networks, with commas or spaces between them.
impl FromStr for Networks {
    type Err = String;

    fn from_str(text: &str) -> Result<Self, String> {
        let example = "write networks such as `10.0.1.0/24,fd00:1::/64`, or `auto` or `none`";
        let parse = |word: &str| {
            let network = word.parse().or_else(|_| word.parse::<IpAddr>().map(IpNet::from));
            network.map_err(|_| format!("{word:?} is neither an address nor a network; {example}"))
        };
        let words = text.split([',', ' ']).filter(|word| !word.is_empty());
        let networks = Self::new(words.map(parse).collect::<Result<_, _>>()?);
        if networks.is_empty() { Err(example.to_owned()) } else { Ok(networks) }
    }
}

/// As [`Networks::from_str`] reads them.
impl fmt::Display for Networks {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str(&self.0.iter().map(IpNet::to_string).collect::<Vec<_>>().join(","))
    }
}

impl Serialize for Networks {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_seq(self.0.iter().map(IpNet::to_string))
    }
}
