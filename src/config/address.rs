//! Addresses, networks and port numbers as people write them.

use std::net::{IpAddr, Ipv4Addr, SocketAddr};
use std::ops::RangeInclusive;

use ipnet::IpNet;

use super::Endpoint;
use super::units::Parsed;
use crate::engine::Allow;

/// An address to listen on. Port 0 is any free port.
pub fn local(text: &str) -> Parsed<SocketAddr> {
    let numeric = text.strip_prefix("localhost:").map(|port| format!("127.0.0.1:{port}"));
    match numeric.as_deref().unwrap_or(text).parse::<SocketAddr>() {
        Ok(mut address) => {
            address.set_ip(address.ip().to_canonical());
            Ok(address)
        }
        Err(_) => {
            let port = text.trim_start_matches(':').parse::<u16>().unwrap_or(5683);
            Err(format!(
                "write an IP address and a port, such as \"192.0.2.1:{port}\" or \"[fd00::1]:{port}\""
            ))
        }
    }
}

/// The node's `listen` or `admin`.
pub fn own(text: &str) -> Parsed<SocketAddr> {
    match local(text)? {
        address if address.ip().is_multicast() || address.ip() == Ipv4Addr::BROADCAST => {
            Err("write an address of this host, or 0.0.0.0 for all of them".to_owned())
        }
        address if needs_zone(address) => Err(format!(
            "a link-local address needs its interface's index after `%`; \"[::]:{}\" is simpler",
            address.port()
        )),
        address => Ok(address),
    }
}

/// Where a server is.
pub fn server(text: &str) -> Parsed<Endpoint> {
    match endpoint(text)? {
        Endpoint::Address(address) if needs_zone(address) => {
            Err(format!("name its interface, as in \"[{}%lan0]:{}\"", address.ip(), address.port()))
        }
        endpoint => Ok(endpoint),
    }
}

/// An address to send to.
pub fn remote(text: &str) -> Parsed<SocketAddr> {
    let address = local(text)?;
    if address.ip().is_unspecified() || address.port() == 0 {
        return Err("write the address of one host, and a port from 1 to 65535".to_owned());
    }
    Ok(address)
}

/// A port's `to`, which the peer must be able to reach without looking anything up.
pub fn destination(text: &str) -> Parsed<SocketAddr> {
    remote(text).map_err(|advice| match endpoint(text) {
        Ok(Endpoint::Name { port, .. }) => format!(
            "write an address that stands for it, such as \"192.0.2.1:{port}\", and give the peer \
             `servers: {{ \"192.0.2.1:{port}\": \"{text}\" }}`"
        ),
        _ => advice,
    })
}

/// A link-local address with the name of its interface, such as `[fe80::1%lan0]:5683`.
pub fn with_zone(text: &str) -> Option<(SocketAddr, String)> {
    let (ip, rest) = text.strip_prefix('[')?.split_once('%')?;
    let (zone, port) = rest.rsplit_once("]:")?;
    let address = SocketAddr::new(ip.parse().ok()?, port.parse().ok()?);
    let is_name = zone.parse::<u32>().is_err();
    (is_name && needs_zone(address)).then_some((address, interface(zone).ok()?))
}

/// Whether an address means nothing without an interface, and names none.
pub fn needs_zone(address: SocketAddr) -> bool {
    let SocketAddr::V6(address) = address else { return false };
    let is_link_group = address.ip().is_multicast() && address.ip().octets()[1] & 0x0f <= 2;
    address.scope_id() == 0 && (address.ip().is_unicast_link_local() || is_link_group)
}

/// An address or a host name, with a port.
pub fn endpoint(text: &str) -> Parsed<Endpoint> {
    if text.parse::<SocketAddr>().is_ok() {
        return remote(text).map(Endpoint::Address);
    }
    // The resolver turns the interface's name into its index, whenever that comes or changes.
    if let Some((address, zone)) = with_zone(text).filter(|(address, _)| address.port() != 0) {
        return Ok(Endpoint::Name {
            host: format!("{}%{zone}", address.ip()),
            port: address.port(),
        });
    }
    let named = text.rsplit_once(':').and_then(|(host, port)| {
        let port = port.parse().ok().filter(|&port| port != 0)?;
        is_host_name(host).then(|| Endpoint::Name { host: host.to_lowercase(), port })
    });
    named.ok_or_else(|| {
        "write a host and a port, such as hub.example.net:7420 or \"[fd00::1]:7420\"".to_owned()
    })
}

fn is_host_name(host: &str) -> bool {
    let is_label = |label: &str| {
        (1..=63).contains(&label.len())
            && label.bytes().all(|c| c.is_ascii_alphanumeric() || matches!(c, b'-' | b'_'))
    };
    // A resolver would take a mistyped address such as `10.0.3` for some other address.
    let is_numeric = host.bytes().all(|c| c.is_ascii_digit() || c == b'.');
    host.len() <= 254
        && !is_numeric
        && host.strip_suffix('.').unwrap_or(host).split('.').all(is_label)
}

