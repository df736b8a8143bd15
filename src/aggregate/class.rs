//! Classes: which packets belong together, and how they are to be treated.

use std::net::SocketAddr;
use std::ops::RangeInclusive;
use std::time::Duration;

use ipnet::IpNet;

use crate::packet::{FlowKey, Protocol};
use crate::wire::Parity;

/// A match rule with a policy and a priority.
#[derive(Clone, Debug, PartialEq)]
pub struct Class {
    pub name: String,
    pub rule: Match,
    pub policy: Policy,
    /// Higher goes strictly first.
    pub priority: i32,
    /// The share among classes of equal priority, from 1 to [`Class::MAX_WEIGHT`].
    pub weight: u32,
    /// The record bytes that may wait in each lane. The oldest packets give way.
    pub buffer: usize,
    /// How long a packet may stay in a lane, for example through an outage.
    pub max_age: Option<Duration>,
    /// The DSCP of the class's frames on the uplink.
    pub frame_dscp: u8,
    pub compress: Compress,
    pub repair: Option<Repair>,
    /// Whether each packet is kept until the peer confirms it, and sent again if it is lost.
    pub reliable: bool,
    /// The bytes of disk for each lane of a reliable class.
    pub spool: Option<u64>,
    /// The most packets a second that leave a lane's spool, however fast the link.
    pub backlog_rate: u32,
}

impl Class {
    /// The name of the class that takes unmatched traffic.
    pub const DEFAULT_NAME: &str = "default";
    pub const MAX_COUNT: usize = 64;
    pub const MAX_WEIGHT: u32 = 1000;

    /// A class that matches everything and has every other setting at its default.
    pub fn new(name: &str, policy: Policy) -> Self {
        Self {
            name: name.to_owned(),
            rule: Match::default(),
            policy,
            priority: 0,
            weight: 1,
            buffer: 256 * 1024,
            max_age: None,
            frame_dscp: 0,
            compress: Compress::Off,
            repair: None,
            reliable: false,
            spool: None,
            backlog_rate: 20_000,
        }
    }
}

impl Default for Class {
    fn default() -> Self {
        Self::new(Self::DEFAULT_NAME, Policy::max_wait_of(Duration::from_millis(50)))
    }
}

/// How a class's frames are compressed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Compress {
    #[default]
    Off,
    /// With deflate.
    Fast,
    /// With the context-mixing model, and with deflate once that has used up its budget.
    Best,
}

impl Compress {
    pub fn is_on(self) -> bool {
        self != Self::Off
    }

    /// As a configuration has it.
    pub fn name(self) -> &'static str {
        match self {
            Self::Off => "false",
            Self::Fast => "fast",
            Self::Best => "best",
        }
    }
}

/// A packet matches if it meets every condition; an empty list is no condition.
#[derive(Clone, Debug, Default, PartialEq)]
pub struct Match {
    pub dscp: Vec<u8>,
    pub src: Vec<IpNet>,
    pub dst: Vec<IpNet>,
    pub src_port: Vec<RangeInclusive<u16>>,
    pub dst_port: Vec<RangeInclusive<u16>>,
    pub protocol: Vec<Protocol>,
    /// Size is that of the UDP payload; for any other packet, that of the whole packet.
    pub min_size: Option<usize>,
    pub max_size: Option<usize>,
}

impl Match {
    /// Checks everything but the size, which is all that varies within a flow.
    pub fn matches_flow(&self, flow: &FlowKey, dscp: u8) -> bool {
        let has_ports = flow.protocol().has_ports();
        any(&self.dscp, |&wanted| wanted == dscp)
            && any(&self.protocol, |&wanted| wanted == flow.protocol())
            && any(&self.src, |net| net.contains(&flow.src().ip()))
            && any(&self.dst, |net| net.contains(&flow.dst().ip()))
            && any(&self.src_port, |ports| has_ports && ports.contains(&flow.src().port()))
            && any(&self.dst_port, |ports| has_ports && ports.contains(&flow.dst().port()))
    }

    /// Whether some UDP datagram for `to` could match.
    pub fn can_match_udp(&self, to: SocketAddr) -> bool {
        any(&self.protocol, |&wanted| wanted == Protocol::UDP)
            && any(&self.dst, |net| net.contains(&to.ip()))
            && any(&self.dst_port, |ports| ports.contains(&to.port()))
    }

    /// Whether all datagrams for one destination match, or none.
    pub fn depends_only_on_destination(&self) -> bool {
        let sized = self.min_size.is_some() || self.max_size.is_some();
        self.dscp.is_empty() && self.src.is_empty() && self.src_port.is_empty() && !sized
    }

