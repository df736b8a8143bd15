//! Messages that are not what they claim to be.

use rand::RngExt;

use super::*;

fn stranger() -> SocketAddr {
    address("203.0.113.66:666")
}

/// An initiation from a key that is no peer's, by somebody who knows the hub's public key.
fn bogus_initiation(seed: u8) -> Vec<u8> {
    let (mut engine, mut buffer) =
        (Engine::new(settings(7, 7), [seed; 32]), vec![0; Engine::MAX_MESSAGE]);
    engine.send_datagram(
        Time::ZERO,
        PeerId(0),
        INLET,
        Datagram { flow: flow(7, 1), dscp: 0, payload: b"" },
    );
    let len = engine.transmit(Time::ZERO, &mut buffer).unwrap().len;
    buffer[..len].to_vec()
}

fn rejections(net: &Net, node: usize) -> u64 {
    Rejection::ALL.iter().map(|&reason| net.rejected(node, reason)).sum()
}

#[test]
fn a_damaged_or_truncated_message_is_counted_changes_nothing_and_gets_no_larger_answer() {
    let mut net = Net::cold(&[mt(5)]);
    net.send(1, 30);
    net.run(secs(1));
    for Sent { from, message, .. } in std::mem::take(&mut net.sent) {
        // A cookie matters only to a busy hub, so the MAC does not cover it.
        let covered = message.len() - if message[0] == 0x11 { 16 } else { 0 };
        let flipped = (0..8 * covered).map(|bit| {
            let mut message = message.clone();
            message[bit / 8] ^= 1 << (bit % 8);
            message
        });
        for forgery in flipped.chain((0..message.len()).map(|len| message[..len].to_vec())) {
            let (to, len, before) = (1 - from, forgery.len(), rejections(&net, 1 - from));
            net.inject(stranger(), net.nodes[to].address, forgery);
            net.run(ms(1));
            assert_eq!(rejections(&net, to), before + 1);
            assert!(net.sent.drain(..).all(|sent| sent.transmit.path.remote == stranger() && sent.message.len() < len));
        }
    }
    net.reply(1, 30);
    net.run(secs(1));
    assert_eq!((net.got.len(), net.stats(HUB).handshakes.get()), (2, 1));
}

#[test]
fn replaying_a_whole_conversation_delivers_nothing_and_disturbs_nothing() {
    for restart in [false, true] {
        let mut net = Net::cold(&[mt(5)]);
        net.stream(30, ms(10), secs(1));
        net.run(secs(1));
        if restart {
            net.restart(HUB);
            net.stream(30, ms(10), secs(1));
            net.run(secs(1));
        }
        net.got.clear();
        for Sent { from, message, .. } in std::mem::take(&mut net.sent) {
            net.inject(net.nodes[from].address, net.nodes[1 - from].address, message);
            net.run(ms(1));
        }
        net.send(1, 30);
        net.reply(1, 30);
        net.run(ms(20));
        assert_eq!((net.got.len(), net.stats(HUB).handshakes.get()), (2, 1));
    }
}

#[test]
fn a_flood_of_handshakes_is_rate_limited_and_a_new_gateway_still_connects() {
    let mut net = Net::new(2, 1, |_, settings| settings.limits.handshakes = 20);
    let bogus: Vec<_> = (0..8).map(bogus_initiation).collect();
    for step in 0..3000 {
        for initiation in &bogus {
            let from = SocketAddr::from((net.rng.random::<[u8; 4]>(), 666));
            net.inject(from, hub_address(), initiation.clone());
        }
        if step == 2000 {
            net.datagram(2, HUB, flow(2, 1), b"newcomer");
        }
        net.send(1, 30);
        net.run(ms(1));
    }
    net.run(ms(100));
    assert_eq!(net.got.len(), 3001);
    assert!(net.rejected(HUB, Rejection::UnknownPeer) <= 20 * 4);
    assert!(net.sent.iter().all(|sent| sent.from != HUB || sent.message.len() < bogus[0].len()));
}

#[test]
fn a_flooder_that_returns_its_cookie_spends_only_its_own_budget() {
    let mut net = Net::new(1, 1, |_, settings| {
        (settings.limits.handshakes, settings.limits.handshakes_per_source) = (20, 2);
    });
    let mut bogus = bogus_initiation(0);
    for step in 0..2000 {
        net.inject(stranger(), hub_address(), bogus.clone());
        if step == 1500 {
            net.send(1, 30);
        }
        net.run(ms(1));
        if let Some(cookie) = net.sent.iter().rfind(|sent| sent.transmit.path.remote == stranger())
        {
            let at = bogus.len() - 16;
            bogus[at..].copy_from_slice(&cookie.message[20..]);
        }
    }
    assert_eq!(net.got.len(), 1);
    assert!((61..=66).contains(&net.rejected(HUB, Rejection::UnknownPeer)));
}

#[test]
fn nodes_that_prefer_different_ciphers_agree_on_one() {
    for offers in [[false, true], [true, false], [true, true]] {
        let mut net = Net::pair_with(&[mt(5)], |node, settings| settings.offer_aes = offers[node]);
        net.send(1, 30);
        net.run(ms(20));
        assert_eq!(net.got.len(), 1);
        assert!(!net.sent[0].message.windows(6).any(|part| part == b"sensor"));
    }
}
