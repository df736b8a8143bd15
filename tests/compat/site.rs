//! A device, a gateway, a link, a hub and a server on loopback, with a chosen build at each end.

use std::fs;
use std::net::{SocketAddr, UdpSocket};
use std::time::Duration;

use sheaf_lab::{
    Direction, Host, LinkSettings, Node, PATIENCE, Pair, Signal, SlowLink, local_address,
    wait_until,
};

use crate::builds::Build;

pub struct Site {
    pub pair: Pair,
    pub link: SlowLink,
    device: UdpSocket,
    server: UdpSocket,
    /// Where the device sends.
    pub port: SocketAddr,
    /// Where the server replies, which is the source that it last saw in [`Site::connect`].
    reply_to: Option<SocketAddr>,
}

impl Site {
    /// `peer` holds more keys for each end's peer, and `yaml` more top-level YAML for both ends.
    pub fn start(gateway: &Build, hub: &Build, peer: &str, yaml: &str) -> Self {
        println!("The gateway is {}, and the hub is {}.", gateway.name, hub.name);
        let (port, to, mut pair) = (local_address(), local_address(), Pair::local());
        (pair.gateway.binary, pair.hub.binary) = (gateway.binary.clone(), hub.binary.clone());
        let link = pair.insert_link(LinkSettings::IDEAL);
        let ports = format!("ports: [{{ type: udp, listen: '{port}', to: '{to}' }}]");
        pair.configure_gateway(peer, &format!("{ports}\n{yaml}"));
        pair.configure_hub(&format!("allow: ['{to}'], {peer}"), yaml);
        pair.start();
        let (device, server) = (Host::local().udp(local_address()), Host::local().udp(to));
        let mut site = Self { pair, link, device, server, port, reply_to: None };
        site.connect();
        site
    }

    /// Sends from the device until the server hears it, and leaves nothing on its way.
    #[track_caller]
    pub fn connect(&mut self) {
        wait_until("the server hears the device", || {
            self.send(Direction::Up, b"probe");
            self.receive(Direction::Up, Duration::from_millis(100)).is_some()
        });
        self.send(Direction::Up, b"last probe");
        self.reply_to = loop {
            let (payload, source) = self.receive(Direction::Up, PATIENCE).expect("a probe arrives");
            if payload == b"last probe" {
                break Some(source);
            }
        };
    }

    /// Restarts one end with a changed configuration.
    pub fn restart_sender(&mut self, direction: Direction, change: impl Fn(String) -> String) {
        let Pair { gateway, hub, .. } = &mut self.pair;
        let node = if direction == Direction::Up { gateway } else { hub };
        let file = node.file("sheaf.yaml");
        fs::write(&file, change(fs::read_to_string(&file).unwrap())).unwrap();
        node.stop(Signal::SIGTERM);
        node.start();
        self.connect();
    }

    pub fn sender(&self, direction: Direction) -> &Node {
        match direction {
            Direction::Up => &self.pair.gateway,
            Direction::Down => &self.pair.hub,
        }
    }

    pub fn receiver(&self, direction: Direction) -> &Node {
        match direction {
            Direction::Up => &self.pair.hub,
            Direction::Down => &self.pair.gateway,
        }
    }

    pub fn send(&self, direction: Direction, payload: &[u8]) {
        let (socket, to) = match direction {
            Direction::Up => (&self.device, self.port),
            Direction::Down => (&self.server, self.reply_to.expect("the site is connected")),
        };
        socket.send_to(payload, to).unwrap();
    }

    /// The next datagram and its source, if one arrives within `limit`.
    pub fn receive(&self, direction: Direction, limit: Duration) -> Option<(Vec<u8>, SocketAddr)> {
        let socket = match direction {
            Direction::Up => &self.server,
            Direction::Down => &self.device,
        };
        let mut buffer = vec![0; 1 << 16];
        socket.set_read_timeout(Some(limit)).unwrap();
        let (length, source) = socket.recv_from(&mut buffer).ok()?;
        Some((buffer[..length].to_vec(), source))
    }

    /// Asserts that every payload arrives in order, byte for byte. They are sent in bursts that
    /// are small enough for the kernel's buffers.
    #[track_caller]
    pub fn carry(&self, direction: Direction, payloads: &[Vec<u8>]) {
        for burst in payloads.chunks(10) {
            burst.iter().for_each(|payload| self.send(direction, payload));
            for payload in burst {
                let size = payload.len();
                let Some((found, _)) = self.receive(direction, PATIENCE) else {
                    panic!("{direction:?}: a datagram of {size} bytes never arrived");
                };
                assert!(found == *payload, "{direction:?}: a datagram of {size} bytes differs");
            }
        }
    }

    #[track_caller]
    pub fn carry_both_ways(&self, payloads: &[Vec<u8>]) {
        for direction in Direction::BOTH {
            self.carry(direction, payloads);
        }
    }

    /// Asserts that each end understood every message of the other.
    #[track_caller]
    pub fn assert_nothing_rejected(&self) {
        for node in [&self.pair.gateway, &self.pair.hub] {
            assert_eq!(node.metric("sheaf_messages_rejected_total"), 0.0);
        }
    }
}
