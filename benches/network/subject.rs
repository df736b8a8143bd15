//! What is measured, and how each is set up.

use std::net::SocketAddrV4;
use std::path::Path;
use std::process::Command;
use std::{env, fmt, thread};

use sheaf_lab::{Chain, Host, Pair, Process, wait_until};

use crate::Options;
use crate::floor::{Floor, SILENCE, TUN};
use crate::load::{PROXY, SERVER};

/// Every aggregator may hold a packet this long.
pub const MAX_WAIT_MICROS: u32 = 5000;

#[derive(Clone, Copy, PartialEq)]
pub enum Subject {
    /// Plain forwarding, with no program at all.
    Kernel,
    Sheaf(Port, Variant),
    /// One UDP proxy, on the gateway.
    Nginx,
    /// A proxy on the gateway and another on the hub.
    NginxTwice,
    Simplemux,
    Udpspeeder,
    Floor(Floor),
}

/// The gateway's port. The hub delivers from sockets, a raw socket and a TUN device in turn.
#[derive(Clone, Copy, PartialEq)]
pub enum Port {
    Udp,
    Capture,
    Tun,
}

#[derive(Clone, Copy, PartialEq)]
pub enum Variant {
    Plain,
    Bypass,
    Compress,
    Best,
    Repair,
    TwoWorkers,
}

/// A subject's processes.
#[derive(Default)]
pub struct Running {
    pub gateway: Option<Process>,
    pub hub: Option<Process>,
}

impl Subject {
    /// Whether its binary is at hand, and it was not filtered out.
    pub fn is_wanted(self, options: &Options) -> bool {
        let at_hand = match self {
            Self::Simplemux => options.simplemux.is_some(),
            Self::Udpspeeder => options.udpspeeder.is_some(),
            _ => true,
        };
        let named = |word: &String| self.to_string().contains(word);
        at_hand && (options.only.is_empty() || options.only.iter().any(named))
    }

    /// Where the devices send.
    pub fn destination(self) -> SocketAddrV4 {
        match self {
            Self::Sheaf(Port::Udp, _) | Self::Nginx | Self::NginxTwice | Self::Udpspeeder => PROXY,
            Self::Floor(Floor::ReadUdp) => PROXY,
            // So that the kernel does not forward what is being captured.
            Self::Floor(Floor::ReadRing | Floor::ReadPnet) => PROXY,
            _ => SERVER,
        }
    }

    /// Starts it. Only a floor that sends needs to know the `rate`.
    pub fn start(self, chain: &Chain, rate: u32, options: &Options) -> Running {
        let (gateway, hub) = match self {
            Self::Kernel => (None, None),
            Self::Sheaf(port, variant) => {
                let pair = sheaf(chain, port, variant);
                (Some(pair.gateway.into_process()), Some(pair.hub.into_process()))
            }
            Self::Nginx => (Some(nginx(&chain.gateway, PROXY, SERVER)), None),
            Self::NginxTwice => {
                let hub = Chain::HUB.parse().expect("an address");
                (Some(nginx(&chain.gateway, PROXY, hub)), Some(nginx(&chain.hub, hub, SERVER)))
            }
            Self::Simplemux => {
                let binary = options.simplemux.as_ref().expect("it is wanted");
                let gateway = simplemux(&chain.gateway, binary, "10.0.2.2");
                route_into_tun(&chain.gateway);
                (Some(gateway), Some(simplemux(&chain.hub, binary, "10.0.2.1")))
            }
            Self::Udpspeeder => {
                let binary = options.udpspeeder.as_ref().expect("it is wanted");
                let hub = Chain::HUB.parse().expect("an address");
                let server = udpspeeder(&chain.hub, binary, "-s", hub, SERVER);
                (Some(udpspeeder(&chain.gateway, binary, "-c", PROXY, hub)), Some(server))
            }
            Self::Floor(kind) if kind.sends() => (None, Some(floor(&chain.hub, kind, rate))),
            Self::Floor(kind) => (Some(floor(&chain.gateway, kind, rate)), None),
        };
        Running { gateway, hub }
    }
}

