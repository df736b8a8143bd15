use std::time::Duration;

use std::net::IpAddr;

use super::*;
use crate::traffic::capture::forms::{
    self, COOKED, ETHERNET, IN, OUT, RAW_IP, cooked, ethernet, udp, udp_after_hops,
};
use crate::traffic::capture::{Options, Reader, Source};

fn source(link_type: u32, frames: &[Vec<u8>]) -> Source {
    forms::source(&forms::pcap(link_type, &forms::every(Duration::from_secs(1), frames.to_vec())))
}

fn found(link_type: u32, frames: &[Vec<u8>]) -> (String, Basis) {
    let survey = survey(&source(link_type, frames), false, &|_| ()).unwrap();
    let site = Site::of(&survey, &SiteOption::Auto, false);
    (site.networks.to_string(), site.basis)
}

/// `times` requests, each with its reply.
fn exchanges(client: &str, server: &str, times: usize) -> Vec<Vec<u8>> {
    vec![[udp(client, server, b"request"), udp(server, client, b"reply")]; times].concat()
}

#[test]
fn hosts_that_only_send_are_the_site() {
    let frames = ["192.0.2.5:9", "192.0.2.6:9"].map(|it| udp(it, "10.0.0.1:514", b"log"));
    assert_eq!(found(RAW_IP, &frames), ("192.0.2.0/24".into(), Basis::OneWay));
}

#[test]
fn a_private_device_is_the_site_even_if_a_public_server_polls_it() {
    let frames = exchanges("203.0.113.9:40000", "192.168.1.7:161", 1);
    assert_eq!(found(RAW_IP, &frames), ("192.168.1.0/24".into(), Basis::PrivateAddresses));
}

#[test]
fn among_private_addresses_the_nearer_host_is_the_site() {
    let (server, device) = ("10.9.0.1:40000", "10.0.1.2:161");
    let frames = [udp_after_hops(server, device, 3, 0, b"poll"), udp(device, server, b"answer")];
    assert_eq!(found(RAW_IP, &frames), ("10.0.1.0/24".into(), Basis::Distance));
}

#[test]
fn a_link_address_that_serves_several_subnets_is_the_way_to_the_servers() {
    let (router, meter, device) = (2, 4, "10.0.1.2:161");
    let polls = ["10.8.0.1:40000", "10.9.0.1:40000"].map(|server| {
        let [poll, answer] = [udp(server, device, b"poll"), udp(device, server, b"answer")];
        [ethernet(router, meter, &poll), ethernet(meter, router, &answer)]
    });
    assert_eq!(found(ETHERNET, &polls.concat()), ("10.0.1.0/24".into(), Basis::Distance));
}

#[test]
fn a_host_that_captures_its_own_traffic_is_the_site() {
    let frames = exchanges("10.9.0.1:40000", "10.0.1.2:161", 1);
    let frames = [cooked(2, IN, &frames[0]), cooked(2, OUT, &frames[1])];
    assert_eq!(found(COOKED, &frames), ("10.0.1.0/24".into(), Basis::DirectionFlags));
}

#[test]
fn otherwise_the_client_is_the_site_even_if_the_capture_starts_with_a_reply() {
    let frames = exchanges("[fd00:1::2]:40000", "[fd00:3::2]:5683", 2);
    for first in [0, 1] {
        assert_eq!(found(RAW_IP, &frames[first..]), ("fd00:1::/64".into(), Basis::SpeaksFirst));
    }
}

#[test]
fn of_three_hosts_that_all_talk_the_quietest_pair_stays_together() {
    let [a, b, c] = ["10.0.0.1", "10.0.0.2", "10.0.0.3"];
    let talk = |client, server, times| {
        exchanges(&format!("{client}:40000"), &format!("{server}:502"), times)
    };
    let frames = [talk(a, b, 20), talk(c, b, 5), talk(c, a, 1)].concat();
    assert_eq!(found(RAW_IP, &frames), ("10.0.0.1/32,10.0.0.3/32".into(), Basis::SpeaksFirst));

    let evenly = [talk(a, b, 5), talk(c, b, 5), talk(c, a, 5)].concat();
    assert_eq!(found(RAW_IP, &evenly), (String::new(), Basis::Unknown));
}

#[test]
fn busy_traffic_within_the_lan_does_not_split_the_site() {
    let local = exchanges("192.168.1.5:40000", "192.168.1.6:502", 50);
    let frames = [local, exchanges("192.168.1.5:40001", "203.0.113.9:5683", 1)].concat();
    assert_eq!(found(RAW_IP, &frames), ("192.168.1.0/24".into(), Basis::PrivateAddresses));
}

#[test]
fn a_feed_from_a_public_server_far_away_goes_to_the_site() {
    let frames = [udp_after_hops("203.0.113.9:9", "10.0.1.2:9", 12, 0, b"price")];
    assert_eq!(found(RAW_IP, &frames), ("10.0.1.0/24".into(), Basis::PrivateAddresses));
}