    #[inline]
    pub fn matches_size(&self, size: usize) -> bool {
        self.min_size.is_none_or(|min| size >= min) && self.max_size.is_none_or(|max| size <= max)
    }
}

fn any<T>(conditions: &[T], holds: impl Fn(&T) -> bool) -> bool {
    conditions.is_empty() || conditions.iter().any(holds)
}

/// When a lane closes a frame. The path MTU limits every policy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Policy {
    /// At once.
    Bypass,
    /// At the first limit reached: `mt`, `ms` and `mtms`.
    Threshold(Thresholds),
    /// When `packets` wait and the link is free.
    Count { packets: u32 },
    /// On the boundaries of a fixed grid.
    Slot(Slot),
    /// By thresholds that follow the traffic.
    Adaptive { delay_budget: Duration },
}

impl Policy {
    /// The least `max_size` or slot `size`: below it, headers would outweigh the pieces.
    pub const MIN_SIZE: usize = 16;

    /// The policy whose only threshold is `max_wait`.
    pub fn max_wait_of(max_wait: Duration) -> Self {
        Self::Threshold(Thresholds { max_wait: Some(max_wait), ..Thresholds::default() })
    }

    /// The longest that the policy holds a packet, if it has a bound.
    pub fn max_wait(&self) -> Option<Duration> {
        match *self {
            Self::Bypass => Some(Duration::ZERO),
            Self::Threshold(thresholds) => thresholds.max_wait,
            Self::Count { .. } => None,
            Self::Slot(slot) => slot.max_wait,
            Self::Adaptive { delay_budget } => Some(delay_budget),
        }
    }

    /// How long after a packet's arrival a worker may first hear of it. Where no timer closes
    /// frames, any packet may be the one that does, so the answer is short.
    pub fn patience(&self) -> Duration {
        const UNTIMED: Duration = Duration::from_millis(1);
        match *self {
            Self::Slot(slot) => slot.max_wait.map_or(UNTIMED, |wait| wait.min(UNTIMED)),
            Self::Adaptive { delay_budget } => delay_budget / 2,
            _ => self.max_wait().unwrap_or(UNTIMED),
        }
    }

    /// The policy's `type` in a configuration.
    pub fn name(&self) -> &'static str {
        match self {
            Self::Bypass => "bypass",
            Self::Threshold(Thresholds { max_wait: None, .. }) => "ms",
            Self::Threshold(Thresholds { max_size: None, .. }) => "mt",
            Self::Threshold(_) => "mtms",
            Self::Count { .. } => "count",
            Self::Slot(_) => "slot",
            Self::Adaptive { .. } => "adaptive",
        }
    }
}

/// The limits of the frame rule.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Thresholds {
    pub max_wait: Option<Duration>,
    /// In record bytes.
    pub max_size: Option<usize>,
    pub max_packets: Option<u32>,
}

/// One frame may leave on each multiple of `interval`.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    pub interval: Duration,
    /// In record bytes.
    pub size: usize,
    pub fill: Fill,
    /// The chance that a slot is free, above 0 and at most 1.
    pub availability: f64,
    /// A packet that has waited this long leaves, boundary or not.
    pub max_wait: Option<Duration>,
    /// Send a full-size frame in every free slot.
    pub pad: bool,
}

/// What a slot needs before it is used.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fill {
    Any,
    Full,
}

/// Reed-Solomon parity over a class's frames.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Repair {
    /// Frames in a group, from 1 to [`Repair::MAX_DATA`].
    pub data: u8,
    /// Parity frames for a whole group, from 1 to [`Repair::MAX_PARITY`].
    pub parity: u8,
    /// How long after its first frame a partial group gets its parity. By default, twice the
    /// time that `data` frames take at the policy's `max_wait`, between 100 ms and 30 s.
    pub max_wait: Option<Duration>,
}

impl Repair {
    pub const MAX_DATA: u8 = Parity::MAX_MEMBERS;
    pub const MAX_PARITY: u8 = Parity::MAX_COUNT;

    /// [`Repair::max_wait`], or its default under `policy`.
    pub fn patience(&self, policy: &Policy) -> Duration {
        let (least, most) = (Duration::from_millis(100), Duration::from_secs(30));
        let frames = |wait: Duration| wait.min(most) * 2 * self.data.into();
        self.max_wait.unwrap_or_else(|| policy.max_wait().map_or(most, frames).clamp(least, most))
    }
}