impl fmt::Display for Subject {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match *self {
            Self::Kernel => f.write_str("kernel"),
            Self::Sheaf(port, variant) => {
                let port = ["udp", "capture", "tun"][port as usize];
                let variant = ["", "+bypass", "+compress", "+best", "+repair", "+2-workers"]
                    [variant as usize];
                write!(f, "sheaf-{port}{variant}")
            }
            Self::Nginx => f.write_str("nginx"),
            Self::NginxTwice => f.write_str("nginx-twice"),
            Self::Simplemux => f.write_str("simplemux"),
            Self::Udpspeeder => f.write_str("udpspeeder"),
            Self::Floor(floor) => f.write_str(&floor.name()),
        }
    }
}

fn sheaf(chain: &Chain, port: Port, variant: Variant) -> Pair {
    let hold = format!("policy: {{ type: mt, max_wait: {MAX_WAIT_MICROS}us }}");
    let (class, workers) = match variant {
        Variant::Plain => (hold, 1),
        Variant::Bypass => ("policy: { type: bypass }".to_owned(), 1),
        Variant::Compress => (hold + ", compress: true", 1),
        Variant::Best => (hold + ", compress: best", 1),
        Variant::Repair => (hold + ", repair: { data: 10, parity: 2 }", 1),
        Variant::TwoWorkers => (hold, 2),
    };
    let tun = "{ type: tun, name: sheaf0 }";
    let (near, deliver, far) = match port {
        Port::Udp => {
            (&*format!("{{ type: udp, listen: '{PROXY}', to: '{SERVER}' }}"), "socket", "")
        }
        Port::Capture => ("{ type: capture, interface: lan0 }", "transparent", ""),
        Port::Tun => (tun, "transparent", tun),
    };
    let both = format!("classes: [{{ name: all, {class} }}]\nworkers: {workers}");
    let mut pair = chain.pair();
    pair.configure_gateway("mtu: 1500, routes: [10.0.3.0/24]", &format!("ports: [{near}]\n{both}"));
    pair.configure_hub(
        &format!("mtu: 1500, routes: [10.0.1.0/24], allow: [10.0.3.0/24], deliver: {deliver}"),
        &format!("ports: [{far}]\n{both}"),
    );
    pair.start();
    pair
}

fn nginx(host: &Host, listen: SocketAddrV4, to: SocketAddrV4) -> Process {
    host.nginx(listen.into(), &[to.into()])
}

/// Frames close when full, or each period.
fn simplemux(host: &Host, binary: &Path, peer: &str) -> Process {
    let arguments = format!("-i {TUN} -e wan0 -c {peer} -M udp -T tun -n 100 -P {MAX_WAIT_MICROS}");
    let process = host.spawn(Command::new(binary).args(arguments.split(' ')));
    wait_until("Simplemux listens", || host.listens_on(55555));
    host.run(&format!("ip link set {TUN} up"));
    process
}

/// One data shard and no parity, so it only aggregates. Its checksum and obfuscation are off.
fn udpspeeder(
    host: &Host,
    binary: &Path,
    end: &str,
    at: SocketAddrV4,
    to: SocketAddrV4,
) -> Process {
    let arguments = format!(
        "{end} -l{at} -r{to} --mode 0 -f1:0 --mtu 1450 --timeout {} --sock-buf 4096 \
         --disable-obscure --disable-checksum --log-level 2",
        MAX_WAIT_MICROS / 1000
    );
    let process = host.spawn(Command::new(binary).args(arguments.split(' ')));
    wait_until("UDPspeeder listens", || host.listens_on(at.port()));
    process
}

fn floor(host: &Host, floor: Floor, rate: u32) -> Process {
    let mut command = Command::new(env::current_exe().expect("/proc is there"));
    command.args(["--bench", "--floor", &floor.name(), "--floor-rate", &rate.to_string()]);
    let process = host.spawn(&mut command);
    wait_until("the floor is ready", || process.log().starts_with('0'));
    if floor == Floor::ReadTun {
        route_into_tun(host);
    }
    process
}

/// The route goes when the device does. The queue is long enough to ride out a hiccup.
fn route_into_tun(gateway: &Host) {
    gateway.run(&format!("ip link set {TUN} txqueuelen 10000; ip route add 10.0.3.0/24 dev {TUN}"));
}

/// How many packets a floor has read, once they have stopped coming.
pub fn packets_read(reader: &Process) -> u64 {
    thread::sleep(2 * SILENCE);
    reader.log().lines().last().and_then(|total| total.parse().ok()).expect("a count")
}