/// An address with an optional prefix length, host bits and all.
pub fn interface_address(text: &str) -> Parsed<IpNet> {
    let (address, prefix) = text.split_once('/').map_or((text, None), |(a, p)| (a, Some(p)));
    let address = address.parse::<IpAddr>().ok().filter(|ip| *ip == ip.to_canonical());
    let net = address.and_then(|address| match prefix {
        Some(prefix) => IpNet::new(address, prefix.parse().ok()?).ok(),
        None => Some(address.into()),
    });
    net.ok_or_else(|| "write a network such as 10.0.3.0/24 or fd00::/64, or one address".to_owned())
}

/// A network, or one address.
pub fn network(text: &str) -> Parsed<IpNet> {
    let net = interface_address(text)?;
    if net != net.trunc() {
        return Err(format!(
            "write {} for the network, or {} for the host",
            net.trunc(),
            net.addr()
        ));
    }
    Ok(net)
}

/// A port, or a range such as `5683-5690`.
pub fn ports(text: &str) -> Parsed<RangeInclusive<u16>> {
    let (first, last) = text.split_once('-').or(text.split_once("..")).unwrap_or((text, text));
    match (first.trim().parse(), last.trim().parse()) {
        (Ok(first), Ok(last)) if first <= last => Ok(first..=last),
        _ => Err("write a port up to 65535, or a rising range such as 5683-5690".to_owned()),
    }
}

/// A network with optional ports: `10.0.4.0/24`, `10.0.3.2:5683`, `[fd00::/64]:5683-5690`.
pub fn allow(text: &str) -> Parsed<Allow> {
    let bare = |net: &str| net.replace(['[', ']'], "");
    // Only a bracket or a prefix length can tell a port from the last group of an IPv6 address.
    let with_ports = text
        .rsplit_once(':')
        .filter(|(net, _)| !net.contains(':') || net.ends_with(']') || net.contains('/'));
    let (net, range) = with_ports.map_or((text, None), |(net, range)| (net, Some(range)));
    if is_host_name(net) && range.is_some_and(|range| ports(range).is_ok()) {
        return Err(
            "write the address to which the peer sends; `servers` leads that to a name".to_owned()
        );
    }
    if interface_address(&bare(net)).is_err() {
        return Err("write an address or a network, with ports if you wish: \"10.0.3.2:5683\", \
                    \"10.0.4.0/24\" or \"[fd00::/64]:5683-5690\""
            .to_owned());
    }
    Ok(Allow { net: network(&bare(net))?, ports: range.map(ports).transpose()? })
}

/// The name of a network interface, by the kernel's rules.
pub fn interface(text: &str) -> Parsed<String> {
    let is_fit = |c: char| c.is_ascii_graphic() && !matches!(c, '/' | ':' | '%');
    let valid = (1..=15).contains(&text.len()) && text.chars().all(is_fit);
    (valid && text != "." && text != "..").then(|| text.to_owned()).ok_or_else(|| {
        "write an interface name such as lan0: up to 15 characters, without spaces, `/`, `:` or `%`"
            .to_owned()
    })
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn allow_tells_ports_from_ipv6_groups() {
        for (text, net, ports) in [
            ("10.0.3.2:5683", "10.0.3.2/32", Some(5683..=5683)),
            ("10.0.4.0/24", "10.0.4.0/24", None),
            ("10.0.4.0/24:1-9", "10.0.4.0/24", Some(1..=9)),
            ("fd00::2:53", "fd00::2:53/128", None),
            ("fd00::/64", "fd00::/64", None),
            ("[fd00::2]", "fd00::2/128", None),
            ("[fd00::2]:53", "fd00::2/128", Some(53..=53)),
            ("[fd00::/64]:53", "fd00::/64", Some(53..=53)),
            ("[fd00::]/64:53", "fd00::/64", Some(53..=53)),
        ] {
            assert_eq!(allow(text), Ok(Allow { net: net.parse().unwrap(), ports }), "{text}");
        }
        for text in ["10.0.4.7/24", "10.0.3.2:70000", "10.0.3.2:9-1", "server:53", "::ffff:1.2.3.4"]
        {
            assert!(allow(text).is_err(), "{text}");
        }
    }

    #[test]
    fn a_mistyped_address_is_not_taken_for_a_host_name() {
        assert_eq!(endpoint("Hub.example.net.:7420").unwrap().to_string(), "hub.example.net.:7420");
        assert_eq!(endpoint("[::ffff:192.0.2.1]:7420").unwrap().to_string(), "192.0.2.1:7420");
        for text in ["10.0.3:7420", "10.0.3.256:7420", "hub", "hub:0", "0.0.0.0:1", "fd00::1:7420"]
        {
            assert!(endpoint(text).is_err(), "{text}");
        }
    }
}
