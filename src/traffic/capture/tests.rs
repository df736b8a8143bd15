use std::io::{Cursor, Write};
use std::time::Duration;

use proptest::prelude::*;

use super::link::ip_packet;
use super::reader::Error;
use super::{Reader, Skip, Writer, samples};
use crate::engine::Datagram;
use crate::packet::FlowKey;

const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
const PACKET: usize = 28 + 4;

/// A pcap of numbered datagrams, a millisecond apart.
fn pcap(packets: u32) -> Vec<u8> {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = Writer::create(file.path()).unwrap();
    let flow = FlowKey::udp("192.0.2.1:1".parse().unwrap(), "192.0.2.2:2".parse().unwrap());
    for number in 0..packets {
        let stamp = Duration::from_secs(1000) + Duration::from_millis(number.into());
        writer.datagram(stamp, Datagram { flow, dscp: 0, payload: &number.to_be_bytes() }).unwrap();
    }
    writer.finish().unwrap();
    std::fs::read(file.path()).unwrap()
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

/// How many packets a file gives, and its warning.
fn count(file: &[u8]) -> Result<(usize, Option<String>), Error> {
    let (mut reader, mut packets) = (Reader::new("x", Cursor::new(file.to_vec()))?, 0);
    while reader.read()?.is_some() {
        packets += 1;
    }
    Ok((packets, reader.warning()))
}

#[test]
fn every_public_capture_gives_the_counts_of_its_manifest() {
    for sample in samples::all() {
        let (mut reader, mut counts) = (sample.open(), [0; 5]);
        while let Some(captured) = reader.read().unwrap() {
            counts[0] += 1;
            counts[1] += u64::from(matches!(captured.packet, Ok(_) | Err(Skip::Truncated)));
            if let Ok(packet) = captured.packet
                && let Some(payload) = packet.udp_payload()
            {
                counts[2] += 1;
                counts[3] += payload.len() as u64;
                counts[4] += packet.bytes.len() as u64;
            }
        }
        let expected = [
            sample.total_packets,
            sample.ip_packets,
            sample.udp_datagrams,
            sample.udp_payload_bytes,
            sample.udp_ip_total_length_bytes,
        ];
        assert_eq!((counts, reader.warning()), (expected, None), "{}", sample.name);
        assert_eq!(Some(reader.position()), reader.size());
    }
}

#[test]
fn what_is_written_reads_back_with_its_times() {
    let mut reader = Reader::new("x", Cursor::new(gzip(&pcap(3)))).unwrap();
    for number in 0..3u32 {
        let captured = reader.read().unwrap().unwrap();
        assert_eq!(captured.time.as_nanos(), u64::from(number) * 1_000_000);
        assert_eq!(captured.origin, Duration::from_secs(1000));
        assert_eq!(captured.packet.unwrap().udp_payload().unwrap(), number.to_be_bytes());
    }
    assert!(reader.read().unwrap().is_none());
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_packets_and_a_warning() {
    let file = pcap(3);
    for length in FILE_HEADER..=file.len() {
        let (records, record) = (length - FILE_HEADER, RECORD_HEADER + PACKET);
        let (packets, warning) = count(&file[..length]).unwrap();
        assert_eq!((packets, warning.is_some()), (records / record, records % record != 0));
    }
}

#[test]
fn a_cut_off_gzip_or_pcapng_gives_its_whole_packets_and_a_warning() {
    let file = gzip(&pcap(5000));
    let (packets, warning) = count(&file[..file.len() / 2]).unwrap();
    assert!((2000..3000).contains(&packets) && warning.is_some(), "{packets} {warning:?}");

    let Some(sample) = samples::named("coap") else { return };
    let file = std::fs::read(sample.path).unwrap();
    let (packets, warning) = count(&file[..file.len() / 2 + 1]).unwrap();
    assert!((4900..5100).contains(&packets) && warning.is_some(), "{packets} {warning:?}");
}

#[test]
fn an_absurd_length_is_damage_rather_than_the_end() {
    let mut file = pcap(30_000);
    file[FILE_HEADER + RECORD_HEADER + PACKET + 8..][..4].fill(0x7f);
    assert!(matches!(count(&file), Err(Error::Damaged { packets: 1, .. })));
}

#[test]
fn what_is_not_a_usable_capture_is_named_for_what_it_is() {
    assert!(matches!(count(b""), Err(Error::Empty(_))));
    assert!(matches!(count(b"time,size\n"), Err(Error::NotACapture(_))));
    assert!(matches!(count(&gzip(b"time,size\n")), Err(Error::NotACapture(_))));
    assert!(matches!(count(&pcap(0)[..10]), Err(Error::Damaged { packets: 0, .. })));
    let mut radio = pcap(2);
    let field = radio[..FILE_HEADER].iter().rposition(|&byte| byte == 101).unwrap();
    radio[field] = 127;
    assert!(matches!(count(&radio), Err(Error::LinkType(_, 127))));
}

#[test]
fn every_link_layer_gives_the_same_packet_without_padding() {
    let packet = &pcap(1)[FILE_HEADER + RECORD_HEADER..];
    let ethernet = |rest: &[u8]| [&[0; 12], rest].concat();
    for (link_type, header) in [
        (0, vec![2, 0, 0, 0]),
        (108, vec![0, 0, 0, 2]),
        (1, ethernet(&[8, 0])),
        (1, ethernet(&[0x88, 0xa8, 0, 1, 0x81, 0, 0, 2, 8, 0])),
        (1, ethernet(&[0x88, 0x64, 0x11, 0, 0, 1, 0, 34, 0, 0x21])),
        (9, vec![0xff, 3, 0, 0x21]),
        (9, vec![0x21]),
        (101, vec![]),
        (113, ethernet(&[0, 0, 8, 0])),
        (276, [&[8, 0][..], &[0; 18]].concat()),
    ] {
        let frame = [&header, packet, &[0; 6]].concat();
        assert_eq!(ip_packet(link_type, &frame).unwrap().bytes, packet, "{header:?}");
        for length in 0..header.len() + packet.len() {
            assert!(ip_packet(link_type, &frame[..length]).is_err(), "{header:?} {length}");
        }
    }
    assert_eq!(ip_packet(1, &ethernet(&[8, 6, 0, 1])).unwrap_err(), Skip::NotIp);
}

#[test]
fn a_corrupt_file_ends_in_packets_or_an_error() {
    let mut files = vec![pcap(5), gzip(&pcap(5))];
    files.extend(samples::named("fmt-multisection").map(|it| std::fs::read(it.path).unwrap()));
    let changes = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4);
    proptest!(|(mut file in prop::sample::select(files), changes in changes)| {
        for (at, byte) in changes {
            *at.get_mut(&mut file) = byte;
        }
        // No packet takes less than a record's header, so a reader that loops would exceed this.
        prop_assert!(count(&file).map_or(0, |(packets, _)| packets) <= 5.max(file.len() / RECORD_HEADER));
    });
}
