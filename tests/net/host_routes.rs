//! The peers' routes beside the host's own, and beside other programs that change those.

use std::collections::BTreeSet;
use std::net::{IpAddr, UdpSocket};
use std::time::Duration;

use ipnet::IpNet;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sheaf_lab::{Host, Node, Signal, wait_until};

use crate::reload::reload;
use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, V4, V6, filter, require_site};
use crate::stream::Shape;
use crate::traffic::{address, round_trip};

/// The hub has every address of these networks.
const NETWORKS: [&str; 2] = ["10.77.0.32/27", "fd77::20/123"];
const NEXT_HOPS: [&str; 2] = ["10.0.2.2", "fd00:2::2"];

fn random_prefixes(rng: &mut ChaCha8Rng, within: IpNet) -> BTreeSet<IpNet> {
    let count = rng.random_range(0..6);
    let mut one = |_| {
        let address = addresses(within).nth(rng.random_range(0..32)).unwrap();
        IpNet::new(address, within.prefix_len() + rng.random_range(0..=5)).unwrap().trunc()
    };
    (0..count).map(&mut one).collect()
}

fn addresses(net: IpNet) -> impl Iterator<Item = IpAddr> {
    net.subnets(net.max_prefix_len()).unwrap().map(|it| it.addr())
}

/// Sends to each address, and returns those that came through Sheaf if all came exactly once.
fn taken(
    device: &UdpSocket,
    hub: &UdpSocket,
    within: IpNet,
    round: u32,
) -> Option<BTreeSet<IpAddr>> {
    for to in addresses(within) {
        device.send_to(format!("{round} {to}").as_bytes(), (to, 5683)).unwrap();
    }
    let (mut taken, mut count, mut buffer) = (BTreeSet::new(), 0, [0; 64]);
    hub.set_read_timeout(Some(Duration::from_millis(100))).unwrap();
    while let Ok((len, from)) = hub.recv_from(&mut buffer) {
        let text = std::str::from_utf8(&buffer[..len]).unwrap();
        if let Some(to) = text.strip_prefix(&format!("{round} ")) {
            count += 1;
            // What came through Sheaf leaves a socket of the hub's.
            taken.extend(
                (from != device.local_addr().unwrap()).then(|| to.parse::<IpAddr>().unwrap()),
            );
        }
    }
    (count == 32).then_some(taken)
}

fn follows_the_longest_route(plan: Plan) {
    require_site!();
    let mut site = Site::build(Plan {
        hub_ports: "",
        deliver: "socket",
        allow: "0.0.0.0/0, '::/0'",
        open: true,
        ..plan
    });
    site.chain.hub.run(&NETWORKS.map(|net| format!("ip route add local {net} dev lo\n")).concat());
    (site.pair.listen, site.pair.endpoint) = ("0.0.0.0:7420".into(), "10.77.0.41:7420".into());
    site.configure(Plan { hub_ports: "", deliver: "socket", allow: "0.0.0.0/0, '::/0'", ..plan });
    site.chain.gateway.sysctl("ipv4/conf/all/rp_filter", "1");
    site.chain
        .gateway
        .run("ip rule add priority 100 lookup 100; ip -6 rule add priority 100 lookup 100");
    site.pair.start();
    let mut round = 0;
    for seed in 0..12 {
        let (mut rng, family) = (ChaCha8Rng::seed_from_u64(seed), seed as usize % 2);
        let within: IpNet = NETWORKS[family].parse().unwrap();
        let (mut peers, hosts) =
            (random_prefixes(&mut rng, within), random_prefixes(&mut rng, within));
        if rng.random_bool(0.5) {
            peers.insert(IpNet::new(within.addr(), 0).unwrap().trunc());
        }
        let routes: Vec<String> = peers.iter().map(|net| format!("'{net}'")).collect();
        let rest = format!("ports: [{}]\n{QUICK}", plan.gateway_ports);
        site.pair.configure_gateway(&format!("routes: [{}]", routes.join(", ")), &rest);
        reload(&site.pair.gateway, "ok");
        let lines: Vec<String> = (hosts.iter())
            .map(|net| {
                format!(
                    "{net} via {} table {}",
                    NEXT_HOPS[family],
                    ["main", "100"][rng.random_range(0..2)]
                )
            })
            .collect();
        let each =
            |verb| lines.iter().map(|line| format!("ip route {verb} {line}\n")).collect::<String>();
        site.chain.gateway.run(&each("add"));

        let longest = |table: &BTreeSet<IpNet>, to: &IpAddr| {
            table.iter().filter(|net| net.contains(to)).map(IpNet::prefix_len).max()
        };
        let wins = |to: &IpAddr| {
            longest(&peers, to).is_some() && longest(&peers, to) >= longest(&hosts, to)
        };
        let expected = Some(addresses(within).filter(wins).collect());
        let device = site.chain.device.udp([V4, V6][family].device);
        let hub = site.chain.hub.udp(["0.0.0.0:5683", "[::]:5683"][family]);
        wait_until(&format!("seed {seed}: {peers:?} beside {hosts:?} takes {expected:?}"), || {
            round += 1;
            taken(&device, &hub, within, round) == expected
        });
        site.chain.gateway.run(&each("del"));
    }
}

