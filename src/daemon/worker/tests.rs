//! Two workers on loopback, turned by hand on the test's own thread.

use std::net::{SocketAddr, UdpSocket};

use super::*;
use crate::config::{self, Config};
use crate::daemon::ports::Ports;
use crate::link::PrivateKey;
use crate::monitor::Monitor;
use crate::sys::allocations;

const DEVICES: usize = 8;

struct Site {
    gateway: Worker,
    hub: Worker,
    port: SocketAddr,
    devices: Vec<UdpSocket>,
    server: UdpSocket,
}

fn socket() -> UdpSocket {
    let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
    socket.set_nonblocking(true).unwrap();
    socket
}

/// A worker, with the addresses of its uplink and of its first port.
fn worker(yaml: &str, key: PrivateKey) -> (Worker, SocketAddr, Option<SocketAddr>) {
    let config: Config = config::parse("test.yaml", yaml, key).unwrap();
    let (limits, listen) = (config.limits, "127.0.0.1:0".parse().ok());
    let uplink = Uplink::bind(listen, false, 1, &limits).unwrap().remove(0);
    let address = uplink.address().unwrap();
    let monitor = Monitor::start(sys::now, config.model).unwrap();
    let kit = Kit {
        settings: config.settings.clone(),
        uplink,
        may_change_port: false,
        limits,
        monitor,
        state: None,
    };
    let mut worker = Worker::new(kit, Handle::new().map(forget_handle).unwrap()).unwrap();
    let mut ports = Ports::default();
    ports.open(&config).unwrap();
    let assigned = ports.assign(&config, 0);
    let plan = Plan { ports: assigned, limits, descriptors: 100, ..Plan::default() };
    worker.follow(plan).unwrap();
    (worker, address, config.ports.first().and_then(|port| ports.address(port)))
}

/// Dropping the handle would order a stop.
fn forget_handle((handle, orders): (Handle, Orders)) -> Orders {
    std::mem::forget(handle);
    orders
}

impl Site {
    fn new(class: &str) -> Self {
        let [gateway_key, hub_key] = [1, 2].map(|byte| PrivateKey::from_random([byte; 32]));
        let (gateway, hub) = (gateway_key.public_key(), hub_key.public_key());
        let (server, classes) = (socket(), format!("classes: [{{ name: all, {class} }}]"));
        let to = server.local_addr().unwrap();
        let yaml = format!(
            "listen: 127.0.0.1:0\n{classes}\n\
             peers: [{{ name: site, public_key: '{gateway}', allow: '{to}', mtu: 1500 }}]"
        );
        let (hub_worker, endpoint, _) = worker(&yaml, hub_key);
        let yaml = format!(
            "ports: [{{ type: udp, listen: '0.0.0.0:0', to: '{to}' }}]\n{classes}\n\
             peers: [{{ name: hub, public_key: '{hub}', endpoint: '{endpoint}', mtu: 1500 }}]"
        );
        let (gateway, _, port) = worker(&yaml, gateway_key);
        let port = ([127, 0, 0, 1], port.unwrap().port()).into();
        let devices = (0..DEVICES).map(|_| socket()).collect();
        Self { gateway, hub: hub_worker, port, devices, server }
    }

    /// Each device sends `burst` datagrams, and gets `copies` of each back from the server.
    fn echo(&mut self, burst: usize, copies: usize) {
        for device in &self.devices {
            for _ in 0..burst {
                device.send_to(&[7; 100], self.port).unwrap();
            }
        }
        let (mut awaited, mut buffer) = (copies * burst * DEVICES, [0; 128]);
        let limit = sys::now() + Duration::from_secs(20);
        while awaited > 0 {
            assert!(sys::now() < limit, "{awaited} replies never came");
            for worker in [&mut self.gateway, &mut self.hub] {
                assert!(
                    worker.turn(sys::now() + Duration::from_micros(200)).unwrap().is_continue()
                );
            }
            while let Ok((len, from)) = self.server.recv_from(&mut buffer) {
                (0..copies).for_each(|_| _ = self.server.send_to(&buffer[..len], from).unwrap());
            }
            awaited -=
                self.devices.iter().filter(|device| device.recv(&mut buffer).is_ok()).count();
        }
    }
}

#[test]
fn the_packet_path_allocates_nothing_in_steady_state() {
    for class in [
        "policy: { type: bypass }",
        "policy: { type: mtms, max_wait: 2ms, max_size: 1200 }",
        "policy: { type: mt, max_wait: 2ms }, compress: true",
        "policy: { type: mt, max_wait: 2ms }, compress: best",
        "policy: { type: mt, max_wait: 2ms }, reliable: true, buffer: 16KiB",
        "policy: { type: slot, interval: 1ms, size: 1200 }",
    ] {
        let mut site = Site::new(class);
        let warming = allocations::during(|| (0..30).for_each(|_| site.echo(12, 1)));
        // However the gateway's frames were spaced, the hub's lane has now been long too.
        site.echo(1, 12 * DEVICES);
        // A receiver has all its models once a second generation has had time to replace the first.
        for _ in 0..if class.contains("best") { 3 } else { 0 } {
            std::thread::sleep(Duration::from_millis(300));
            (0..30).for_each(|_| site.echo(12, 1));
        }
        assert!(warming > 0, "the allocator counts");
        let steady = allocations::during(|| (0..50).for_each(|_| site.echo(4, 1)));
        assert_eq!(steady, 0, "with {class}");
    }
}

#[test]
fn what_overflows_a_port_is_counted_as_soon_as_the_port_is_read() {
    const SENT: u64 = 400;
    let mut site = Site::new("policy: { type: bypass }");
    for _ in 0..SENT {
        site.devices[0].send_to(&[0; 30_000], site.port).unwrap();
    }
    site.gateway.leave_ports();
    let dropped =
        site.gateway.engine.node_stats().dropped(crate::engine::stats::DropReason::Kernel);
    assert!(dropped.get() > 0);
    assert_eq!(site.gateway.tap.port("udp:0.0.0.0:0").packets_in.get(), SENT);
}
