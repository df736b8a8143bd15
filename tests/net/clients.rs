//! libcoap's client and server, unmodified, through each kind of port.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use sheaf_lab::{Host, Need, Pair, local_address, require, wait_until};

use crate::site::{CAPTURE, Plan, QUICK, Site, TUN, V4, V6, require_site, udp_port};
use crate::traffic::{address, noise};

const COAP: Need = Need::Tool("coap-client-notls", "libcoap3-bin");

/// Does a GET, a block-wise PUT and an Observe against a new server, and returns the server's log.
fn converse(
    device: &Host,
    from: SocketAddr,
    to: SocketAddr,
    server: &Host,
    at: SocketAddr,
) -> String {
    let endpoint = |flag: &str, at: SocketAddr| {
        [flag.to_owned(), at.ip().to_string(), "-p".to_owned(), at.port().to_string()]
    };
    // `stdbuf` makes each write reach the log at once.
    let command = |program: &str, arguments: &[String]| {
        let mut command = Command::new("stdbuf");
        command.args(["-o0", program]).args(arguments);
        command
    };
    let listener =
        server.spawn(command("coap-server-notls", &endpoint("-A", at)).args(["-v", "7"]));
    wait_until("the CoAP server listens", || listener.log().contains("created UDP"));
    let client = |path: &str| {
        let mut client = command("coap-client-notls", &endpoint("-a", from));
        client.args(["-B", "20"]).arg(format!("coap://{to}{path}"));
        client
    };

    let greeting = device.output(&mut client("/")).stdout;
    assert!(greeting.starts_with(b"This is a test server"), "{}", greeting.escape_ascii());

    let folder = tempfile::tempdir().unwrap();
    let (sent, fetched) = (folder.path().join("sent"), folder.path().join("fetched"));
    let document = noise(1, 5000);
    fs::write(&sent, &document).unwrap();
    device.output(client("/example_data").args(["-m", "put", "-b", "256", "-f"]).arg(&sent));
    device.output(client("/example_data").args(["-b", "1024", "-o"]).arg(&fetched));
    assert!(fs::read(&fetched).unwrap() == document, "the document changed on its way");

    // The server tells the time once in answer, and then unasked each second.
    let observer = device.spawn(client("/time").args(["-s", "20", "-w"]));
    wait_until("two notifications follow the answer", || observer.log().matches(':').count() >= 6);
    listener.log()
}

#[test]
fn coap_works_through_a_udp_port() {
    require!(COAP);
    let (port, server) = (local_address(), local_address());
    let mut pair = Pair::local();
    pair.configure_gateway("", &format!("ports: [{}]\n{QUICK}", udp_port(port, server)));
    pair.configure_hub(&format!("allow: ['{server}']"), QUICK);
    pair.start();
    converse(&Host::local(), local_address(), port, &Host::local(), server);
}

fn coap_reaches_the_servers_real_address(plan: Plan) {
    require_site!(COAP);
    let site = Site::start(plan);
    for family in [V4, V6] {
        let (from, to) =
            (SocketAddr::new(address(family.device).ip(), 40123), address(family.server));
        let log = converse(&site.chain.device, from, to, &site.chain.server, to);
        assert!(log.contains(&format!("<-> {from} ")), "the server never saw {from}:\n{log:.2000}");
    }
}

#[test]
fn coap_works_through_capture_and_the_server_sees_the_device() {
    coap_reaches_the_servers_real_address(CAPTURE);
}

#[test]
fn coap_works_through_tun_and_the_server_sees_the_device() {
    coap_reaches_the_servers_real_address(TUN);
}
