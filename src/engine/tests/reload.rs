//! New settings under load.

use super::*;

#[test]
fn a_hundred_reloads_that_add_and_remove_classes_lose_nothing() {
    let mut net = Net::pair(mt(20));
    let mut sent = 0;
    for round in 0..100 {
        sent += net.stream(700, ms(1), ms(13));
        net.reload(GATEWAY, |settings| {
            let extra =
                Class { compress: Compress::Best, ..for_port(1, Policy::Count { packets: 7 }) };
            settings.classes = [extra, mt(10 + round)][round as usize % 2..].to_vec();
            settings.peers[0].mtu = Mtu::Fixed(500 + 9 * round as u16);
        });
    }
    net.run(secs(1));
    assert_eq!((net.got.len(), net.stats(GATEWAY).handshakes.get()), (sent, 1));
}

#[test]
fn waiting_packets_follow_the_new_policy() {
    let mut net = Net::pair(mt(60_000));
    net.send(1, 30);
    net.run(secs(1));
    net.reload(GATEWAY, |settings| settings.classes = vec![mt(1500)]);
    net.run(ms(506));
    assert_eq!(net.got.len(), 1);
}

#[test]
fn a_removed_peer_is_shut_out_and_the_others_carry_on() {
    let mut net = Net::new(2, 1, |_, _| {});
    let round = |net: &mut Net| {
        net.clear_logs();
        [1, 2].into_iter().for_each(|site| net.datagram(site, HUB, flow(site, 1), b"reading"));
        net.run(secs(2));
        net.got.iter().map(|got| got.flow.unwrap()).collect::<Vec<_>>()
    };
    assert_eq!(round(&mut net).len(), 2);
    let removed = net.nodes[HUB].engine.peer("site 1").unwrap();
    net.reply(1, 30);
    net.reload(HUB, |settings| _ = settings.peers.remove(0));
    assert_eq!(round(&mut net), [flow(2, 1)]);
    assert_eq!(net.dropped(HUB, DropReason::PeerRemoved), 1);
    assert!(net.rejected(HUB, Rejection::UnknownPeer) > 0);
    assert!(net.nodes[HUB].engine.position(removed).is_none());
    // The removed peer took its counters with it.
    net.restart(HUB);
}
