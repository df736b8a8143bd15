//! The scenarios that can be asked for, and the cases that each needs.

use clap::ValueEnum;

use crate::floor::Floor;
use crate::report::{Results, Targets};
use crate::subject::{Port, Subject, Variant};
use crate::trial::{Case, Traffic};
use crate::{Options, fleet, predictions, targets};

pub const BUSY_RATE: u32 = 50_000;
pub const BUSY: Traffic = Traffic::Rate(BUSY_RATE);
pub const SLOW: Traffic = Traffic::Rate(2000);
/// Slow enough that each packet is alone in its frame, which the timer closes.
pub const SPARSE: Traffic = Traffic::Rate(150);
pub const ONE_FLOW: Traffic = Traffic::OneFlow(BUSY_RATE);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Scenario {
    /// A `udp` port and socket delivery at 50,000 packets/s
    Udp,
    /// A `capture` port and a raw socket at 50,000 packets/s
    Capture,
    /// A `tun` port at each end at 50,000 packets/s
    Tun,
    /// Each port at 2,000 packets/s
    Slow,
    /// Each port at 50,000 packets/s in a single flow
    OneFlow,
    /// The delay of `bypass`, and how punctually timers close frames
    Delay,
    /// The highest rate without loss
    Saturation,
    /// The cost of `compress`, `repair` and `workers: 2`
    Features,
    /// CPU time without traffic
    Idle,
    /// The error and the cost of live predictions
    Predictions,
    /// A hub with 1,000 peers and 100,000 flows, beside one with a tenth, and with `compress: best`
    Fleet,
    /// That hub's memory and descriptors over `--soak`
    Soak,
}

impl Port {
    pub const ALL: [Self; 3] = [Self::Udp, Self::Capture, Self::Tun];

    pub fn sheaf(self) -> Subject {
        Subject::Sheaf(self, Variant::Plain)
    }

    /// The floors under the gateway and the hub.
    pub fn floors(self) -> [Subject; 2] {
        match self {
            Self::Udp => [Floor::ReadUdp, Floor::SendSocket],
            Self::Capture => [Floor::ReadRing, Floor::SendRaw],
            Self::Tun => [Floor::ReadTun, Floor::SendTun],
        }
        .map(Subject::Floor)
    }

    /// The peer whose hub delivers in the same way.
    pub fn like_peer(self) -> Subject {
        if self == Self::Udp { Subject::Udpspeeder } else { Subject::Simplemux }
    }
}

impl Scenario {
    /// Scenarios share the cases that they have in common.
    pub fn cases(self) -> Vec<Case> {
        let under = |traffic, subjects: &[&[Subject]]| -> Vec<Case> {
            subjects.concat().into_iter().map(|subject| (traffic, subject)).collect()
        };
        let udp = |variant| Subject::Sheaf(Port::Udp, variant);
        let sheaves = &Port::ALL.map(Port::sheaf);
        let peers = &[Subject::Simplemux, Subject::Udpspeeder];
        let (kernel, nginx) = (&[Subject::Kernel], &[Subject::Nginx]);
        let pnet = &[Subject::Floor(Floor::ReadPnet)];
        let busy =
            |port: Port, more| under(BUSY, &[&[port.sheaf()], &port.floors(), nginx, peers, more]);
        match self {
            Self::Udp => busy(Port::Udp, kernel),
            Self::Capture => busy(Port::Capture, pnet),
            Self::Tun => busy(Port::Tun, &[]),
            Self::Slow => {
                let readers = &Port::ALL.map(|port| port.floors()[0]);
                under(SLOW, &[sheaves, kernel, nginx, peers, readers, pnet])
            }
            Self::OneFlow => under(ONE_FLOW, &[sheaves, peers]),
            Self::Delay => {
                let at_once = &[udp(Variant::Bypass), Subject::NginxTwice];
                [under(SLOW, &[kernel, nginx, at_once]), vec![(SPARSE, Port::Udp.sheaf())]].concat()
            }
            Self::Saturation => under(Traffic::Saturation, &[sheaves, kernel, nginx, peers]),
            Self::Features => {
                let variants = [
                    Variant::Plain,
                    Variant::Compress,
                    Variant::Best,
                    Variant::Repair,
                    Variant::TwoWorkers,
                ];
                under(BUSY, &[&variants.map(udp)])
            }
            Self::Idle => under(Traffic::Idle, &[sheaves]),
            Self::Predictions | Self::Fleet | Self::Soak => Vec::new(),
        }
    }

    /// Sets the results beside their targets. A scenario without cases does its measuring here.
    pub fn judge(self, results: &Results, options: &Options, out: &mut Targets) {
        match self {
            Self::Udp => targets::busy(Port::Udp, results, out),
            Self::Capture => targets::busy(Port::Capture, results, out),
            Self::Tun => targets::busy(Port::Tun, results, out),
            Self::Slow => targets::slow(results, out),
            Self::OneFlow => targets::one_flow(results, out),
            Self::Delay => targets::delay(results, out),
            Self::Saturation => {}
            Self::Features => targets::features(results, out),
            Self::Idle => targets::idle(results, out),
            Self::Predictions => predictions::measure(options, out),
            Self::Fleet => {
                fleet::compare(options, out);
                fleet::with_models(out);
            }
            Self::Soak => fleet::soak(options.soak, out),
        }
    }
}
