//! Two gateways with one key.

use super::*;

const TWIN: usize = 2;

/// Both gateways send from the same device address, as two copies of a disk image would. The
/// server echoes each datagram, which starts with the number of the gateway that sent it.
fn converse(net: &mut Net, gateways: &[usize], rounds: usize) {
    for &gateway in gateways.iter().cycle().take(rounds * gateways.len()) {
        let (seen, payload) = (net.got.len(), [vec![gateway as u8], net.payload(100)].concat());
        net.datagram(gateway, HUB, flow(GATEWAY, 1), &payload);
        net.run(ms(100));
        let at_hub = net.got[seen..].iter().filter(|got| got.node == HUB);
        for question in at_hub.map(|got| got.bytes.clone()).collect::<Vec<_>>() {
            net.datagram(HUB, GATEWAY, flow(GATEWAY, 1).reversed(), &question);
        }
    }
    net.run(ms(100));
}

fn replies_to(net: &Net, gateway: usize) -> usize {
    net.got.iter().filter(|got| got.node == gateway).count()
}

fn misdelivered(net: &Net) -> usize {
    net.got.iter().filter(|got| got.node != HUB && got.node != usize::from(got.bytes[0])).count()
}

fn twins(seed: u64) -> Net {
    let mut net = Net::new(1, seed, |_, settings| settings.classes = vec![mt(5)]);
    net.clone_node(GATEWAY);
    converse(&mut net, &[GATEWAY], 5);
    net.clear_logs();
    net
}

#[test]
fn the_gateway_that_has_the_link_keeps_it_and_the_hub_names_both() {
    let mut net = twins(1);
    converse(&mut net, &[GATEWAY, TWIN], 1000);
    assert_eq!((replies_to(&net, GATEWAY), replies_to(&net, TWIN)), (1000, 0));
    assert!(net.rejected(HUB, Rejection::DuplicateKey) > 0);
    let [connected, other] = [GATEWAY, TWIN].map(|gateway| net.nodes[gateway].address);
    let (_, duplicate) = net.nodes[HUB].engine.take_duplicate().unwrap();
    assert_eq!(duplicate, Duplicate { connected, other });
}

#[test]
fn neither_gets_the_others_replies_on_a_lossy_link() {
    for seed in 0..40 {
        let mut net = twins(seed);
        net.nodes.iter_mut().for_each(|node| node.wire.loss = 0.15);
        converse(&mut net, &[GATEWAY, TWIN], 300);
        assert_eq!(misdelivered(&net), 0, "seed {seed}");
        assert!(net.nodes[HUB].engine.take_duplicate().is_some(), "seed {seed}");
    }
}

#[test]
fn the_twin_takes_over_from_a_gateway_that_is_gone_but_not_what_waited_for_it() {
    let mut net = twins(1);
    converse(&mut net, &[GATEWAY, TWIN], 10);
    net.reload(HUB, |settings| settings.classes = vec![mt(100_000)]);
    net.datagram(HUB, GATEWAY, flow(GATEWAY, 1).reversed(), &[GATEWAY as u8]);
    net.wire().cut = [true; 2];
    net.run(secs(90));
    net.reload(HUB, |settings| settings.classes = vec![mt(5)]);
    converse(&mut net, &[TWIN], 10);
    assert_eq!((replies_to(&net, TWIN), misdelivered(&net)), (10, 0));
    assert_eq!(net.dropped(HUB, DropReason::DuplicateKey), 1);
}

#[test]
fn a_gateway_that_restarts_anywhere_is_no_duplicate_and_gets_what_waited() {
    let mut net = twins(1);
    for port in 1..=5 {
        net.restart(GATEWAY);
        net.nodes[GATEWAY].address.set_port(port);
        converse(&mut net, &[GATEWAY], 20);
    }
    assert_eq!(replies_to(&net, GATEWAY), 100);
    assert_eq!(net.nodes[HUB].engine.take_duplicate(), None);
}

#[test]
fn a_late_copy_of_an_initiation_from_before_a_restart_is_no_duplicate() {
    let mut net = Net::cold(&[mt(5)]);
    for _ in 0..4 {
        net.restart(GATEWAY);
        converse(&mut net, &[GATEWAY], 20);
    }
    let from_gateway = std::mem::take(&mut net.sent).into_iter().filter(|it| it.from == GATEWAY);
    for Sent { message, .. } in from_gateway {
        net.inject(net.nodes[GATEWAY].address, hub_address(), message);
        net.run(ms(100));
    }
    assert_eq!(net.nodes[HUB].engine.take_duplicate(), None);
    assert_eq!(net.rejected(HUB, Rejection::DuplicateKey), 0);
}

#[test]
fn a_report_that_comes_after_the_response_has_left_still_refuses_the_twin() {
    let mut net = twins(1);
    net.nodes[GATEWAY].wire.latency = ms(200);
    net.nodes[TWIN].wire.latency = ms(150);
    converse(&mut net, &[TWIN], 20);
    assert_eq!(net.got.len(), 0);
    let (_, duplicate) = net.nodes[HUB].engine.take_duplicate().unwrap();
    assert_eq!(duplicate.connected, net.nodes[GATEWAY].address);
}
