//! The test vectors of `docs/protocol.md`.

use ring::digest::{SHA256, digest};

use super::packets::transparent;
use super::tcp::tcp;
use super::*;
use crate::codec::{Model, ModelSize};
use crate::link::Cipher;
use crate::wire::{Features, Header, Index, Report, tag};

const SEQUENCE: u64 = 0x1_0000_0abc;

fn frame(is_short: bool, agreed: Features) -> Vec<u8> {
    let (index, sequence) = (Index([0x5a, 0xc3, 0]), SEQUENCE as u32);
    let header = Header { index, sequence, asks: true, protected: false, is_short };
    let (cipher, mut frame) = (Cipher::new(&[1; 32], agreed), Vec::new());
    header.put(&mut frame);
    frame.extend([0x10, 0x02, 0x68, 0x69]);
    frame.resize(frame.len() + cipher.tag_len(), 0);
    cipher.seal(SEQUENCE, header.len(), &mut frame);
    frame
}

fn reports() -> [Vec<u8>; 3] {
    let long = Report {
        is_short: false,
        asked: SEQUENCE as u32,
        missing_frames: Some(1),
        packets: 1000,
        run: 4,
        earlier: u32::MAX,
        arrival: Some(70_000),
        held: 0,
    };
    let held = Report { missing_frames: Some(0), held: 9, ..long };
    [held.shortened(), long.shortened(), long].map(|report| {
        let mut record = Vec::new();
        report.put(&mut record);
        record
    })
}

/// The packets, and the plaintext of the frame that an engine makes of them.
fn tcp_frame() -> [Vec<u8>; 3] {
    let mut net = Net::new(1, 1, transparent);
    let packets = [200, 201].map(|n| tcp(flow(GATEWAY, 502), n, b"hi"));
    packets.iter().for_each(|packet| net.packet(GATEWAY, HUB, packet));
    net.run(secs(1));
    let mut frame = net.frames().next().unwrap().message.clone();
    let plaintext = net.nodes[HUB].engine.peers[0].link.decrypt(&mut frame).to_vec();
    let [first, second] = packets;
    [first, second, plaintext]
}

fn records(n: u32) -> Vec<u8> {
    let square = (n * n).to_be_bytes();
    let sum = square.into_iter().fold(0, u8::wrapping_add);
    let payloads = [format!("$T,{n},OK*00").into_bytes(), [&square[..], &[0; 12], &[sum]].concat()];
    let mut records = Vec::new();
    for (flow, payload) in payloads.iter().enumerate() {
        tag::put(&mut records, tag::FIRST_FLOW + flow, payload.len());
        records.extend(payload);
    }
    records
}

fn coded(model: &Model, frame: u32, records: &[u8]) -> Vec<u8> {
    let (mut copy, mut coded) = (Model::new(model.size()), Vec::new());
    copy.copy_from(model);
    copy.encode(frame.into(), records, 1000, (&mut coded, &mut Vec::new())).unwrap();
    coded
}

fn model_frames(tcp_records: &[u8]) -> [Vec<u8>; 4] {
    let untrained = Model::new(ModelSize::UNTRAINED);
    let (mut model, mut all, mut ninth) =
        (Model::new(ModelSize::new(14).unwrap()), Vec::new(), None);
    for n in 1..=1000 {
        ninth = ninth.or((n == 7).then(|| coded(&model, 9, &records(9))));
        all.extend(coded(&model, n, &records(n)));
        model.train(n.into(), &records(n), &mut Vec::new());
    }
    let (first, tcp) = (coded(&untrained, 1, &records(1)), coded(&untrained, 1, tcp_records));
    [first, ninth.unwrap(), tcp, digest(&SHA256, &all).as_ref().to_vec()]
}

#[test]
fn the_code_gives_the_test_vectors_of_the_protocol() {
    let none = Features::default();
    let frames = [
        frame(false, none),
        frame(true, Features { aes: true, ..none }),
        frame(true, Features { short_tags: true, ..none }),
    ];
    let tcp = tcp_frame();
    let made = [&frames[..], &reports(), &tcp, &model_frames(&tcp[2])].concat();
    let hex = |bytes: &Vec<u8>| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();

    let page = include_str!("../../../docs/protocol.md");
    let (_, section) = page.split_once("## Test vectors").unwrap();
    let cells = section.lines().filter_map(|row| row.strip_suffix("` |")?.rsplit('`').next());
    let stated: Vec<_> = cells.map(|cell| cell.replace(' ', "")).collect();
    assert_eq!(made.iter().map(hex).collect::<Vec<_>>(), stated);
}
