//! A peer that has the keys, and sends what no honest node would.

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::engine::fuzz::Victim;
use crate::sys::allocations;
use crate::wire::{Header, Message, Piece, Proposal, Report, tag};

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
    let Some(Message::Frame(Header { asks: true, .. })) = Message::parse(&buffer[..sent.len])
    else {
        panic!("the first frame asks");
    };
    let sequence = victim.engine.peers[0].link.next_sequence() - 1;
    let (asked, is_short) = (sequence as u32, false);
    let (missing_frames, packets, mut plaintext) = (Some(1 << 30), 3 << 30, Vec::new());
    Report { is_short, asked, missing_frames, packets, run: 0, earlier: 0, arrival: None, held: 0 }
        .put(&mut plaintext);
    victim.receive_into(&mut victim.forge(0, &plaintext), |_| {});
    let lost_packets = victim.engine.dropped().map(|(_, count)| count).sum::<u64>();
    assert_eq!((lost_packets, victim.engine.peers[0].stats.frames_lost.get()), (1, 1));
}

/// An engine that hears its own frames, and so trains both ends of a model.
fn mirrored_model() -> Victim {
    Victim::new(Victim::COMPRESSES_BEST)
}

fn send_and_hear(victim: &mut Victim, reading: u32) {
    let payload = format!("meter {:03} reads {reading:08}", reading % 7);
    let datagram = Datagram { flow: flow(GATEWAY, 1), dscp: 0, payload: payload.as_bytes() };
    victim.engine.send_datagram(victim.now, PeerId(0), INLET, datagram);
    victim.transmit(u8::MAX);
    victim.now = victim.now + ms(200);
}

#[test]
fn a_coded_frame_that_is_corrupt_or_of_an_unknown_generation_is_counted_and_changes_nothing() {
    let mut victim = mirrored_model();
    let (mut rng, mut refused) = (ChaCha8Rng::seed_from_u64(1), 0);
    for reading in 0..300 {
        send_and_hear(&mut victim, reading);
        // It has the number of the next honest frame, which would be a replay if it had counted.
        let offset = victim.engine.peers[0].stats.uplink_messages.get() as u16;
        let first = (tag::MODELLED as u32 + reading % 4) as u8;
        let noise = (0..200).map(|_| rng.random());
        victim.receive_into(
            &mut victim.forge(offset, &Vec::from_iter([first].into_iter().chain(noise))),
            |_| {},
        );
        refused += 1;
    }
    let stats = &victim.engine.peers[0].stats;
    assert_eq!(victim.engine.shared.node.rejected(Rejection::Undecodable).get(), refused);
    assert_eq!(stats.packets_received.get(), 300);
    let lane = &victim.engine.peers[0].sender.lane_stats()[0];
    assert!(lane.compressed_bytes.get() < lane.record_bytes.get() / 4);
}

#[test]
fn a_peer_gets_no_more_of_the_processor_than_its_rate_allows() {
    let (mut victim, mut coded) = (mirrored_model(), Vec::new());
    let mut records = vec![tag::FIRST_FLOW as u8];
    crate::wire::number::put(&mut records, 9000);
    records.resize(records.len() + 9000, 0);
    let buffers = (&mut coded, &mut Vec::new());
    crate::codec::Model::new(crate::codec::ModelSize::UNTRAINED).encode(1, &records, 1000, buffers);
    coded.insert(0, tag::MODELLED as u8);
    for offset in 0..2000 {
        victim.receive_into(&mut victim.forge(offset, &coded), |_| {});
    }
    let decoded = victim.engine.peers[0].stats.packets_received.get() as usize * 9000;
    let allowed = (96 << 10) + 16 * victim.engine.shared.model_share.rate as usize;
    assert!((allowed - 9000..allowed + 9000).contains(&decoded), "{decoded} of {allowed}");

    victim.change_epoch();
    victim.receive_into(&mut victim.forge(2000, &coded), |_| {});
    assert_eq!(victim.engine.peers[0].stats.packets_received.get() as usize * 9000, decoded);
}

#[test]
fn a_peer_gets_no_more_memory_than_its_share_whatever_it_proposes() {
    for share in [160 << 10, 262 << 10, 1 << 20] {
        let mut victim = Victim::with_limits(Victim::COMPRESSES_BEST, |it| it.model_memory = share);
        (0..500).for_each(|reading| send_and_hear(&mut victim, reading));
        for offset in 1000..2000 {
            let mut plaintext = Vec::new();
            let (base, size) = (offset as u8 % 4, 14 + (offset / 4) as u8 % 8);
            Proposal { base, size, age: offset as u8 }.put(&mut plaintext);
            plaintext.push(tag::MODEL_SAMPLE as u8);
            plaintext.resize(usize::from(offset) * 4, 0);
            let mut frame = victim.engine.peers[0].link.forge(offset, true, false, &plaintext);
            victim.receive_into(&mut frame, |_| {});
        }
        let held = allocations::held_by(victim.engine.peers.pop());
        assert!((share / 4..share).contains(&held), "{held} of {share}");
    }
}
