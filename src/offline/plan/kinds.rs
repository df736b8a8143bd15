//! The kinds of traffic in a capture, and what each adds to the bill.

use std::cmp::Reverse;
use std::collections::HashMap;

use foldhash::fast::FixedState;
use serde::Serialize;

use crate::offline::Carried;
use crate::packet::{Packet, Protocol};
use crate::traffic::site::service_name;

/// Kinds beyond this many are all taken as one.
const MOST: usize = 4096;
/// The kinds that get a row of their own.
const SHOWN: usize = 6;
/// With more kinds than this, a row of its own takes 1 % of the bytes.
const FEW: usize = 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct KindId(u16);

/// Conversations are of one kind if they agree in all three.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
struct Service {
    protocol: Protocol,
    server_port: u16,
    dscp: u8,
}

/// The first of `all` is for the kinds that found no room, and has no service.
pub struct Kinds {
    ids: HashMap<Service, KindId, FixedState>,
    all: Vec<(Option<Service>, Carried)>,
}

/// One or more kinds that are shown together.
struct Row {
    name: String,
    /// Whether each kind is in it.
    members: Vec<bool>,
    carried: Carried,
}

/// One kind's part in a plan. Bytes are of the whole capture.
#[derive(Clone, Debug, Serialize)]
pub struct Kind {
    pub name: String,
    #[serde(flatten)]
    pub carried: Carried,
    /// Of the plan's `native_bytes`.
    pub share_of_bytes: f64,
    /// Its part of the bytes on the link.
    pub link_bytes: u64,
    /// Below 0 if it costs more through Sheaf. `None` if the plan as a whole saves nothing.
    pub share_of_saving: Option<f64>,
}

impl Default for Kinds {
    fn default() -> Self {
        Self { ids: HashMap::default(), all: vec![(None, Carried::default())] }
    }
}

impl Kinds {
    pub fn id_of(&mut self, protocol: Protocol, port: u16, dscp: u8) -> KindId {
        let server_port = if protocol.has_ports() { port } else { 0 };
        let service = Service { protocol, server_port, dscp };
        if self.all.len() == MOST {
            return self.ids.get(&service).copied().unwrap_or_default();
        }
        *self.ids.entry(service).or_insert_with(|| {
            self.all.push((Some(service), Carried::default()));
            KindId(self.all.len() as u16 - 1)
        })
    }

    pub fn count(&mut self, id: KindId, packet: &Packet) {
        self.all[usize::from(id.0)].1.add(packet);
    }

    /// Shares out the plan's `link_bytes`, or gives nothing if there is only one kind. `cost` runs
    /// the kinds that a test accepts, and gives their native bytes and their bytes on the link.
    ///
    /// Kinds share frames, so a kind costs more alone than it adds to the others. Its part is the
    /// mean of the two, scaled so that the parts make up the whole.
    pub fn share_out(
        &self,
        link_bytes: u64,
        cost: impl Fn(&dyn Fn(KindId) -> bool) -> (u64, u64),
    ) -> Vec<Kind> {
        let rows = self.rows();
        if rows.len() < 2 {
            return Vec::new();
        }
        let (all_native, together) = cost(&|_| true);
        let estimate = |Row { members, carried, .. }: &Row| {
            let (native, alone) = cost(&|id| members[usize::from(id.0)]);
            let (_, without) = cost(&|id| !members[usize::from(id.0)]);
            let part = (alone + together.saturating_sub(without)) as f64 / 2.0;
            // An excerpt may have missed a rare kind.
            let ratio =
                if native > 0 { part / native as f64 } else { together as f64 / all_native as f64 };
            ratio * carried.native_bytes as f64
        };
        let parts: Vec<f64> = rows.iter().map(estimate).collect();
        let scale = link_bytes as f64 / parts.iter().sum::<f64>();
        let native = rows.iter().map(|row| row.carried.native_bytes).sum::<u64>() as f64;
        let saving = Some(native - link_bytes as f64).filter(|&saving| saving > 0.0);
        let kind = |(Row { name, carried, .. }, part): (Row, f64)| Kind {
            name,
            carried,
            share_of_bytes: carried.native_bytes as f64 / native,
            link_bytes: (part * scale).round() as u64,
            share_of_saving: saving.map(|all| (carried.native_bytes as f64 - part * scale) / all),
        };
        rows.into_iter().zip(parts).map(kind).collect()
    }

    /// The largest kinds and then the rest.
    fn rows(&self) -> Vec<Row> {
        let mut order: Vec<_> =
            (0..self.all.len()).filter(|&at| self.all[at].1.packets > 0).collect();
        order.sort_by_key(|&at| (self.all[at].0.is_none(), Reverse(self.all[at].1.native_bytes)));
        // Among very many kinds, one that is largest may still be nothing to speak of.
        let all: u64 = self.all.iter().map(|(_, carried)| carried.native_bytes).sum();
        let matters =
            |&&at: &&usize| order.len() <= FEW || 100 * self.all[at].1.native_bytes >= all;
        let (largest, rest) = order.split_at(order.iter().take(SHOWN).take_while(matters).count());
        let row = |kinds: &[usize]| {
            let name = match *kinds {
                [only] => self.all[only].0.map(Service::name),
                _ => None,
            };
            let mut members = vec![false; self.all.len()];
            kinds.iter().for_each(|&at| members[at] = true);
            let carried = kinds.iter().map(|&at| self.all[at].1).sum();
            Row { name: name.unwrap_or_else(|| "all others".to_owned()), members, carried }
        };
        largest.chunks(1).chain((!rest.is_empty()).then_some(rest)).map(row).collect()
    }
}

impl Service {
    /// Such as "UDP 514 (syslog)".
    fn name(self) -> String {
        let mut name = match self.protocol {
            Protocol::UDP => "UDP".to_owned(),
            Protocol::TCP => "TCP".to_owned(),
            Protocol::ICMP => "ICMP".to_owned(),
            Protocol::ICMPV6 => "ICMPv6".to_owned(),
            Protocol(number) => format!("IP protocol {number}"),
        };
        match self.server_port {
            0 => name.extend(self.protocol.has_ports().then_some(" fragments")),
            port => name += &format!(" {port}"),
        }
        name.extend(service_name(self.server_port).map(|service| format!(" ({service})")));
        name.extend((self.dscp != 0).then(|| format!(", DSCP {}", self.dscp)));
        name
    }
}
