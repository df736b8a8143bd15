//! The frame rule, to the millisecond. A 30-byte payload makes a record of 32 bytes.

use super::*;

/// Sends 30-byte datagrams at these milliseconds. Returns when frames left, and their packets.
fn frames(policy: Policy, arrivals: &[u64]) -> Vec<(u128, u32)> {
    let mut net = Net::pair(with_policy(policy));
    let start = net.now;
    for &arrival in arrivals {
        net.run((start + ms(arrival)).since(net.now));
        net.send(1, 30);
    }
    net.run(secs(1));
    net.frames().map(|sent| (sent.at.since(start).as_millis(), sent.transmit.packets)).collect()
}

fn thresholds(wait: Option<u64>, max_size: Option<usize>, max_packets: Option<u32>) -> Policy {
    Policy::Threshold(Thresholds { max_wait: wait.map(ms), max_size, max_packets })
}

const SLOT: Slot = slots(ms(10), 80);

#[test]
fn bypass_leaves_at_once() {
    assert_eq!(frames(Policy::Bypass, &[0, 3, 4]), [(0, 1), (3, 1), (4, 1)]);
}

#[test]
fn the_timer_runs_from_the_first_packet_and_admits_one_that_arrives_on_it() {
    let policy = thresholds(Some(20), None, None);
    assert_eq!(frames(policy, &[0, 5, 20, 21, 50]), [(20, 3), (41, 1), (70, 1)]);
}

#[test]
fn a_packet_that_does_not_fit_closes_the_frame_and_opens_the_next() {
    assert_eq!(frames(thresholds(None, Some(64), None), &[0, 1, 7, 8, 9]), [(7, 2), (9, 2)]);
    assert_eq!(frames(thresholds(Some(20), Some(64), None), &[0, 1, 7]), [(7, 2), (27, 1)]);
}

#[test]
fn the_last_allowed_packet_closes_the_frame() {
    assert_eq!(frames(thresholds(Some(20), None, Some(2)), &[0, 4, 5]), [(4, 2), (25, 1)]);
    assert_eq!(frames(Policy::Count { packets: 3 }, &[0, 100, 200, 300]), [(200, 3)]);
}

#[test]
fn a_slot_takes_what_is_there_and_splits_to_fill_its_size() {
    assert_eq!(frames(Policy::Slot(SLOT), &[1, 2, 3, 45]), [(10, 2), (20, 1), (50, 1)]);
}

#[test]
fn a_full_slot_waits_for_its_size_or_its_max_wait() {
    let full = Slot { fill: Fill::Full, ..SLOT };
    assert_eq!(frames(Policy::Slot(full), &[1, 2, 33, 54, 55]), [(40, 2), (60, 3)]);
    let bounded = Slot { max_wait: Some(ms(25)), ..full };
    assert_eq!(frames(Policy::Slot(bounded), &[1, 2]), [(26, 2)]);
}

#[test]
fn slots_are_free_as_often_as_their_availability_says() {
    let mut net = Net::pair(with_policy(Policy::Slot(Slot { availability: 0.25, ..SLOT })));
    net.stream(78, ms(10), secs(40));
    assert!(net.frames().all(|sent| sent.at.as_nanos() % 10_000_000 == 0));
    assert!((920..1080).contains(&net.frames().count()), "{}", net.frames().count());
}

#[test]
fn padded_slots_look_the_same_with_and_without_traffic() {
    let class = with_policy(Policy::Slot(Slot { pad: true, ..SLOT }));
    let mut net = Net::cold(&[mt(5)]);
    net.reload(GATEWAY, |settings| settings.classes = vec![class]);
    net.run(ms(995));
    net.clear_logs();
    net.run(secs(1));
    for port in 0..40 {
        net.send(port, 50);
        net.run(ms(25));
    }
    let sent: Vec<_> = net.sent.iter().filter(|sent| sent.from == GATEWAY).collect();
    assert_eq!((sent.len(), net.got.len()), (200, 40));
    assert!(sent.iter().all(|frame| frame.cost == sent[0].cost));
}

