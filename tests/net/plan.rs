//! A plan from a real capture, against the same traffic through real daemons.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream, UdpSocket};
use std::path::Path;
use std::process::Command;
use std::time::{Duration, Instant};

use serde_json::Value;
use sheaf_lab::{Chain, Need, Process, Signal, wait_until};

use crate::site::{Plan, Site, TUN, V4, filter, require_site};
use crate::traffic::{address, hears, noise, receive};

const TCPDUMP: Need = Need::Tool("tcpdump", "tcpdump");
/// The device asks in bursts, well apart, so that each makes one frame each way.
const BURSTS: u32 = 12;
const REQUESTS: u32 = 25;
const INTERVAL: Duration = Duration::from_millis(700);

/// Runs a client on the device against a server, and returns the bytes of what they said.
type Traffic = fn(&Chain) -> usize;

/// The bytes include IP and UDP headers.
fn bursts(chain: &Chain) -> usize {
    let (device, server) = (chain.device.udp("10.0.1.2:40000"), chain.server.udp(V4.server));
    let message = |text: &str, n: u32| [text.as_bytes(), &noise(n.into(), 12)].concat();
    let take = |socket: &UdpSocket| (0..REQUESTS).map(|_| receive(socket)).collect::<Vec<_>>();
    let mut bytes = 0;
    for burst in 0..BURSTS {
        let began = Instant::now();
        for n in burst * REQUESTS..(burst + 1) * REQUESTS {
            device.send_to(&message("GET /meter/", n), address(V4.server)).unwrap();
        }
        for (n, (request, from)) in (burst * REQUESTS..).zip(take(&server)) {
            server.send_to(&message("2.05 Content, in Wh: ", !n), from).unwrap();
            bytes += 28 + request.len();
        }
        bytes += take(&device).iter().map(|(reply, _)| 28 + reply.len()).sum::<usize>();
        assert!(!hears(&device, INTERVAL.saturating_sub(began.elapsed()).max(INTERVAL / 4)));
    }
    bytes
}

/// Requests on one connection, each after the last has been answered and acknowledged.
fn tcp_polls(chain: &Chain) -> usize {
    const POLLS: u64 = 24;
    const SIZE: usize = 40;
    let listener = chain.server.enter(|| TcpListener::bind(V4.server)).unwrap();
    let mut client = chain.device.enter(|| TcpStream::connect(V4.server)).unwrap();
    let (mut server, began) = (listener.accept().unwrap().0, Instant::now());
    for number in 0..POLLS {
        std::thread::sleep((INTERVAL * (number as u32 + 1)).saturating_sub(began.elapsed()));
        client.write_all(&noise(number, SIZE)).unwrap();
        server.read_exact(&mut [0; SIZE]).unwrap();
        server.write_all(&noise(!number, SIZE)).unwrap();
        client.read_exact(&mut [0; SIZE]).unwrap();
    }
    drop((client, server));
    std::thread::sleep(INTERVAL);
    2 * SIZE * POLLS as usize
}

fn tcpdump(chain: &Chain, options: &str, file: &Path) -> Process {
    let mut command = Command::new("tcpdump");
    // Each packet takes the snap length of the kernel's buffer, so the default would overflow it.
    command.args(["-Z", "root", "--immediate-mode", "-s", "500"]);
    command.args(options.split(' ')).arg("-w").arg(file);
    let process = chain.gateway.spawn(&mut command);
    wait_until("tcpdump listens", || process.log().contains("listening on"));
    process
}

