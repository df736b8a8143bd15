use proptest::collection::vec;
use proptest::prelude::*;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::*;
use crate::sys::allocations;

const ROOM: usize = 2 * MAX_MESSAGE;

fn record(flow: usize, payload: &[u8]) -> Vec<u8> {
    let mut record = Vec::new();
    tag::put(&mut record, tag::FIRST_FLOW + flow, payload.len());
    [record, payload.to_vec()].concat()
}

fn copy(model: &Model) -> Model {
    let mut copy = Model::new(Size::UNTRAINED);
    copy.copy_from(model);
    copy
}

/// The coded frame, and the length of the records that it holds.
fn encode(model: &Model, sequence: u64, records: &[u8], room: usize) -> Option<(Vec<u8>, usize)> {
    let mut coded = Vec::new();
    let taken = copy(model).encode(sequence, records, room, (&mut coded, &mut Vec::new()))?;
    Some((coded, taken))
}

fn decode(model: &Model, sequence: u64, coded: &[u8]) -> Option<Vec<u8>> {
    let mut records = Vec::new();
    copy(model).decode(sequence, coded, &mut records).map(|()| records)
}

/// The mean coded bytes of the last hundred of 300 payloads, each in a frame of its own. The model
/// is trained on every tenth frame and those before it.
fn cost(mut payload: impl FnMut(u32) -> Vec<u8>) -> f64 {
    let frames: Vec<_> = (0..300).map(|n| (u64::from(n), record(0, &payload(n)))).collect();
    let (mut model, mut bytes) = (Model::new(Size::UNTRAINED), 0);
    for generation in frames.chunks(10) {
        for (sequence, records) in generation.iter().filter(|(sequence, _)| *sequence >= 200) {
            bytes += encode(&model, *sequence, records, ROOM).unwrap().0.len();
        }
        generation.iter().for_each(|(n, records)| model.train(*n, records, &mut Vec::new()));
    }
    bytes as f64 / 100.0
}

/// Frames of a few flows whose payloads have few different bytes, so that the model's guesses matter.
fn frames() -> impl Strategy<Value = Vec<Vec<u8>>> {
    let byte =
        prop_oneof![4 => 0..3u8, 1 => any::<u8>(), 1 => prop::sample::select(&b"$*!-19"[..])];
    let flow = prop_oneof![4 => 0..3usize, 1 => 0..20_000usize];
    let payload = prop_oneof![vec(byte.clone(), 8), vec(byte, 0..300)];
    let one = (flow, payload).prop_map(|(flow, payload)| record(flow, &payload));
    vec(vec(one, 1..8).prop_map(|records| records.concat()), 1..8)
}

proptest! {
    #![proptest_config(ProptestConfig {
        cases: 100,
        rng_seed: proptest::test_runner::RngSeed::Fixed(1),
        failure_persistence: None,
        ..ProptestConfig::default()
    })]

    #[test]
    fn a_frame_decodes_to_the_records_that_fitted_its_room(
        frames in frames(),
        size in Size::ALL,
        room in 1..600usize,
        gap in 1..70_000u64,
    ) {
        let mut model = Model::new(Size(size));
        for (n, records) in frames.iter().enumerate() {
            let sequence = gap * n as u64;
            let (whole, taken) = encode(&model, sequence, records, ROOM).unwrap();
            prop_assert_eq!((taken, &decode(&model, sequence, &whole).unwrap()), (records.len(), records));
            if let Some((cut, taken)) = encode(&model, sequence, records, room) {
                prop_assert!(cut.len() <= room);
                prop_assert_eq!(&decode(&model, sequence, &cut).unwrap(), &records[..taken]);
            }
            model.train(sequence, records, &mut Vec::new());
        }
    }
}

#[test]
fn nine_in_ten_changed_cut_or_lengthened_frames_are_refused() {
    let model = Model::new(Size::UNTRAINED);
    let records = record(0, b"$GPGLL,4916.45,N,12311.12,W,225444,A*31").repeat(3);
    let (coded, _) = encode(&model, 1, &records, ROOM).unwrap();
    let flipped = (0..8 * coded.len()).map(|bit| {
        let mut changed = coded.clone();
        changed[bit / 8] ^= 1 << (bit % 8);
        changed
    });
    let cut = (0..coded.len()).map(|len| coded[..len].to_vec());
    let damaged: Vec<_> = flipped.chain(cut).chain([[&coded[..], &[0]].concat()]).collect();
    let accepted: Vec<_> = damaged.iter().filter_map(|it| decode(&model, 1, it)).collect();
    assert!(!accepted.contains(&records));
    assert!(10 * accepted.len() < damaged.len(), "{} of {}", accepted.len(), damaged.len());
}