#[test]
fn traffic_between_the_sites_subnets_does_not_hide_who_is_behind_the_uplink() {
    let (lan, wan, server) = (2, 3, "10.50.0.5:5683");
    let (near, far) = ("192.168.1.10:40000", "192.168.2.10:40000");
    let seen = |interface, heading, from, to, hops| {
        cooked(interface, heading, &udp_after_hops(from, to, hops, 0, from.as_bytes()))
    };
    let chatter =
        [seen(lan, IN, "192.168.1.11:9", far, 0), seen(lan, OUT, far, "192.168.1.11:9", 1)];
    let uplink = [
        seen(lan, IN, near, server, 0),
        seen(wan, OUT, near, server, 1),
        seen(wan, IN, server, near, 1),
        seen(wan, OUT, far, server, 1),
    ];
    let frames = [&vec![chatter; 9].concat()[..], &uplink].concat();
    assert_eq!(found(COOKED, &frames).0, "192.168.1.0/24,192.168.2.0/24");
}

#[test]
fn a_wrapper_that_goes_both_ways_is_a_tunnel_and_not_a_mirror() {
    let vxlan = |from: &str, to: &str, inner: &[u8]| {
        let payload = [&[8, 0, 0, 0, 0, 0, 7, 0][..], &ethernet(2, 4, inner)].concat();
        udp(&format!("{from}:50000"), &format!("{to}:4789"), &payload)
    };
    let (inner, near, far) =
        (exchanges("10.0.1.2:40000", "10.0.3.2:53", 1), "10.7.0.1", "192.0.2.1");
    let mirrored = [vxlan(near, far, &inner[0]), vxlan(near, far, &inner[1])];
    assert_eq!(found(RAW_IP, &mirrored).0, "10.0.1.0/24");
    let tunnelled = [vxlan(near, far, &inner[0]), vxlan(far, near, &inner[1])];
    assert_eq!(found(RAW_IP, &tunnelled).0, "10.7.0.0/24");
}

#[test]
fn a_selection_takes_only_what_crosses_the_link() {
    use Direction::{ToHub, ToSite};
    let cases = [
        ("10.0.1.2:1", "10.0.3.2:2", 4, [Ok(ToHub); 2]),
        ("10.0.3.2:2", "10.0.1.2:1", 4, [Ok(ToSite); 2]),
        ("10.0.1.2:1", "10.0.1.3:2", 4, [Err(Skip::WithinSite); 2]),
        ("10.0.4.2:1", "10.0.3.2:2", 4, [Err(Skip::OutsideSite); 2]),
        ("10.0.1.2:1", "10.0.1.127:2", 255, [Err(Skip::Broadcast), Ok(ToHub)]),
        ("10.0.1.2:1", "239.1.1.1:2", 4, [Err(Skip::Broadcast), Ok(ToHub)]),
        ("10.0.3.2:1", "239.1.1.1:2", 4, [Err(Skip::Broadcast), Err(Skip::OutsideSite)]),
    ];
    for (from, to, receiver, expected) in cases {
        let source = source(ETHERNET, &[ethernet(2, receiver, &udp(from, to, b"a"))]);
        let mut reader = Reader::new(&source, Options::default()).unwrap();
        let captured = reader.read().unwrap().unwrap();
        let classify = |broadcasts| {
            let selection = Selection { site: "10.0.1.0/24".parse().unwrap(), broadcasts };
            selection.classify(&captured).map(|(direction, _)| direction)
        };
        assert_eq!([false, true].map(classify), expected, "{from} to {to}");
    }
}

#[test]
fn an_address_that_ends_in_255_is_a_host_if_it_answers() {
    let frames = exchanges("10.0.1.2:40000", "10.0.1.255:502", 2);
    assert_eq!(found(RAW_IP, &frames), ("10.0.1.2/32".into(), Basis::SpeaksFirst));
    assert_eq!(found(RAW_IP, &frames[..1]).0, "");
}

#[test]
fn many_hosts_become_a_few_networks_that_hold_no_server() {
    let hosts: Vec<IpAddr> = (0..200).map(|it| [10, 1 + it % 2, it, 9].into()).collect();
    let server = IpAddr::from([10, 2, 250, 1]);
    let networks = Networks::around(&hosts, &[server].into());
    assert!(networks.as_slice().len() <= 8, "{networks}");
    assert!(hosts.iter().all(|&host| networks.contains(host)) && !networks.contains(server));
}

#[test]
fn a_site_is_read_as_users_write_it() {
    let read = |text: &str| text.parse::<SiteOption>();
    let given = read("fd00:1::/64, 10.0.1.7/24 10.0.2.1").unwrap();
    assert!(
        matches!(given, SiteOption::Given(it) if it.to_string() == "10.0.1.0/24,10.0.2.1/32,fd00:1::/64")
    );
    assert_eq!(read("Auto"), Ok(SiteOption::Auto));
    assert!(read("10.0.1.0/33").unwrap_err().contains("neither an address nor a network"));
    assert!(read(",").is_err());
}