#[test]
fn tun_takes_a_destination_exactly_when_a_route_for_the_whole_prefix_would_win() {
    follows_the_longest_route(TUN);
}

#[test]
fn capture_takes_a_destination_exactly_when_a_route_for_the_whole_prefix_would_win() {
    follows_the_longest_route(CAPTURE);
}

fn routed_everywhere(plan: Plan) -> Site {
    let site = Site::build(plan);
    site.pair.configure_gateway(
        "routes: [0.0.0.0/0, '::/0']",
        &format!("ports: [{}]\n{QUICK}", plan.gateway_ports),
    );
    site
}

/// Where the gateway forwards the device's packets for the server.
fn forwards_by(gateway: &Host, device: &str) -> bool {
    let ways = "ip route get 10.0.3.2 from 10.0.1.2 iif lan0; ip route get fd00:3::2 from fd00:1::2 iif lan0";
    gateway.run(&format!("{{ {ways}; }} || true")).matches(&format!("dev {device}")).count() == 2
}

#[test]
fn a_second_lan_that_comes_up_is_left_alone_and_one_that_goes_is_taken() {
    require_site!();
    for plan in [CAPTURE, TUN] {
        let mut site = routed_everywhere(plan);
        site.pair.start();
        let (gateway, controller) = (&site.pair.gateway, Host::isolated());
        controller.connect(
            "eth0 10.0.9.2/24 fd00:9::2/64",
            &gateway.host,
            "lan1 10.0.9.1/24 fd00:9::1/64",
        );
        controller.run("ip route add default via 10.0.9.1; ip route add default via fd00:9::1");
        wait_until("both networks are left", || {
            ["10.0.9.0/24", "fd00:9::/64"].iter().all(|it| gateway.log().contains(it))
        });
        reload(gateway, "ok");
        for (family, local) in [(V4, "10.0.9.2:47808"), (V6, "[fd00:9::2]:47808")] {
            round_trip(
                &site.chain.device.udp(family.device),
                address(local),
                &controller.udp(local),
            );
        }
        assert_eq!(gateway.metric("sheaf_packets_in_total"), 0.0);

        gateway.host.run("ip link del lan1");
        wait_until("the network is Sheaf's again", || {
            site.chain.device.udp(V4.device).send_to(b"anyone?", "10.0.9.2:47808").unwrap();
            gateway.metric("sheaf_packets_in_total") > 0.0
        });
    }
}

#[test]
fn routes_and_rules_that_another_program_removes_replaces_or_outranks_are_taken_back() {
    require_site!();
    let elsewhere =
        "ip route add default via 10.0.2.2 table 7; ip route add throw 10.0.1.0/24 table 7
         ip route add default via fd00:2::2 table 7; ip route add throw fd00:1::/64 table 7";
    let mishaps = [
        "ip route flush table $table; ip -6 route flush table $table",
        "ip route replace 10.0.3.0/24 via 10.0.2.2 table $table",
        "ip route prepend 10.0.3.0/24 via 10.0.2.2 table $table; ip route add fd00:3::/65 via fd00:2::2 table $table",
        "ip rule del table $table lookup $table; ip -6 rule flush table $table",
        "ip rule add lookup 7",
        "ip rule add not fwmark 51820 priority 50 lookup 7; ip -6 rule add not fwmark 51820 priority 50 lookup 7",
        "ip rule add from 10.0.1.0/24 priority 50 lookup 7; ip -6 rule add iif lan0 priority 50 lookup 7",
        "ip rule add priority 50 iif lan0 goto 32766",
        "ip rule add priority 50 uidrange 0-0 lookup 7",
        "ip rule add priority 50 ipproto udp sport 1024-65000 dport 5683 lookup 7",
        "ip link set sheaf0 down",
        "ip link del sheaf0",
    ];
    for mishap in mishaps {
        let site = Site::start(TUN);
        let gateway = &site.pair.gateway;
        gateway.host.run(elsewhere);
        reload(gateway, "ok");
        assert!(!gateway.log().contains("WARN"));
        gateway.host.run(&format!("table=$(ip rule | grep -om1 '742[0-9]*'); {mishap}"));
        wait_until(mishap, || {
            gateway.log().contains("may have left unencrypted")
                && forwards_by(&gateway.host, "sheaf0")
        });
        site.round_trip(V4);
        site.round_trip(V6);
    }
}

