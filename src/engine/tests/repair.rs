//! `repair: { data, parity }`.

use rand::RngExt;

use super::*;

fn repaired(data: u8, parity: u8, class: Class) -> Class {
    Class { repair: Some(Repair { data, parity, max_wait: None }), ..class }
}

#[test]
fn ten_and_two_leave_under_a_thousandth_lost_for_under_a_quarter_more_bytes() {
    let run = |class| {
        let mut net = Net::pair(class);
        net.wire().loss = 0.02;
        for _ in 0..400_000 {
            let gap = -net.rng.random::<f64>().ln() / 1000.0;
            net.send(1, 60);
            net.run(Duration::from_secs_f64(gap));
        }
        net.run(secs(5));
        (400_000 - net.got.len(), net.bytes_from(GATEWAY))
    };
    let ((bare_loss, bare_bytes), (loss, bytes)) = (run(mt(50)), run(repaired(10, 2, mt(50))));
    println!("lost {bare_loss} and {loss}, bytes {bare_bytes} and {bytes}");
    assert!(bare_loss > 7000 && loss < 400, "{bare_loss} and {loss}");
    assert!(bytes < bare_bytes + bare_bytes / 4, "{bytes} against {bare_bytes}");
}

#[test]
fn any_frames_up_to_the_parity_count_can_be_lost() {
    for lost in 0..1 << 5 {
        let mut net = Net::pair(repaired(
            5,
            3,
            Class { compress: CODECS[lost as usize % 3], ..with_policy(Policy::Bypass) },
        ));
        for frame in 0..5 {
            net.send(frame, 11 + 250 * usize::from(frame));
            net.wire().cut[0] = lost >> frame & 1 == 1 && frame < 4;
            net.run(ms(1));
        }
        net.run(secs(1));
        let missing = u32::count_ones(lost & 15) as usize;
        assert_eq!(net.got.len(), if missing <= 3 { 5 } else { 5 - missing });
    }
}

#[test]
fn intact_frames_are_delivered_at_once_and_a_partial_group_gets_its_parity_in_time() {
    let mut net = Net::pair(repaired(10, 2, mt(10)));
    net.wire().cut[0] = true;
    net.stream(30, ms(20), ms(20));
    net.wire().cut[0] = false;
    net.stream(30, ms(20), ms(40));
    assert_eq!(net.got.len(), 2);
    net.run(ms(156));
    assert_eq!((net.got.len(), net.stats(HUB).frames_repaired.get()), (3, 1));
}

#[test]
fn one_data_frame_means_repetition_and_the_copies_are_not_delivered() {
    let mut net = Net::pair(repaired(1, 2, with_policy(Policy::Bypass)));
    *net.wire() = Wire { loss: 0.2, jitter: ms(3), ..Wire::GOOD };
    let sent = net.stream(30, ms(10), secs(20));
    net.run(ms(20));
    assert!((sent - 30..sent).contains(&net.got.len()), "{}", net.got.len());
}

/// The packets of a class with one every 2 s that are lost, beside a class with 15 a second.
fn lost_beside(busy: Class, is_hub_released: bool) -> usize {
    let meters = repaired(10, 2, for_port(2, Policy::max_wait_of(secs(1))));
    let mut net = Net::new(1, 1, |node, settings| {
        settings.classes = vec![meters.clone(), busy.clone()];
        settings.offer_extensions = !(node == HUB && is_hub_released);
    });
    net.wire().loss = 0.03;
    for _ in 0..2000 {
        net.send(2, 40);
        net.stream(40, secs(1) / 15, secs(2));
    }
    net.run(secs(60));
    2000 - net.got.iter().filter(|got| got.flow == Some(flow(GATEWAY, 2))).count()
}

#[test]
fn a_busy_class_does_not_push_out_the_frames_that_a_slow_one_needs_for_repair() {
    // Without repair, 60 would be lost.
    for is_hub_released in [false, true] {
        let lost = lost_beside(repaired(10, 2, mt(50)), is_hub_released);
        assert!(lost <= 10, "{lost} lost, released hub: {is_hub_released}");
    }
}

#[test]
fn one_burst_of_loss_does_not_take_a_frame_and_all_its_parity() {
    for start in (0..400).step_by(7) {
        let repair = Some(Repair { data: 4, parity: 2, max_wait: Some(ms(400)) });
        let mut net = Net::pair(Class { repair, ..with_policy(Policy::Bypass) });
        for millisecond in 0..1000 {
            if millisecond % 50 == 0 && millisecond < 400 {
                net.send(1, 30);
            }
            net.wire().cut[0] = (start..start + 45).contains(&millisecond);
            net.run(ms(1));
        }
        assert_eq!(net.got.len(), 8, "a burst from {start} ms");
    }
}

#[test]
fn a_busy_class_survives_bursts_longer_than_its_parity_count() {
    let lost = |class| {
        let mut net = Net::pair(class);
        net.wire().bursts = Some(Bursts { mean_length: ms(2), share: 0.01 });
        let sent = net.stream(30, ms(1), secs(100));
        net.run(secs(2));
        sent - net.got.len()
    };
    let plain = with_policy(Policy::Bypass);
    let repair = Some(Repair { data: 10, parity: 2, max_wait: Some(ms(200)) });
    let (bare, repaired) = (lost(plain.clone()), lost(Class { repair, ..plain }));
    assert!(bare > 700 && repaired < bare / 5, "{repaired} against {bare}");
}

#[test]
fn what_a_lost_frame_was_coded_against_lasts_until_its_parity_has_come() {
    for (compress, is_tcp) in CODECS.into_iter().flat_map(|it| [(it, false), (it, true)]) {
        // The busy class shares the model, and has no repair of its own.
        let busy = Class { compress, ..for_port(2, Policy::max_wait_of(ms(100))) };
        let classes = [busy, repaired(32, 2, Class { compress, ..mt(500) })];
        let mut net = Net::new(1, 1, |node, settings| {
            super::packets::transparent(node, settings);
            settings.classes = classes.to_vec();
        });
        net.wire().latency = ms(20);
        // The first of every 32 protected frames, which has longest to wait.
        let mut protected = 0;
        net.drop_if(move |_, _, message| {
            let parsed = crate::wire::Message::parse(message);
            let is_protected =
                matches!(parsed, Some(crate::wire::Message::Frame(it)) if it.protected);
            protected += usize::from(is_protected);
            is_protected && protected % 32 == 1
        });
        for n in 0..8000 {
            let payload = [net.payload(60), net.rng.random::<[u8; 4]>().into()].concat();
            let flow = flow(GATEWAY, 1 + u16::from(n % 4 == 0));
            let packet = match is_tcp {
                true => super::tcp::tcp(flow, n * 300, &payload),
                false => super::packets::udp(flow, &payload),
            };
            net.packet(GATEWAY, HUB, &packet);
            net.run(ms(5));
        }
        net.run(secs(60));
        assert!(net.packets_in_lost_frames() > 0);
        assert_eq!(net.got.len(), 8000, "{compress:?}, TCP: {is_tcp}");
    }
}
