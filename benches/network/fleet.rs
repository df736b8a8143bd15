//! One hub with many gateways, each a real daemon with a key of its own.
//!
//! The gateways share a namespace, and the generator's processor. Each carries 100 flows from an
//! address of its own, and gets them in one burst, so frames are as full in any size of fleet.

use std::collections::BTreeMap;
use std::fmt::Write;
use std::net::{Ipv4Addr, SocketAddr, SocketAddrV4};
use std::time::Duration;

use sheaf_lab::{Chain, Metrics, Node, PATIENCE};

use crate::Options;
use crate::load::{self, Load, PROXY, Pace, SERVER};
use crate::report::{Targets, print_figures, summary};
use crate::subject::Running;
use crate::trial::Rig;

const PEERS: u16 = 1000;
const FLOWS_EACH: u32 = 100;

/// How a fleet is driven.
struct Duty {
    /// Packets a second, from all gateways together.
    rate: u32,
    rekey_after: &'static str,
    compress: &'static str,
}

impl Duty {
    const COMPARISON: Self = Self { rate: 25_000, rekey_after: "1h", compress: "false" };
    /// Light enough to share a machine, with a day's worth of keys for every link in an hour.
    const SOAK: Self = Self { rate: 5000, rekey_after: "150s", ..Self::COMPARISON };
    /// The gateways run their models on one processor, which bounds the rate.
    const MODELS: Self = Self { rate: 8000, compress: "best", ..Self::COMPARISON };

    fn pace(&self) -> Pace {
        Pace::Bursts { rate: self.rate, size: FLOWS_EACH }
    }

    /// The time in which every flow of the whole fleet sends once.
    fn cycle(&self) -> Duration {
        Duration::from_secs(PEERS.into()) * FLOWS_EACH / self.rate
    }
}

struct Fleet<'a> {
    rig: Rig<'a>,
    hub_admin: SocketAddr,
    gateways: Vec<Node>,
}

impl<'a> Fleet<'a> {
    fn start(chain: &'a Chain, peers: u16, duty: &Duty) -> Self {
        eprintln!("starting a hub and {peers} gateways");
        chain.device.run("ip route add local 10.64.0.0/16 dev lo");
        let route = |peer: u16| {
            let device = Ipv4Addr::from_bits(0x0a40_0000 + u32::from(peer));
            (device, SocketAddrV4::new(*PROXY.ip(), 10_000 + peer))
        };
        let routes: Vec<_> = (1..=peers).map(route).collect();
        let mut gateways: Vec<_> = routes.iter().map(|_| Node::new(&chain.gateway)).collect();
        let mut hub = Node::new(&chain.hub);
        // The gateways all call from one address, and at once.
        let limits = "limits: { handshakes: 2000, handshakes_per_source: 2000 }";
        let mut config = format!("listen: {}\n{limits}\npeers:\n", Chain::HUB);
        for (gateway, (device, listen)) in gateways.iter().zip(&routes) {
            gateway.configure(&format!(
                "peers: [{{ name: hub, public_key: '{}', endpoint: '{}', mtu: 1500 }}]\n\
                 ports: [{{ type: udp, listen: '{listen}', to: '{SERVER}' }}]\n\
                 classes: [{{ name: all, policy: {{ type: mt, max_wait: 5ms }}, compress: {} }}]\n\
                 limits: {{ rekey_after: {} }}",
                hub.keys.public,
                Chain::HUB,
                duty.compress,
                duty.rekey_after
            ));
            let key = &gateway.keys.public;
            let _ = writeln!(
                config,
                "  - {{ name: site-{device}, public_key: '{key}', routes: [{device}/32], \
                 allow: ['{SERVER}'], deliver: transparent, mtu: 1500 }}"
            );
        }
        hub.configure(&config);
        load::apart(|| hub.start());
        gateways.iter_mut().for_each(Node::start);

        let hub_admin = hub.admin;
        let running = Running { gateway: None, hub: Some(hub.into_process()) };
        let mut load = Load::new(chain, FLOWS_EACH as usize, routes);
        // So many daemons on one processor can be late without losing anything.
        load.patience = PATIENCE;
        let mut rig = Rig { chain, load, running, reads_only: false };
        rig.warm_up(duty.pace(), duty.cycle());
        Self { rig, hub_admin, gateways }
    }

