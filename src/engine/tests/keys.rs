//! Every key is erased in the end, at the time that `docs/protocol.md` gives.

use super::*;

const INITIATION: u8 = 0x11;

fn renewing_every(lifetime: Duration) -> Net {
    let adjust = |_, settings: &mut Settings| settings.limits.rekey_after = Some(lifetime);
    Net::pair_with(&[with_policy(Policy::Bypass)], adjust)
}

#[test]
fn keys_that_cannot_be_renewed_go_out_of_use_after_90_seconds_and_packets_then_wait() {
    let mut net = renewing_every(secs(100));
    net.drop_if(|_, _, message| message[0] == INITIATION);
    let sent = net.stream(30, secs(1), secs(300));
    let last = net.frames().last().unwrap().at.since(Time::ZERO);
    assert!((secs(188)..=secs(192)).contains(&last), "{last:?}");
    assert_eq!(net.stats(GATEWAY).up.get(), 0);
    net.filter = None;
    net.run(secs(61));
    assert_eq!(net.got.len(), sent);
}

#[test]
fn old_keys_open_late_frames_for_a_minute_from_the_first_use_of_the_new() {
    let mut net = renewing_every(secs(1000));
    let [early, late] = [(); 2].map(|()| net.withhold_frame());
    net.run(secs(1000));

    // The hub offers a session at once, but hears nothing under its keys for 50 s.
    net.drop_if(|from, _, message| from == GATEWAY && message[0] != INITIATION);
    net.send(1, 30);
    net.run(ms(100));
    let proof = net.sent.iter().rfind(|sent| sent.from == GATEWAY).unwrap().message.clone();
    net.wire().cut = [true; 2];
    net.run(secs(50));
    net.delivers(proof);
    assert_eq!(net.stats(HUB).handshakes.get(), 2);

    net.run(secs(59));
    assert!(net.delivers(early));
    net.run(secs(2));
    assert!(!net.delivers(late));
}

#[test]
fn a_session_that_is_never_confirmed_is_erased_after_four_minutes() {
    for (delay, is_kept) in [(239, true), (241, false)] {
        let mut net = Net::cold(&[with_policy(Policy::Bypass)]);
        net.drop_if(|from, _, message| from == GATEWAY && message[0] != INITIATION);
        net.send(1, 30);
        net.run(ms(100));
        let frame = net.frames().next().unwrap().message.clone();
        net.wire().cut = [true; 2];
        net.run(secs(delay));
        assert_eq!(net.delivers(frame), is_kept);
    }
}

#[test]
fn a_hub_stops_opening_frames_of_a_caller_that_never_renews() {
    let mut net = renewing_every(secs(1000));
    let [first, second, third] = [(); 3].map(|()| net.withhold_frame());
    net.wire().cut = [true; 2];
    net.run(secs(7 * 86_400));
    assert!(net.delivers(first));
    net.run(secs(179));
    assert!(net.delivers(second));
    net.run(secs(2));
    assert!(!net.delivers(third));
}
