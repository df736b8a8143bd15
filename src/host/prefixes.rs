//! Arithmetic on sets of addresses.

use std::collections::{BTreeMap, BTreeSet};
use std::net::IpAddr;

use ipnet::IpNet;

/// The fewest prefixes that cover `net` but none of `holes`, in order.
pub fn without(net: IpNet, holes: &[IpNet]) -> Vec<IpNet> {
    if holes.iter().any(|hole| hole.contains(&net)) {
        return Vec::new();
    }
    let inside: Vec<IpNet> = holes.iter().copied().filter(|hole| net.contains(hole)).collect();
    if inside.is_empty() {
        return vec![net];
    }
    let halves = net.subnets(net.prefix_len() + 1).into_iter().flatten();
    halves.flat_map(|half| without(half, &inside)).collect()
}

/// Widens `nets` until at most `limit` remain. `limit` must be at least 2.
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
    pub fn of(nets: &[IpNet]) -> Self {
        Self::by_longest_match(&nets.iter().map(|&net| (net, true)).collect())
    }

    /// The addresses whose longest prefix in `table` says true.
    pub fn by_longest_match(table: &BTreeMap<IpNet, bool>) -> Self {
        let lengths: BTreeSet<u8> = table.keys().map(IpNet::prefix_len).collect();
        let look_up = |address| {
            let mut nets = lengths.iter().rev().filter_map(|&len| IpNet::new(address, len).ok());
            nets.find_map(|net| table.get(&net.trunc())).is_some_and(|&is_in| is_in)
        };
        // The answer can change only where a prefix starts or has just ended.
        let edges = table.keys().flat_map(|net| [Some(net.network()), after(net.broadcast())]);
        let mut ranges: Vec<(IpAddr, IpAddr)> = Vec::new();
        for edge in edges.flatten().collect::<BTreeSet<_>>() {
            let open = ranges.last_mut().filter(|(_, last)| edge <= *last);
            match (open, look_up(edge)) {
                (None, true) => ranges.push((edge, highest(edge))),
                (Some((_, last)), false) => *last = before(edge),
                _ => {}
            }
        }
        Self(ranges)
    }

    pub fn overlaps(&self, net: IpNet) -> bool {
        let index = self.0.partition_point(|&(_, last)| last < net.network());
        self.0.get(index).is_some_and(|&(first, _)| first <= net.broadcast())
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

/// `address` must not be the lowest of its family.
fn before(address: IpAddr) -> IpAddr {
    match address {
        IpAddr::V4(address) => IpAddr::V4((address.to_bits() - 1).into()),
        IpAddr::V6(address) => IpAddr::V6((address.to_bits() - 1).into()),
    }
}

fn highest(of_family: IpAddr) -> IpAddr {
    if of_family.is_ipv4() { [u8::MAX; 4].into() } else { [u8::MAX; 16].into() }
}

/// Prefixes at the very end of each family's addresses, where arithmetic overflows.
#[cfg(test)]
pub mod samples {
    use proptest::prelude::*;

    use super::*;

    pub fn seeded() -> ProptestConfig {
        let rng_seed = prop::test_runner::RngSeed::Fixed(1);
        ProptestConfig {
            cases: 1000,
            rng_seed,
            failure_persistence: None,
            ..ProptestConfig::default()
        }
    }

    pub fn address(is_ipv6: bool, last: u8) -> IpAddr {
        match is_ipv6 {
            true => IpAddr::V6((u128::MAX << 8 | u128::from(last)).into()),
            false => [255, 255, 255, last].into(),
        }
    }

    pub fn nets(is_ipv6: bool) -> impl Strategy<Value = Vec<IpNet>> {
        let longest: u8 = if is_ipv6 { 128 } else { 32 };
        let net = move |(last, len)| IpNet::new(address(is_ipv6, last), len).unwrap().trunc();
        let lengths = prop_oneof![1 => Just(0), 12 => longest - 8..=longest];
        prop::collection::vec((any::<u8>(), lengths).prop_map(net), 0..12)
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;

    use super::samples::{address, nets, seeded};
    use super::*;

    proptest! {
        #![proptest_config(seeded())]
        #[test]
        fn pieces_hold_a_prefix_but_not_its_holes(nets in nets(false), holes in nets(false)) {
            let pieces: Vec<IpNet> = nets.iter().flat_map(|&net| without(net, &holes)).collect();
            let ranges = Ranges::of(&pieces);
            for probe in (0..=255).map(|last| address(false, last)) {
                let is_in = |nets: &[IpNet]| nets.iter().any(|net| net.contains(&probe));
                prop_assert_eq!(ranges.contains(probe), is_in(&nets) && !is_in(&holes));
                prop_assert_eq!(ranges.overlaps(probe.into()), ranges.contains(probe));
            }
        }

        #[test]
        fn a_cover_is_short_and_misses_nothing(nets in nets(false), limit in 2..6usize) {
            let cover = cover(&nets, limit);
            prop_assert!(cover.len() <= limit);
            prop_assert!(nets.iter().all(|net| cover.iter().any(|wide| wide.contains(net))));
        }
    }
}