    /// Says where packets went missing, by the daemons' counters and the server's kernel.
    fn explain_losses(&self) {
        let chain = self.rig.chain;
        let hub = chain.hub.get(self.hub_admin, "/metrics").expect("the hub answers");
        let gateways = self.gateways.iter().map(|gateway| ("gateways", gateway.metrics()));
        let mut totals = BTreeMap::new();
        for (end, metrics) in gateways.chain([("hub", Metrics(hub.body))]) {
            let text = metrics.to_string();
            let reasons = text.lines().filter(|line| line.contains("{reason="));
            for (series, count) in reasons.filter_map(|line| line.split_once(' ')) {
                let total: &mut f64 = totals.entry(format!("{end}: {series}")).or_default();
                *total += count.parse::<f64>().expect("a count");
            }
        }
        totals.iter().for_each(|(series, total)| eprintln!("{series} {total}"));
        eprintln!("server: {} found its socket full", chain.server.counter("Udp", "RcvbufErrors"));
    }
}

pub fn compare(options: &Options, out: &mut Targets) {
    let chains = [Chain::build(), Chain::build()];
    let duty = &Duty::COMPARISON;
    let mut fleets =
        [Fleet::start(&chains[0], PEERS / 10, duty), Fleet::start(&chains[1], PEERS, duty)];
    let mut trials = [Vec::new(), Vec::new()];
    for _ in 0..options.rounds {
        for (fleet, trials) in fleets.iter_mut().zip(&mut trials) {
            trials.push(fleet.rig.measure(duty.pace(), options.seconds.max(duty.cycle())));
        }
    }
    fleets[1].explain_losses();
    let [tenth, whole] = trials.map(|trials| summary(&trials));
    let rows = [(PEERS / 10, tenth), (PEERS, whole)].map(|(n, row)| (format!("{n} peers"), row));
    print_figures(&format!("A hub, {FLOWS_EACH} flows a peer"), rows.into_iter());
    out.at_most("1,000 peers: packets lost", whole.lost, 0.0);
    out.at_most("1,000 peers: hub MiB", whole.hub_mib, 128.0);
    out.at_most("1,000 peers: hub CPU / 100 peers", whole.hub_cpu / tenth.hub_cpu, 1.5);
}

/// Runs until every gateway has trained several generations of its model.
pub fn with_models(out: &mut Targets) {
    /// The default of `limits.model_memory`.
    const BUDGET_MIB: f64 = 256.0;
    let (chain, duty) = (Chain::build(), &Duty::MODELS);
    let mut fleet = Fleet::start(&chain, PEERS, duty);
    let figures = fleet.rig.measure(duty.pace(), 6 * duty.cycle());
    fleet.explain_losses();
    print_figures("A hub with `compress: best`", [(format!("{PEERS} peers"), figures)].into_iter());
    out.at_most("1,000 peers with models: packets lost", figures.lost, 0.0);
    out.at_most("1,000 peers with models: hub MiB", figures.hub_mib, BUDGET_MIB);
}

/// Runs in ten parts, and sets the last beside the second: the first is the hub's to settle in.
pub fn soak(length: Duration, out: &mut Targets) {
    let chain = Chain::build();
    let mut fleet = Fleet::start(&chain, PEERS, &Duty::SOAK);
    let parts: [_; 10] = std::array::from_fn(|part| {
        eprintln!("soak: part {} of 10", part + 1);
        let figures = fleet.rig.measure(Duty::SOAK.pace(), length / 10);
        (figures, fleet.rig.running.hub.as_ref().expect("a hub").descriptors())
    });
    fleet.explain_losses();
    let rows = parts.iter().map(|(figures, open)| (format!("{open} descriptors"), *figures));
    print_figures(&format!("Soak of {}", humantime::format_duration(length)), rows);
    let [_, (early, open_early), .., (late, open_late)] = parts;
    out.at_most("soak: packets lost", parts.iter().map(|(figures, _)| figures.lost).sum(), 0.0);
    out.at_most("soak: hub memory, last / second tenth", late.hub_mib / early.hub_mib, 1.02);
    out.at_most("soak: descriptors gained", open_late as f64 - open_early as f64, 0.0);
}
