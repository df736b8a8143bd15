//! The simulated network's event loop, and what a [`Net`] logs of it.

use super::*;

fn bypass() -> Net {
    Net::pair(with_policy(Policy::Bypass))
}

#[test]
fn frames_arrive_when_the_log_says_and_a_full_queue_is_named() {
    let mut net = bypass();
    net.wire().bottleneck[0] = Some(Bottleneck { rate: 80_000, queue: 2500 });
    (0..3).for_each(|_| net.send(1, 1000));
    net.drain(GATEWAY);
    let frames: Vec<_> = net.frames().map(|sent| (sent.loss, sent.queued, sent.arrives)).collect();
    let each = Duration::from_micros(100 * net.frames().next().unwrap().cost as u64);
    let [first, second] = [each, 2 * each].map(|queued| net.now + queued + Wire::GOOD.latency);
    let passed = |queued, arrival| (None, Some(queued), Some(arrival));
    let dropped = (Some(Loss::QueueFull), None, None);
    assert_eq!(frames, [passed(each, first), passed(2 * each, second), dropped]);

    // The other direction does not wait behind those frames.
    net.reply(1, 30);
    let reply = net.now + Wire::GOOD.latency;
    net.run(secs(1));
    assert_eq!(net.got.iter().map(|got| got.at).collect::<Vec<_>>(), [reply, first, second]);
}

#[test]
fn the_log_says_why_each_message_was_lost() {
    let mut net = bypass();
    net.drop_if(|from, to, bytes| (from, to) == (GATEWAY, HUB) && bytes.len() > 500);
    let send = |net: &mut Net, size| {
        net.send(1, size);
        net.run(ms(10));
        net.frames().last().unwrap().loss
    };
    assert_eq!([600, 30].map(|size| send(&mut net, size)), [Some(Loss::Filter), None]);
    net.wire().bursts = Some(Bursts { mean_length: secs(1), share: 1.0 });
    assert_eq!(send(&mut net, 30), Some(Loss::Burst));
    net.nodes[HUB].address = address("192.0.2.2:7420");
    assert_eq!(send(&mut net, 30), Some(Loss::NoRoute));
    assert_eq!((net.got.len(), net.packets_in_lost_frames()), (1, 3));
}

#[test]
fn a_duplicate_reaches_the_engine() {
    let mut net = bypass();
    net.wire().duplication = 1.0;
    net.send(1, 30);
    net.run(ms(6));
    let rejected: u64 = Rejection::ALL.iter().map(|&reason| net.rejected(HUB, reason)).sum();
    assert_eq!((net.got.len(), rejected), (1, 1));
}

#[test]
fn a_run_stops_before_the_events_at_its_end() {
    let mut net = bypass();
    net.send(1, 30);
    net.run(Wire::GOOD.latency);
    assert!(net.got.is_empty());
    net.run(Duration::from_nanos(1));
    assert_eq!(net.got.len(), 1);
}

#[test]
fn a_cloned_gateway_has_the_same_key_and_a_link_of_its_own() {
    let mut net = Net::cold(&[mt(5)]);
    let clone = net.clone_node(GATEWAY);
    net.wire().cut = [true; 2];
    net.datagram(clone, HUB, flow(GATEWAY, 1), b"from the clone");
    net.run(secs(1));
    net.reply(1, 30);
    net.run(secs(1));
    assert_eq!(net.got.iter().map(|got| got.node).collect::<Vec<_>>(), [HUB, clone]);
}