/// Captures `converse` on the gateway with each of `options` at once, and plans each capture.
fn plans<const N: usize>(
    chain: &Chain,
    converse: Traffic,
    options: [&str; N],
) -> (usize, [Value; N]) {
    let folder = tempfile::tempdir().unwrap();
    let captures = options.map(|options| {
        let file = folder.path().join(options);
        (tcpdump(chain, options, &file), file)
    });
    let bytes = converse(chain);
    let plans = captures.map(|(mut tcpdump, file)| {
        tcpdump.signal(Signal::SIGINT);
        assert!(tcpdump.wait().success(), "{}", tcpdump.log());
        assert!(tcpdump.log().contains("\n0 packets dropped by kernel"), "{}", tcpdump.log());
        let mut sheaf = sheaf_lab::sheaf();
        let output = sheaf.args(["plan", "--delay-budget", "200ms", "--json"]).arg(file).output();
        serde_json::from_slice(&output.unwrap().stdout).unwrap()
    });
    (bytes, plans)
}

#[test]
fn the_link_carries_within_5_percent_of_what_a_plan_says_of_udp() {
    require_site!(TCPDUMP);
    assert_link_carries_what_was_planned(bursts);
}

#[test]
fn the_link_carries_within_5_percent_of_what_a_plan_says_of_tcp() {
    require_site!(TCPDUMP);
    assert_link_carries_what_was_planned(tcp_polls);
}

fn assert_link_carries_what_was_planned(converse: Traffic) {
    let (_, [plan]) = plans(&Chain::build(), converse, ["-i lan0"]);
    assert!(plan["doubt"].is_null() && plan["site"][0] == "10.0.1.0/24", "{plan}");

    let mut site = Site::build(TUN);
    let yaml =
        |key: &str| format!("ports: [{}]\n{}", TUN.gateway_ports, plan[key].as_str().unwrap());
    let Plan { allow, deliver, .. } = TUN;
    site.pair.configure_gateway("mtu: 1280, routes: [10.0.3.0/24]", &yaml("yaml"));
    let peer = format!("mtu: 1280, routes: [10.0.1.0/24], allow: [{allow}], deliver: {deliver}");
    site.pair.configure_hub(&peer, &yaml("hub_yaml"));
    let Site { chain, pair, .. } = &mut site;
    // The interface's own counters would include the hosts' neighbour discovery.
    let routers = [&chain.gateway, &chain.hub];
    for router in routers {
        filter(router, "count", "postrouting", "oifname wan0 ip protocol udp counter");
    }
    pair.start();
    converse(chain);
    let counted = routers.map(|router| {
        let table = router.run("nft list table inet count");
        let mut words = table.split_whitespace().skip_while(|&word| word != "bytes");
        words.nth(1).unwrap().parse::<f64>().unwrap()
    });
    let planned = ["uplink_bytes", "return_bytes"].map(|key| plan[key].as_f64().unwrap());
    println!("{counted:?} counted, {planned:?} planned");
    let ratio = counted.iter().sum::<f64>() / planned.iter().sum::<f64>();
    assert!((ratio - 1.0).abs() < 0.05, "{counted:?} against {planned:?}");
}

#[test]
fn every_way_to_capture_on_a_gateway_with_a_bridge_and_nat_gives_one_plan() {
    require_site!(TCPDUMP);
    let chain = Chain::build();
    chain.gateway.run(
        "ip link add br0 type bridge; ip address flush dev lan0; ip link set lan0 master br0
         ip address add 10.0.1.1/24 dev br0; ip link set br0 up
         nft 'table ip nat { chain c { type nat hook postrouting priority 100
              oifname wan0 masquerade random; }; }'",
    );
    let forms = ["-i br0", "-i any", "-i any -y LINUX_SLL", "-i any -s 64"];
    let (bytes, plans) = plans(&chain, bursts, forms);
    for (form, plan) in forms.iter().zip(plans) {
        let packets = ["to_hub", "to_site"].map(|way| plan["directions"][way]["packets"].clone());
        assert_eq!(packets, [BURSTS * REQUESTS; 2], "{form}: {plan}");
        assert!(
            plan["native_bytes"] == bytes && plan["site"][0] == "10.0.1.0/24",
            "{form}: {plan}"
        );
    }
}