#[test]
fn no_frame_expands_past_the_limit() {
    let model = Model::new(Size::UNTRAINED);
    // An encoder that ignores the limit starts a new output for each record.
    let coded = |count: usize| {
        let (mut model, mut coded) = (copy(&model), Vec::new());
        let mut encoder = Encoder::new(&mut coded);
        let parts = Parts { tag: tag::FIRST_FLOW, payload: &[0; 126], ..Parts::default() };
        model.begin_frame(1);
        for _ in 0..count {
            model.code_record(&mut encoder, parts, &mut Vec::new());
            model.code_is_last(&mut encoder, false);
        }
        let last = encoder.last_bit();
        encoder.finish_with_one(last);
        coded
    };
    assert_eq!(decode(&model, 1, &coded(MAX_MESSAGE / 128)).unwrap().len(), MAX_MESSAGE);
    assert_eq!(decode(&model, 1, &coded(MAX_MESSAGE / 128 + 1)), None);
}

#[test]
fn counters_cost_next_to_nothing_in_either_byte_order() {
    let counting = cost(|n| {
        let (sequence, stamp) = (n as u16, 1_000_000 + 160 * n);
        [&b"head"[..], &sequence.to_be_bytes(), &stamp.to_be_bytes(), &(7 * sequence).to_le_bytes()]
            .concat()
    });
    assert!(counting < 2.0, "{counting}");
}

#[test]
fn a_value_that_drifts_costs_less_than_one_that_jumps() {
    let mut random = ChaCha8Rng::seed_from_u64(1);
    let [drifting, jumping] = [2, 100].map(|step: i16| {
        let mut values = [5000i16; 8];
        cost(|_| {
            values.iter_mut().for_each(|value| *value += random.random_range(-step..=step));
            values.map(i16::to_be_bytes).concat()
        })
    });
    assert!(drifting < 0.65 * jumping, "{drifting} against {jumping}");
}

#[test]
fn a_checksum_at_the_end_costs_next_to_nothing() {
    fn reflected(polynomial: u16, bytes: &[u8]) -> u16 {
        let shift = |crc: u16, _| if crc & 1 == 0 { crc >> 1 } else { crc >> 1 ^ polynomial };
        bytes.iter().fold(0xffff, |crc, &byte| (0..8).fold(crc ^ u16::from(byte), shift))
    }
    fn ccitt(bytes: &[u8]) -> u16 {
        let reversed: Vec<_> = bytes.iter().map(|byte| byte.reverse_bits()).collect();
        reflected(0x8408, &reversed).reverse_bits()
    }
    fn xor(bytes: &[u8]) -> u8 {
        bytes.iter().fold(0, |sum, byte| sum ^ byte)
    }
    assert_eq!((ccitt(b"123456789"), reflected(0xa001, b"123456789")), (0x29b1, 0x4b37));
    type Trailer = fn(&[u8]) -> Vec<u8>;
    let trailers: [(&str, Trailer); 7] = [
        ("C37.118", |body| ccitt(body).to_be_bytes().into()),
        ("X.25", |body| (!reflected(0x8408, body)).to_le_bytes().into()),
        ("MAVLink", |body| reflected(0x8408, &[&body[1..], &[50]].concat()).to_le_bytes().into()),
        ("Modbus RTU", |body| reflected(0xa001, body).to_le_bytes().into()),
        ("sum", |body| vec![body.iter().fold(0, |sum, &byte| byte.wrapping_add(sum))]),
        ("XOR", |body| vec![xor(body)]),
        ("NMEA", |body| format!("*{:02X}\r\n", xor(&body[1..])).into()),
    ];
    let with = |trailer: Trailer| {
        let mut random = ChaCha8Rng::seed_from_u64(1);
        cost(|_| {
            let body = [&b"$meter"[..], &[(); 6].map(|()| random.random_range(64..128))].concat();
            [body.clone(), trailer(&body)].concat()
        })
    };
    let bare = with(|_| Vec::new());
    for (name, trailer) in trailers {
        assert!(with(trailer) < bare + 0.3, "{name}: {} against {bare}", with(trailer));
    }
}

#[test]
fn a_model_takes_no_more_memory_than_it_states() {
    for size in Size::all() {
        let bytes = allocations::held_by(Box::new(Model::new(size)));
        assert!((size.memory() / 4 * 3..=size.memory()).contains(&bytes), "{size:?}: {bytes}");
    }
}
