//! The model's decoder and the TCP rebuilder at the mercy of a fuzzer.

use bytes::Buf;

use super::model::{Model, Size};
use super::{FlowId, IncomingTcp, OutgoingTcp, Reference, TcpSegment};
use crate::link::Fate;
use crate::packet::build::IpFields;
use crate::packet::{FlowKey, Packet, Protocol};
use crate::wire::{Form, MAX_MESSAGE, Record, Records, tag};

const FIRST_FLOW: Reference = Reference { tag: tag::FIRST_FLOW, born: 1, needs_definition: false };

/// Takes a step from the fuzzer's input: a byte of choices, and up to 255 more.
fn next_step<'a>(data: &mut &'a [u8]) -> Option<(u8, &'a [u8])> {
    let (choices, len) = (data.try_get_u8().ok()?, data.try_get_u8().ok()?);
    Some((choices, data.split_off(..usize::from(len).min(data.len()))?))
}

/// A model can be trained on anything. Any bytes then decode within the limit or not at all, and
/// any records that it encodes come back.
pub fn model(mut data: &[u8]) {
    let size = Size::all().last().expect("there are sizes");
    let (mut model, mut copy, mut sequence) = (Model::new(size), Model::new(size), 0);
    let (mut coded, mut decoded, mut scratch) = (Vec::new(), Vec::new(), Vec::new());
    while let Some((choices, bytes)) = next_step(&mut data) {
        sequence += u64::from(choices >> 2).pow(3);
        copy.copy_from(&model);
        match choices & 3 {
            0 => model.train(sequence, bytes, &mut scratch),
            1 => {
                let Some(taken) = copy.encode(sequence, bytes, 100, (&mut coded, &mut scratch))
                else {
                    continue;
                };
                copy.copy_from(&model);
                copy.decode(sequence, &coded, &mut decoded).expect("it was just encoded");
                // The bytes may differ, since a number can be written longer than it needs to be.
                let show = |records| format!("{:?}", Vec::from_iter(Records(records)));
                assert_eq!(show(&decoded), show(&bytes[..taken]));
            }
            _ => {
                if copy.decode(sequence, bytes, &mut decoded).is_some() {
                    model.train(sequence, &decoded, &mut scratch);
                }
                assert!(decoded.len() <= MAX_MESSAGE);
            }
        }
    }
}

/// Any record is refused or gives a sound TCP packet. Such packets survive another link, on which
/// frames may be lost, byte for byte.
pub fn tcp(mut data: &[u8]) {
    let is_ipv6 = data.try_get_u8().is_ok_and(|first| first & 1 != 0);
    let ends = if is_ipv6 { ["[fd00::1]:1", "[fd00::2]:2"] } else { ["10.0.0.1:1", "10.0.0.2:2"] };
    let [src, dst] = ends.map(|end| end.parse().expect("an address"));
    let (flow, ip) = (FlowKey::new(Protocol::TCP, src, dst), IpFields::with_dscp(0));
    let (mut victim, mut sender, mut receiver) =
        (IncomingTcp::default(), OutgoingTcp::default(), IncomingTcp::default());
    let (mut frame, mut is_lost, mut packet, mut again) = (1, false, Vec::new(), Vec::new());
    while let Some((choices, body)) = next_step(&mut data) {
        if choices & 1 != 0 {
            sender.commit(frame, |_| {});
            sender.on_settled(FlowId(0), frame, if is_lost { Fate::Lost } else { Fate::Confirmed });
            (frame, is_lost) = (frame + 1, choices & 2 != 0);
        }
        let form = if choices & 4 != 0 { Form::BadChecksum } else { Form::GoodChecksum };
        let Some(segment) = victim.read(frame + u64::from(choices >> 5), form, body) else {
            continue;
        };
        segment.rebuild(&mut packet, &flow, ip).expect("it is far below the limit");

        let parsed = Packet::parse(&packet).expect("a sound packet");
        let form = TcpSegment::form_of(&parsed).expect("it came from a record");
        let segment =
            TcpSegment::parse(&parsed, form == Form::GoodChecksum).expect("it has a form");
        let (record, mut bytes) =
            (sender.record(frame, frame, FlowId(0), FIRST_FLOW, segment), [0; 512]);
        sender.put(&mut &mut bytes[..], &record);
        let Some(Record::Tcp { body, .. }) = Records(&bytes).next() else { panic!("no record") };
        if !is_lost {
            let segment = receiver.read(frame, form, body).expect("its base has arrived");
            segment.rebuild(&mut again, &flow, ip).expect("it is far below the limit");
            assert_eq!(again, packet);
        }
    }
}