#[test]
fn a_worker_that_slept_makes_the_frames_that_it_would_have_made_awake() {
    let mut net = Net::pair(with_policy(thresholds(Some(20), Some(96), None)));
    for gap in [0, 5, 20, 1, 1, 1, 30] {
        net.now = net.now + ms(gap);
        net.send(1, 30);
    }
    net.run(secs(1));
    assert_eq!(net.frames().map(|sent| sent.transmit.packets).collect::<Vec<_>>(), [2, 3, 1, 1]);
    let lane = &net.nodes[GATEWAY].engine.stats().peers[0].lanes[0];
    assert_eq!((lane.frames(Trigger::Timer).get(), lane.frames(Trigger::Size).get()), (3, 1));
}

#[test]
fn empty_and_largest_datagrams_arrive_whole_in_both_directions() {
    let mut net = Net::pair(mt(5));
    for sizes in [&[0][..], &[0, 9, 0], &[65_507], &[0, 65_507, 0, 1227, 1228]] {
        sizes.iter().for_each(|&size| net.send(1, size));
        net.run(ms(100));
        sizes.iter().for_each(|&size| net.reply(1, size));
        net.run(ms(100));
        assert_eq!(
            net.got.drain(..).map(|got| got.bytes.len()).collect::<Vec<_>>(),
            sizes.repeat(2)
        );
    }
    net.send(1, 65_508);
    assert_eq!(net.dropped(GATEWAY, DropReason::TooLarge), 1);
}

#[test]
fn a_record_adds_at_most_three_bytes_with_ten_thousand_flows_open() {
    let mut net = Net::pair(mt(5));
    for round in 0..3 {
        net.clear_logs();
        for port in 0..10_000 {
            net.send(port, 127);
            net.run(Duration::from_micros(500));
        }
        net.run(secs(1));
        let overhead =
            |sent: &Sent| sent.cost - sent.overhead() - 127 * sent.transmit.packets as usize;
        let within = net.frames().all(|sent| overhead(sent) <= 3 * sent.transmit.packets as usize);
        assert_eq!(within, round > 0, "definitions go in the first round only");
    }
}

#[test]
fn the_first_matching_class_wins_packet_by_packet() {
    let mut urgent = Class::new("urgent", Policy::Bypass);
    urgent.rule.dscp = vec![46];
    let mut small = Class::new("small", Policy::max_wait_of(ms(10)));
    small.rule.max_size = Some(20);
    let mut net = Net::pair_with(&[urgent, small, mt(50)], |_, _| {});
    let start = net.now;
    for (dscp, payload) in [(0, &[1; 21][..]), (0, &[2; 20]), (46, &[3; 20])] {
        net.offer(GATEWAY, HUB, INLET, Datagram { flow: flow(1, 1), dscp, payload });
    }
    net.run(secs(1));
    let got: Vec<_> =
        net.got.iter().map(|got| (got.at.since(start), got.dscp, got.bytes[0])).collect();
    assert_eq!(got, [(ms(5), 46, 3), (ms(15), 0, 2), (ms(55), 0, 1)]);
}

#[test]
fn a_port_is_as_patient_as_the_most_urgent_class_that_can_match_on_it() {
    let mut coap = Class::new("coap", Policy::max_wait_of(ms(200)));
    coap.rule.dst_port = vec![5683..=5683];
    let mut voice = Class::new("voice", Policy::Bypass);
    voice.rule.dst_port = vec![5004..=5004];
    let net = Net::cold(&[voice, coap, mt(50)]);
    let patience = |to: Option<&str>| net.nodes[GATEWAY].engine.patience(to.map(address));
    assert_eq!(patience(Some("10.0.3.2:5683")), ms(200));
    assert_eq!(patience(Some("10.0.3.2:514")), ms(50));
    assert_eq!(patience(None), ms(0));
}

#[test]
fn a_flush_sends_what_waits_and_what_cannot_leave_is_counted() {
    let mut net = Net::pair(with_policy(Policy::Count { packets: 50 }));
    (0..3).for_each(|_| net.send(1, 30));
    net.network.nodes[GATEWAY].engine.flush(net.network.now);
    net.run(ms(6));
    assert_eq!(net.got.len(), 3);
    net.send(1, 30);
    net.nodes[GATEWAY].engine.finish_stop();
    assert_eq!(net.dropped(GATEWAY, DropReason::Shutdown), 1);
}
