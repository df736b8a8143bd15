//! An engine at the mercy of a fuzzer.

use std::sync::LazyLock;
use std::time::Duration;

use bytes::Buf;

use super::stats::DropReason;
use super::*;
use crate::aggregate::{Compress, Policy, Repair};
use crate::link::PrivateKey;
use crate::packet::{FlowKey, Packet};

const ALLOWED_PORTS: std::ops::RangeInclusive<u16> = 0..=0x7fff;

static SETTINGS: LazyLock<Settings> = LazyLock::new(|| {
    let everywhere = ["0.0.0.0/0", "::/0"].map(|net| net.parse().expect("a network"));
    let peer = PeerSettings {
        routes: everywhere.to_vec(),
        allow: everywhere.map(|net| Allow { net, ports: Some(ALLOWED_PORTS) }).to_vec(),
        ..PeerSettings::new("mirror", PrivateKey::from_random([2; 32]).public_key())
    };
    let limits = Limits {
        flows: 8,
        reassembly: 4096,
        dictionaries: 2,
        repair_frames: 8,
        ..Limits::default()
    };
    Settings { limits, ..Settings::new(PrivateKey::from_random([1; 32]), vec![peer]) }
});

pub struct Victim {
    pub engine: Engine,
    pub now: Time,
    delivered: u64,
}

impl Victim {
    #[cfg(test)]
    pub const COMPRESSES_BEST: u8 = 0b1_0010;

    /// The bits of `options` choose the settings.
    pub fn new(options: u8) -> Self {
        Self::with_limits(options, |_| {})
    }

    pub fn with_limits(options: u8, adjust: impl FnOnce(&mut Limits)) -> Self {
        let (mut settings, on) = (SETTINGS.clone(), |bit: u8| options >> bit & 1 != 0);
        settings.peers[0].deliver = if on(0) { Deliver::Transparent } else { Deliver::Socket };
        settings.classes[0] = Class {
            compress: [Compress::Off, Compress::Fast, Compress::Best]
                [usize::from(on(1)) << usize::from(on(4))],
            repair: on(2).then_some(Repair { data: 3, parity: 2, max_wait: None }),
            ..Class::new(Class::DEFAULT_NAME, Policy::Bypass)
        };
        settings.peers[0].short_tags = on(5);
        settings.has_udp_port = on(3);
        adjust(&mut settings.limits);
        let mut engine = Engine::new(settings, [0; 32]);
        let news = engine.peers[0].link.mirror(&mut engine.shared.local, path());
        engine.peers[0].on_established(Time::ZERO, &mut engine.shared, news);
        Self { engine, now: Time::ZERO, delivered: 0 }
    }

    /// Has the engine forget all that it has received, as when the peer restarts.
    #[cfg(test)]
    pub fn change_epoch(&mut self) {
        let Engine { peers, shared, .. } = &mut self.engine;
        let established = peers[0].link.mirror(&mut shared.local, path());
        let peer = crate::link::PeerChange::Restarted;
        peers[0].on_established(self.now, shared, crate::link::Established { peer, ..established });
    }

    /// An authentic frame, `offset` frames after the peer's first.
    pub fn forge(&self, offset: u16, plaintext: &[u8]) -> Vec<u8> {
        self.engine.peers[0].link.forge(offset, false, false, plaintext)
    }

    fn receive(&mut self, message: &mut [u8]) {
        self.receive_into(message, |_| {});
    }

    pub fn receive_into(&mut self, message: &mut [u8], mut deliver: impl FnMut(Delivery)) {
        self.engine.receive(self.now, path(), message, |delivery| {
            self.delivered += u64::from(delivery.packets);
            let flow = match delivery.content {
                Content::Datagram(datagram) => datagram.flow,
                Content::Packet(packet) => Packet::parse(packet).expect("a sound packet").flow,
            };
            assert!(delivery.reply_to.is_some() || ALLOWED_PORTS.contains(&flow.dst().port()));
            deliver(delivery);
        });
    }

    /// Lets the engine send, and hear those of its messages whose bits are set in `heard`.
    pub fn transmit(&mut self, mut heard: u8) {
        let mut buffer = vec![0; Engine::MAX_MESSAGE];
        while let Some(sent) = self.engine.transmit(self.now, &mut buffer) {
            heard = heard.rotate_left(1);
            if heard & 1 != 0 {
                self.receive(&mut buffer[..sent.len]);
            }
        }
        assert!(self.engine.deadline().is_none_or(|deadline| deadline > self.now));
    }

    pub fn check_books(&self) {
        let dropped = self.engine.dropped().skip(DropReason::UnknownFlow as usize);
        let stats = &self.engine.peers[0].stats;
        let gone = self.delivered + dropped.map(|(_, count)| count).sum::<u64>();
        assert_eq!(stats.packets_received.get(), gone + stats.fragments_held.get());
    }
}

fn path() -> Path {
    SocketAddr::from(([192, 0, 2, 1], 7420)).into()
}

/// A stranger's datagram is refused, delivers nothing and earns no answer larger than itself.
pub fn frame(data: &[u8]) {
    let (mut victim, mut buffer) = (Victim::new(0), vec![0; Engine::MAX_MESSAGE]);
    victim.receive(&mut data.to_vec());
    assert_eq!(victim.engine.peers[0].stats.received_bytes.get(), 0);
    while let Some(answer) = victim.engine.transmit(victim.now, &mut buffer) {
        assert!(answer.len < data.len());
    }
}

/// A peer with the keys sends any plaintexts in any order, among the engine's own traffic.
pub fn receive(mut data: &[u8]) {
    let mut victim = Victim::new(data.try_get_u8().unwrap_or(0));
    while let Some(&[step, number, len]) = data.split_off(..3) {
        let bytes = data.split_off(..usize::from(len).min(data.len())).unwrap_or_default();
        match step & 7 {
            0 => victim.now = victim.now + Duration::from_millis(u64::from(number).pow(2)),
            1 => victim.transmit(number),
            2 => {
                _ = victim.engine.send_packet(
                    victim.now,
                    Inlet::Ip { port: 0 },
                    bytes,
                    Checksum::Finished,
                )
            }
            3 => {
                let flow = FlowKey::udp(([10, 0, 0, 1], number.into()).into(), path().remote);
                let datagram =
                    Datagram { flow, dscp: 0, payload: &bytes.repeat(usize::from(step >> 3)) };
                victim.engine.send_datagram(
                    victim.now,
                    PeerId(0),
                    Inlet::Udp { port: 0, local: 0 },
                    datagram,
                );
            }
            _ => {
                let (offset, link) =
                    (u16::from(step >> 4) << 8 | u16::from(number), &victim.engine.peers[0].link);
                victim.receive(&mut link.forge(offset, step & 1 != 0, step & 2 != 0, bytes));
            }
        }
        victim.check_books();
    }
}