#[test]
fn an_equal_route_of_the_host_loses_and_a_more_specific_one_wins_with_a_warning() {
    require_site!();
    let site = Site::start(TUN);
    let gateway = &site.pair.gateway;
    gateway.host.run("ip route prepend 10.0.3.0/24 via 10.0.2.2; ip route add fd00:3::/64 via fd00:2::2 metric 1");
    reload(gateway, "ok");
    assert!(forwards_by(&gateway.host, "sheaf0") && !gateway.log().contains("WARN"));
    gateway
        .host
        .run("ip route add 10.0.3.0/25 via 10.0.2.2; ip route add fd00:3::/65 via fd00:2::2");
    wait_until("the host's routes win", || forwards_by(&gateway.host, "wan0"));
    reload(gateway, "ok");
    let log = gateway.log();
    assert!(log.contains("are not encrypted") && log.matches("10.0.3.0/25").count() == 1, "{log}");
}

#[test]
fn the_hosts_return_paths_and_prohibitions_go_on_working_beside_a_vpns_rules() {
    require_site!();
    for way_in in ["from 10.0.2.0/24", "from 10.0.2.1", "ipproto udp sport 22"] {
        let mut site = routed_everywhere(Plan { open: true, ..TUN });
        let gateway = site.chain.gateway.clone();
        gateway.run(&format!(
            "ip route add default via 10.0.2.2 table 7
             ip rule add priority 1000 fwmark 0x100/0x3f00 lookup 7
             ip rule add priority 5210 fwmark 0x80000/0xff0000 lookup main
             ip rule add priority 6000 iif lan0 to 10.0.4.0/24 prohibit
             ip rule add priority 20000 {way_in} lookup 7"
        ));
        site.pair.start();
        let operator = site.chain.server.udp("10.0.3.2:0");
        round_trip(&operator, address("10.0.2.1:22"), &gateway.udp("10.0.2.1:22"));
        assert_eq!(site.pair.gateway.metric("sheaf_packets_in_total"), 0.0);
        assert!(forwards_by(&gateway, "sheaf0"));
        let way = |rest: &str| {
            gateway.run(&format!("ip route get {rest} from 10.0.1.2 iif lan0 2>&1 || true"))
        };
        assert!(way("10.0.3.2 mark 0x100").contains("sheaf0"));
        assert!(way("10.0.4.2").contains("Permission denied"));
    }
}

#[test]
fn a_route_that_only_other_sources_use_takes_nothing_from_sheaf() {
    require_site!();
    for plan in [CAPTURE, TUN] {
        let mut site = Site::build(plan);
        site.chain.gateway.run(
            "ip route add blackhole 10.0.3.0/25 table 7; ip rule add from 10.0.9.0/24 lookup 7
             ip route add 10.0.3.0/25 via 10.0.2.2 table default
             ip rule add to 10.0.3.2 ipproto tcp dport 443 lookup main
             ip route add 10.0.3.128/25 via 10.0.2.2 table 8; ip rule add iif lan0 lookup 8",
        );
        site.pair.start();
        site.chain.device.udp(V4.device).send_to(b"the host's", "10.0.3.200:5683").unwrap();
        site.round_trip(V4);
        assert_eq!(site.pair.gateway.metric("sheaf_packets_in_total"), 1.0);
    }
}

#[test]
fn a_stop_leaves_the_host_as_it_was_and_sigkill_leaves_nothing_that_harms_or_piles_up() {
    require_site!();
    let mut site = routed_everywhere(Plan { open: true, ..TUN });
    let host = site.chain.gateway.clone();
    let state =
        || host.run("ip rule; ip -6 rule; ip route show table all | grep -v sheaf0 | grep -v fe80");
    let before = state();
    site.pair.start();
    let running = state();
    site.pair.gateway.stop(Signal::SIGKILL);
    assert!(forwards_by(&host, "wan0"));

    site.pair.gateway.start();
    assert_eq!(state(), running);
    assert!(forwards_by(&host, "sheaf0") && !site.pair.gateway.log().contains("unencrypted"));
    site.pair.gateway.stop(Signal::SIGTERM);
    assert_eq!(state(), before);
}

