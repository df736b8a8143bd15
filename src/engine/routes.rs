//! From a destination to the peer with the longest matching route.

use std::collections::HashMap;
use std::net::IpAddr;

use ipnet::IpNet;

use crate::packet::FlowKey;

/// A peer's position in its engine, or `None` if another worker serves it.
type Target = Option<usize>;

/// The networks of one prefix length.
type Networks = HashMap<u128, Target, foldhash::fast::FixedState>;

#[derive(Default)]
pub struct Routes {
    /// IPv4 and IPv6: for each prefix length in use, longest first, its mask and its networks.
    families: [Vec<(u128, Networks)>; 2],
    /// The last answer. A gateway's packets mostly go to one server.
    last: Option<(u128, Option<Target>)>,
}

fn bits(ip: IpAddr) -> (usize, u128) {
    match ip {
        IpAddr::V4(ip) => (0, ip.to_bits().into()),
        IpAddr::V6(ip) => (1, ip.to_bits()),
    }
}

impl Routes {
    /// Of two equal routes the first stays.
    pub fn add(&mut self, net: IpNet, target: Target) {
        let ((family, network), (_, mask)) = (bits(net.network()), bits(net.netmask()));
        let lengths = &mut self.families[family];
        let at = lengths.partition_point(|&(longer, _)| longer > mask);
        if lengths.get(at).is_none_or(|&(found, _)| found != mask) {
            lengths.insert(at, (mask, HashMap::default()));
        }
        lengths[at].1.entry(network).or_insert(target);
    }

    pub fn find(&self, to: IpAddr) -> Option<Target> {
        let (family, address) = bits(to);
        self.families[family].iter().find_map(|(mask, nets)| nets.get(&(address & mask)).copied())
    }

    /// [`Routes::find`] for the packet path.
    #[inline]
    pub fn follow(&mut self, flow: &FlowKey) -> Option<Target> {
        let [_, to] = flow.addresses();
        match self.last {
            Some((same, target)) if same == to => target,
            _ => self.last.insert((to, self.find(flow.dst().ip()))).1,
        }
    }
}
