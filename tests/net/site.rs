//! The two set-ups that tests start from.

use std::net::{SocketAddr, UdpSocket};

use sheaf_lab::{Chain, Host, Need, Node, Pair, local_address};

use crate::stream::{Shape, Stream};
use crate::traffic::{address, round_trip};

pub const NFT: Need = Need::Tool("nft", "nftables");
/// One class that holds nothing for long.
pub const QUICK: &str = "classes: [{ name: all, policy: { type: mt, max_wait: 5ms } }]";

/// Returns from the calling test unless a [`Site`] can be built, and any other need is met.
macro_rules! require_site {
    ($($need:expr),*) => {
        sheaf_lab::require!(sheaf_lab::Need::Root, $crate::site::NFT $(, $need)*)
    };
}
pub(crate) use require_site;

/// A device, a gateway with a `udp` port, a hub and a server, all on loopback.
pub struct Local {
    pub pair: Pair,
    pub device: UdpSocket,
    pub server: UdpSocket,
    /// Where the device sends.
    pub port: SocketAddr,
    /// The server's address.
    pub to: SocketAddr,
}

impl Local {
    /// `yaml` is more top-level YAML for both daemons.
    pub fn build(yaml: &str) -> Self {
        let (port, to) = (local_address(), local_address());
        let (device, server) = (Host::local().udp(local_address()), Host::local().udp(to));
        let local = Self { pair: Pair::local(), device, server, port, to };
        local.configure(yaml);
        local
    }

    pub fn start(yaml: &str) -> Self {
        let mut local = Self::build(yaml);
        local.pair.start();
        local
    }

    pub fn configure(&self, yaml: &str) {
        let port = udp_port(self.port, self.to);
        self.pair.configure_gateway("", &format!("ports: [{port}]\n{yaml}"));
        self.pair.configure_hub(&format!("allow: ['{}']", self.to), yaml);
    }

    /// See [`round_trip`].
    #[track_caller]
    pub fn round_trip(&self) -> SocketAddr {
        round_trip(&self.device, self.port, &self.server)
    }

    /// Takes over the server's socket until the stream is dropped.
    pub fn stream(&self, shape: Shape) -> Stream {
        let copy = |socket: &UdpSocket| socket.try_clone().unwrap();
        Stream::start(copy(&self.device), self.port, copy(&self.server), shape)
    }
}

pub fn udp_port(listen: SocketAddr, to: SocketAddr) -> String {
    format!("{{ type: udp, listen: '{listen}', to: '{to}' }}")
}

/// The addresses of one IP version in a [`Chain`].
#[derive(Clone, Copy)]
pub struct Family {
    /// With port 0.
    pub device: &'static str,
    /// The gateway's `udp` port.
    pub proxy: &'static str,
    pub server: &'static str,
}

pub const V4: Family =
    Family { device: "10.0.1.2:0", proxy: "10.0.1.1:5683", server: "10.0.3.2:5683" };
pub const V6: Family =
    Family { device: "[fd00:1::2]:0", proxy: "[fd00:1::1]:5683", server: "[fd00:3::2]:5683" };

/// How a [`Site`] is configured. Every text is YAML.
#[derive(Clone, Copy)]
pub struct Plan<'a> {
    pub gateway_ports: &'a str,
    pub hub_ports: &'a str,
    /// More keys for the gateway's peer.
    pub link: &'a str,
    pub deliver: &'a str,
    pub allow: &'a str,
    /// More top-level keys for both daemons.
    pub both: &'a str,
    /// Whether packets can cross the uplink outside Sheaf's frames. Unless a test is about that,
    /// they cannot, so that none passes by plain forwarding.
    pub open: bool,
}

pub const UDP: Plan = Plan {
    gateway_ports: "{ type: udp, listen: '10.0.1.1:5683', to: '10.0.3.2:5683' }, \
                    { type: udp, listen: '[fd00:1::1]:5683', to: '[fd00:3::2]:5683' }",
    hub_ports: "",
    link: "",
    deliver: "socket",
    allow: "10.0.3.0/24, 'fd00:3::/64'",
    both: QUICK,
    open: false,
};
pub const CAPTURE: Plan = transparent("{ type: capture, interface: lan0 }");
pub const TUN: Plan = transparent("{ type: tun, name: sheaf0 }");

const fn transparent(port: &str) -> Plan<'_> {
    Plan { gateway_ports: port, hub_ports: port, deliver: "transparent", ..UDP }
}

/// A [`Chain`] with a daemon on its gateway and on its hub.
pub struct Site {
    pub pair: Pair,
    pub chain: Chain,
    proxied: bool,
}

impl Site {
    pub fn build(plan: Plan) -> Self {
        let chain = Chain::build();
        if !plan.open {
            filter(&chain.hub, "closed", "forward", "iifname wan0 drop; oifname wan0 drop");
        }
        let proxied = plan.gateway_ports.contains("udp");
        let site = Self { pair: chain.pair(), chain, proxied };
        site.configure(plan);
        site
    }

    pub fn start(plan: Plan) -> Self {
        let mut site = Self::build(plan);
        site.pair.start();
        site
    }

    pub fn configure(&self, plan: Plan) {
        let Plan { gateway_ports, hub_ports, link, deliver, allow, both, .. } = plan;
        self.pair.configure_gateway(
            &format!("routes: [10.0.3.0/24, 'fd00:3::/64'], {link}"),
            &format!("ports: [{gateway_ports}]\n{both}"),
        );
        self.pair.configure_hub(
            &format!("routes: [10.0.1.0/24, 'fd00:1::/64'], allow: [{allow}], deliver: {deliver}"),
            &format!("ports: [{hub_ports}]\n{both}"),
        );
    }

    /// A device's socket, where it sends to reach the server, and the server's socket.
    pub fn sockets(&self, family: Family) -> (UdpSocket, SocketAddr, UdpSocket) {
        let to = address(if self.proxied { family.proxy } else { family.server });
        (self.chain.device.udp(family.device), to, self.chain.server.udp(family.server))
    }

    /// [`round_trip`] on new sockets.
    #[track_caller]
    pub fn round_trip(&self, family: Family) -> SocketAddr {
        let (device, to, server) = self.sockets(family);
        round_trip(&device, to, &server)
    }

    pub fn stream(&self, shape: Shape) -> Stream {
        let (device, to, server) = self.sockets(V4);
        Stream::start(device, to, server, shape)
    }
}

/// Sets the rules of an nftables table with one chain. Empty `rules` undo the last call.
pub fn filter(host: &Host, table: &str, hook: &str, rules: &str) {
    host.run(&format!(
        "nft 'add table inet {table}; delete table inet {table}
         table inet {table} {{ chain c {{ type filter hook {hook} priority 0; {rules}
         }}; }}'"
    ));
}

pub fn dropped(reason: &str) -> String {
    format!("sheaf_packets_dropped_total{{reason=\"{reason}\"}}")
}

/// Once a fault is over, waits until the gateway has counted each packet that never arrived, and
/// no other, as lost on the link. Only then does it finish the stream, since a link learns of
/// losses from reports that later traffic pays for.
#[track_caller]
pub fn assert_losses_counted(gateway: &Node, stream: &Stream) {
    let first_after = stream.flows().number;
    let missing = stream.missing().iter().filter(|&&number| number < first_after).count();
    gateway.wait_for(&dropped("lost"), missing as f64);
    stream.finish();
    assert_eq!(stream.missing().len(), missing, "losses go on");
    assert_eq!(gateway.metric("sheaf_packets_dropped_total"), missing as f64);
}
