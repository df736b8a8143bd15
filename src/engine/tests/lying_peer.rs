//! A peer that has the keys, and sends what no honest node would.

use super::*;
use crate::engine::fuzz::Victim;
use crate::wire::{Header, Message, Piece, Report};

#[test]
fn a_frame_has_at_most_two_pieces() {
    let (mut victim, mut plaintext) = (Victim::new(0), Vec::new());
    for age in 0..100 {
        Piece { age, offset: 0, total: 65_000, bytes: &[] }.put(&mut plaintext, &[]);
    }
    victim.receive_into(&mut victim.forge(0, &plaintext), |_| {});
    assert_eq!(victim.engine.shared.node.rejected(Rejection::Undecodable).get(), 98);
}

#[test]
fn a_report_cannot_claim_more_losses_than_there_were_packets() {
    let (mut victim, mut buffer) = (Victim::new(0), vec![0; Engine::MAX_MESSAGE]);
    let datagram = Datagram { flow: flow(GATEWAY, 1), dscp: 0, payload: b"reading" };
    victim.engine.send_datagram(Time::ZERO, PeerId(0), INLET, datagram);
    let sent = victim.engine.transmit(Time::ZERO, &mut buffer).unwrap();
    let Some(Message::Frame(Header { sequence: asked, asks: true, .. })) =
        Message::parse(&buffer[..sent.len])
    else {
        panic!("the first frame asks");
    };
    let (missing_frames, packets, mut plaintext) = (1 << 30, 3 << 30, Vec::new());
    Report { asked, missing_frames, packets, run: 0, earlier: 0, arrival: None }
        .put(&mut plaintext);
    victim.receive_into(&mut victim.forge(0, &plaintext), |_| {});
    let lost_packets = victim.engine.dropped().map(|(_, count)| count).sum::<u64>();
    assert_eq!((lost_packets, victim.engine.peers[0].stats.frames_lost.get()), (1, 1));
}
