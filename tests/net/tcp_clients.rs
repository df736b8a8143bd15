//! Modbus/TCP and MQTT clients, unmodified, through the manual's recipe for them.

use std::io::{Read, Write};
use std::net::{TcpListener, TcpStream};
use std::process::Command;
use std::{fs, thread};

use sheaf_lab::{Need, PATIENCE, wait_until};

use crate::recipes::from_recipe;
use crate::site::{Site, filter, require_site};

const SERVER: &str = "10.0.3.2";
const PLC: &str = "10.0.1.2";

fn start() -> Site {
    let mut site = from_recipe("Modbus/TCP and MQTT");
    // The far end counts, since to the sender's firewall a GSO batch is one packet.
    let count = "iifname wan0 udp dport 7420 counter; iifname wan0 udp sport 7420 counter";
    for host in [&site.chain.gateway, &site.chain.hub] {
        filter(host, "count", "prerouting", count);
    }
    site.pair.start();
    site
}

/// Asserts that the kernels have counted what the daemons have, and that both together sent at most
/// `percent` of the packets' own bytes.
#[track_caller]
fn assert_bytes(site: &Site, percent: f64) {
    let nodes = [&site.pair.gateway, &site.pair.hub];
    for (node, far) in nodes.into_iter().zip(nodes.into_iter().rev()) {
        wait_until("the kernel's count of bytes equals Sheaf's", || {
            let rules = far.host.run("nft list table inet count");
            let counts =
                rules.lines().filter_map(|rule| rule.split_once(" bytes ")?.1.parse::<f64>().ok());
            counts.sum::<f64>() == node.metric("sheaf_uplink_bytes_total")
        });
        assert_eq!(node.metric("sheaf_messages_rejected_total"), 0.0);
        assert_eq!(node.metric("sheaf_lane_fallback_frames_total"), 0.0);
    }
    let [sent, native] = ["sheaf_uplink_bytes_total", "sheaf_native_bytes_total"]
        .map(|name| nodes.iter().map(|node| node.metric(name)).sum::<f64>());
    println!("{sent} of {native} bytes");
    assert!(100.0 * sent <= percent * native, "{sent} of {native} bytes");
}

/// Answers requests for holding registers, each of which holds its address plus the requests so far.
fn serve_modbus(mut client: TcpStream) {
    client.set_read_timeout(Some(PATIENCE)).unwrap();
    let (mut request, mut served) = ([0; 12], 0);
    while client.read_exact(&mut request).is_ok() {
        let [.., unit, function, _, first, _, count] = request;
        let registers =
            (first..first + count).flat_map(|at| (u16::from(at) + served).to_be_bytes());
        let head = [0, 3 + 2 * count, unit, function, 2 * count];
        let reply: Vec<u8> = request[..4].iter().copied().chain(head).chain(registers).collect();
        if client.write_all(&reply).is_err() {
            return;
        }
        served += 1;
    }
}

#[test]
fn mbpoll_reads_registers_for_fewer_bytes_than_plain_tcp() {
    require_site!(Need::Tool("mbpoll", "mbpoll"));
    let site = start();
    let listener = site.chain.device.enter(|| TcpListener::bind((PLC, 502))).unwrap();
    thread::spawn(move || serve_modbus(listener.accept().unwrap().0));
    wait_until("the gateway has called", || site.pair.hub.metric("sheaf_peer_up") == 1.0);
    let poll = format!("-oL mbpoll -0 -r 0 -c 10 -l 20 -o 10 {PLC}");
    let client = site.chain.server.spawn(Command::new("stdbuf").args(poll.split(' ')));
    let last_registers = || -> Vec<u16> {
        let log = client.log();
        log.lines().filter_map(|line| line.strip_prefix("[9]:")?.trim().parse().ok()).collect()
    };
    wait_until("it has polled 200 times", || last_registers().len() >= 200);
    assert_eq!(last_registers()[..200], Vec::from_iter(9..209));
    drop(client);
    assert_bytes(&site, 95.0);
}

#[test]
fn mosquitto_publishes_and_subscribes_for_fewer_bytes_than_plain_tcp() {
    require_site!(
        Need::Tool("mosquitto", "mosquitto"),
        Need::Tool("mosquitto_pub", "mosquitto-clients")
    );
    let site = start();
    let (device, config) = (&site.chain.device, site.pair.hub.file("mosquitto.conf"));
    fs::write(&config, "listener 1883\nallow_anonymous true\nlog_type all\n").unwrap();
    let broker = site.chain.server.spawn(Command::new("mosquitto").arg("-c").arg(config));
    wait_until("the broker runs", || broker.log().contains(" running"));
    let topic = format!("-h {SERVER} -q 1 -t plant/boiler/7");
    let subscribe = format!("-oL mosquitto_sub {topic}");
    let subscriber = device.spawn(Command::new("stdbuf").args(subscribe.split(' ')));
    wait_until("the client has subscribed", || broker.log().contains("SUBACK"));

    let format = r#"{"n":%s,"celsius":61.5,"state":"nominal","pump":"on"}"#;
    device.run(&format!(
        "for n in $(seq 200); do printf '{format}\\n' $n; sleep 0.01; done |
         timeout 60 mosquitto_pub {topic} -l"
    ));
    let published: String =
        (1..=200).map(|n| format.replace("%s", &n.to_string()) + "\n").collect();
    wait_until("every message has come back", || subscriber.log() == published);
    drop((subscriber, broker));
    assert_bytes(&site, 80.0);
}