#[test]
fn a_hub_answers_a_gateway_that_calls_from_within_its_routes() {
    require_site!();
    let mut site = Site::build(TUN);
    let peer = "routes: [10.0.0.0/16], allow: 10.0.3.2, deliver: transparent";
    site.pair.configure_hub(peer, &format!("ports: [{}]\n{QUICK}", TUN.hub_ports));
    site.chain.gateway.run("ip route add 10.0.2.2 dev wan0 src 10.0.1.1");
    site.pair.start();
    site.round_trip(V4);
    assert_eq!(site.pair.hub.metric("sheaf_packets_dropped_total"), 0.0);
}

#[test]
fn two_daemons_on_one_host_share_it_by_the_longest_route() {
    require_site!();
    let mut site = Site::build(TUN);
    let [mut wide, mut middle] = [(); 2].map(|()| Node::new(&site.chain.gateway));
    let peer =
        format!("name: hub, public_key: '{}', endpoint: '10.0.2.2:9'", site.pair.hub.keys.public);
    for (node, name, routes) in
        [(&mut wide, "wide0", "0.0.0.0/1, 10.0.3.7"), (&mut middle, "middle0", "10.0.0.0/8")]
    {
        node.configure(&format!(
            "peers: [{{ {peer}, routes: [{routes}] }}]\nports: [{{ type: tun, name: {name} }}]"
        ));
        node.start();
    }
    site.pair.start();
    let ways = [
        ("10.0.3.2", "sheaf0"),
        ("10.0.3.7", "wide0"),
        ("11.0.0.1", "wide0"),
        ("10.9.9.9", "middle0"),
        ("10.0.1.2", "lan0"),
    ];
    let way = |to: &str| site.chain.gateway.run(&format!("ip route get {to}"));
    wait_until("each has its share", || ways.iter().all(|(to, device)| way(to).contains(device)));
    site.round_trip(V4);
    for node in [&site.pair.gateway, &wide, &middle] {
        assert!(!node.log().contains("WARN"), "{}", node.log());
    }
}

#[test]
fn a_reload_that_renames_the_tun_port_lets_no_packet_out_unencrypted() {
    require_site!();
    let mut site = routed_everywhere(Plan { open: true, ..TUN });
    filter(&site.chain.gateway, "plain", "forward", "oifname wan0 counter");
    site.pair.start();
    let stream = site.stream(Shape::STEADY);
    for name in ["other0", "third0", "sheaf0"] {
        stream.flows();
        let rest = format!("ports: [{{ type: tun, name: {name} }}]\n{QUICK}");
        site.pair.configure_gateway("routes: [0.0.0.0/0, '::/0']", &rest);
        reload(&site.pair.gateway, "ok");
    }
    stream.flows();
    let counted = site.chain.gateway.run("nft list table inet plain");
    assert!(counted.contains("packets 0 "), "{counted}");
}

#[test]
fn a_persistent_device_does_not_keep_accept_local() {
    require_site!();
    let mut site = Site::build(TUN);
    let (host, gateway) = (&site.chain.gateway, &mut site.pair.gateway);
    let path = "/proc/sys/net/ipv4/conf/sheaf0/accept_local";
    let accept_local = || host.enter(|| std::fs::read_to_string(path).unwrap());
    host.run("ip tuntap add sheaf0 mode tun vnet_hdr");
    gateway.start();
    assert_eq!(accept_local(), "1\n");
    gateway.stop(Signal::SIGTERM);
    assert_eq!(accept_local(), "0\n");

    gateway.start();
    gateway.stop(Signal::SIGKILL);
    host.run("ip address add 10.0.3.77/32 dev lan0");
    gateway.start();
    assert_eq!(accept_local(), "0\n");
}

#[test]
fn the_log_names_a_set_up_that_cannot_work() {
    require_site!();
    let mut site = Site::build(TUN);
    let rest = format!("ports: [{}]\n{QUICK}", TUN.gateway_ports);
    site.pair.configure_gateway("routes: [10.0.0.0/8, 10.0.8.0/24, 'fd00:3::/64']", &rest);
    site.chain.gateway.run("ip route add 10.0.7.0/24 dev lan0 proto dhcp; ip route add 10.0.8.0/24 dev lan0 proto dhcp");
    site.chain.gateway.sysctl("ipv4/ip_forward", "0");
    site.pair.gateway.start();
    reload(&site.pair.gateway, "ok");
    let log = site.pair.gateway.log();
    let warnings: Vec<&str> = log.lines().filter(|line| line.contains("WARN")).collect();
    let [own_lan, forwarding] = warnings[..] else { panic!("{log}") };
    assert!(own_lan.contains("directly connected 10.0.8.0/24,"), "{own_lan}");
    assert!(forwarding.contains("net.ipv4.ip_forward=1"), "{forwarding}");
}
