//! Arithmetic on sets of addresses.

use std::net::IpAddr;

use ipnet::IpNet;

/// The fewest prefixes that cover `net` but none of `holes`, in order.
pub fn without(net: IpNet, holes: &[IpAddr]) -> Vec<IpNet> {
    if !holes.iter().any(|hole| net.contains(hole)) {
        return vec![net];
    }
    let halves = net.subnets(net.prefix_len() + 1).into_iter().flatten();
    halves.flat_map(|half| without(half, holes)).collect()
}

/// At most `limit` prefixes, of two or more, that cover `nets` and as little else as is easy.
pub fn cover(nets: &[IpNet], limit: usize) -> Vec<IpNet> {
    let mut cover = IpNet::aggregate(&nets.to_vec());
    while cover.len() > limit {
        let longest = cover.iter().map(IpNet::prefix_len).max();
        for net in cover.iter_mut().filter(|net| Some(net.prefix_len()) == longest) {
            *net = net.supernet().unwrap_or(*net);
        }
        cover = IpNet::aggregate(&cover);
    }
    cover
}

/// An address as it is on the wire.
pub fn octets(address: IpAddr) -> Vec<u8> {
    match address {
        IpAddr::V4(address) => address.octets().to_vec(),
        IpAddr::V6(address) => address.octets().to_vec(),
    }
}

/// A set of addresses, as ordered ranges that neither overlap nor touch.
#[derive(Debug, Default, PartialEq, Eq)]
pub struct Ranges(Vec<(IpAddr, IpAddr)>);

impl Ranges {
    pub fn new(nets: &[IpNet], holes: &[IpAddr]) -> Self {
        let mut nets = IpNet::aggregate(&nets.to_vec());
        nets.sort();
        let mut ranges: Vec<(IpAddr, IpAddr)> = Vec::new();
        for net in nets.into_iter().flat_map(|net| without(net, holes)) {
            match ranges.last_mut() {
                Some((_, last)) if after(*last) == Some(net.network()) => *last = net.broadcast(),
                _ => ranges.push((net.network(), net.broadcast())),
            }
        }
        Self(ranges)
    }

    #[inline]
    pub fn contains(&self, address: IpAddr) -> bool {
        let index = self.0.partition_point(|&(_, last)| last < address);
        self.0.get(index).is_some_and(|&(first, _)| first <= address)
    }

    /// Each range's first address, and the one after its last if there is one.
    pub fn bounds(&self) -> impl Iterator<Item = (IpAddr, Option<IpAddr>)> {
        self.0.iter().map(|&(first, last)| (first, after(last)))
    }
}

fn after(address: IpAddr) -> Option<IpAddr> {
    Some(match address {
        IpAddr::V4(address) => IpAddr::V4(address.to_bits().checked_add(1)?.into()),
        IpAddr::V6(address) => IpAddr::V6(address.to_bits().checked_add(1)?.into()),
    })
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::*;

    fn address(last: u8) -> IpAddr {
        [255, 255, 255, last].into()
    }

    fn nets() -> impl Strategy<Value = Vec<IpNet>> {
        let net = |(last, len)| IpNet::new(address(last), len).unwrap().trunc();
        prop::collection::vec((any::<u8>(), 25..=32u8).prop_map(net), 0..12)
    }

    proptest! {
        #[test]
        fn ranges_hold_the_routes_but_not_the_holes(nets in nets(), holes: Vec<u8>) {
            let holes: Vec<IpAddr> = holes.into_iter().map(address).collect();
            let ranges = Ranges::new(&nets, &holes);
            for probe in (0..=255).map(address) {
                let routed = nets.iter().any(|net| net.contains(&probe));
                prop_assert_eq!(ranges.contains(probe), routed && !holes.contains(&probe));
            }
        }

        #[test]
        fn a_cover_is_short_and_misses_nothing(nets in nets(), limit in 2..6usize) {
            let cover = cover(&nets, limit);
            prop_assert!(cover.len() <= limit);
            prop_assert!(nets.iter().all(|net| cover.iter().any(|wide| wide.contains(net))));
        }
    }
}
