//! What a run in virtual time is told.

use std::net::SocketAddr;
use std::time::Duration;

use ipnet::IpNet;
use serde::Serialize;

use crate::aggregate::{Class, Policy, Slot};
use crate::engine::{Allow, Content, Datagram, Deliver, Limits, Mtu, PeerSettings, Rate, Settings};
use crate::link::PrivateKey;
use crate::packet::{MAX_PAYLOAD, Packet, Protocol};
use crate::sim::Bottleneck;
use crate::traffic::capture::Skip;

/// The settings of a gateway and its hub, and the link between them.
#[derive(Clone, Debug)]
pub struct Setup {
    /// The last matches everything.
    pub classes: Vec<Class>,
    /// The hub's, if packets enter there too. It then has the gateway's `rate` as well.
    pub hub_classes: Option<Vec<Class>>,
    pub carry: Carry,
    pub mtu: Mtu,
    pub rate: Rate,
    pub keepalive: Option<Duration>,
    /// Whether both ends set `short_tags`.
    pub short_tags: bool,
    pub limits: Limits,
    /// Whether frames travel over IPv6.
    pub ipv6: bool,
    /// One way.
    pub latency: Duration,
    /// The chance, from 0 to 1, that the link loses a message, of any kind and either way.
    pub loss: f64,
    /// A limit of the link that the nodes are not told of. Each direction has one like it.
    pub bottleneck: Option<Bottleneck>,
    pub seed: u64,
}

impl Setup {
    pub(super) const HUB: &str = "hub";
    pub(super) const GATEWAY: &str = "gateway";

    /// One class over a perfect IPv4 link with an MTU of 1280.
    pub fn new(class: Class, carry: Carry) -> Self {
        Self {
            classes: vec![class],
            hub_classes: None,
            carry,
            mtu: Mtu::Fixed(Mtu::START),
            rate: Rate::Auto,
            keepalive: None,
            short_tags: false,
            limits: Limits::default(),
            ipv6: false,
            latency: Duration::ZERO,
            loss: 0.0,
            bottleneck: None,
            seed: 1,
        }
    }

    /// The classes of both ends.
    pub fn all_classes(&self) -> impl Iterator<Item = &Class> {
        self.classes.iter().chain(self.hub_classes.iter().flatten())
    }

    /// How often the link sends while there is no traffic, if it does.
    pub fn idle_interval(&self) -> Option<Duration> {
        let padded = self.all_classes().filter_map(|class| match class.policy {
            Policy::Slot(Slot { pad: true, interval, .. }) => Some(interval),
            _ => None,
        });
        padded.chain(self.keepalive).min()
    }

    /// A gateway that calls `hub_address`, and its hub. Each sends everything to the other, and
    /// lets everything out.
    pub(super) fn settings(&self, hub_address: SocketAddr) -> (Settings, Settings) {
        let [gateway_key, hub_key] = [1, 2].map(|byte| PrivateKey::from_random([byte; 32]));
        let everywhere = [IpNet::V4(Default::default()), IpNet::V6(Default::default())];
        let peer = |name, key: &PrivateKey| PeerSettings {
            allow: everywhere.map(|net| Allow { net, ports: None }).into(),
            routes: everywhere.into(),
            deliver: match self.carry {
                Carry::Packets => Deliver::Transparent,
                Carry::Datagrams => Deliver::Socket,
            },
            mtu: self.mtu,
            short_tags: self.short_tags,
            ..PeerSettings::new(name, key.public_key())
        };
        let hub = PeerSettings {
            endpoints: vec![hub_address],
            rate: self.rate,
            keepalive: self.keepalive,
            ..peer(Self::HUB, &hub_key)
        };
        let rate = if self.hub_classes.is_some() { self.rate } else { Rate::Auto };
        let gateway = PeerSettings { rate, ..peer(Self::GATEWAY, &gateway_key) };
        let node = |key, peer, classes| Settings {
            classes,
            limits: self.limits,
            ..Settings::new(key, vec![peer])
        };
        let hub_classes = self.hub_classes.clone().unwrap_or_else(|| vec![Class::default()]);
        (node(gateway_key, hub, self.classes.clone()), node(hub_key, gateway, hub_classes))
    }
}

/// The kind of port that a run stands for.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Carry {
    /// Every IP packet, byte for byte, as a `tun` port would
    #[default]
    Packets,
    /// The payloads of whole UDP datagrams, as a `udp` port would
    Datagrams,
}

impl Carry {
    /// What the port makes of a packet.
    pub fn take<'a>(self, packet: &Packet<'a>) -> Result<Content<'a>, Skip> {
        match (self, packet.udp_payload()) {
            (Self::Packets, _) => Ok(Content::Packet(packet.bytes)),
            (_, Some(payload)) if payload.len() <= MAX_PAYLOAD => {
                Ok(Content::Datagram(Datagram { flow: packet.flow, dscp: packet.dscp(), payload }))
            }
            _ if packet.flow.protocol() != Protocol::UDP => Err(Skip::NotUdp),
            _ if packet.fragment.is_some() => Err(Skip::Fragment),
            _ => Err(Skip::Malformed),
        }
    }
}
