//! Containers, compression, several files, and files that are damaged or of another kind.

use std::io::Write;
use std::path::PathBuf;
use std::time::Duration;

use proptest::prelude::*;

use crate::engine::Datagram;
use crate::packet::Packet;
use crate::traffic::capture::forms::{self, Frame, RAW_IP, every, read, source, udp, words};
use crate::traffic::capture::merge::Merge;
use crate::traffic::capture::{Error, Options, Reader, Skip, Source, Writer, samples};

const MS: Duration = Duration::from_millis(1);
const FILE_HEADER: usize = 24;
const RECORD_HEADER: usize = 16;
const PACKET: usize = 28 + 4;

/// Numbered datagrams, a millisecond apart.
fn frames(packets: u32) -> Vec<Frame> {
    every(MS, (0..packets).map(|number| udp("192.0.2.1:1", "192.0.2.2:2", &number.to_be_bytes())))
}

fn pcap(packets: u32) -> Vec<u8> {
    forms::pcap(RAW_IP, &frames(packets))
}

fn gzip(bytes: &[u8]) -> Vec<u8> {
    let mut encoder = flate2::write::GzEncoder::new(Vec::new(), flate2::Compression::fast());
    encoder.write_all(bytes).unwrap();
    encoder.finish().unwrap()
}

fn padded(bytes: &[u8]) -> Vec<u8> {
    [bytes, &[0; 3][..bytes.len().next_multiple_of(4) - bytes.len()]].concat()
}

fn block(kind: u32, body: &[u8]) -> Vec<u8> {
    let length = 12 + padded(body).len() as u32;
    [words(&[kind, length]), padded(body), words(&[length])].concat()
}

fn option(code: u32, value: &[u8]) -> Vec<u8> {
    [words(&[code | (value.len() as u32) << 16]), padded(value)].concat()
}

/// Three packets, one tick apart, with `options` on each block and `resolution` on the interface.
fn pcapng(resolution: u8, options: &[u8]) -> Vec<u8> {
    let section = [&words(&[0x1a2b_3c4d, 1, u32::MAX, u32::MAX]), options].concat();
    let interface = [&words(&[RAW_IP, 0]), options, &option(9, &[resolution])].concat();
    let mut file = [block(0x0a0d_0d0a, &section), block(1, &interface)].concat();
    for (tick, (_, packet)) in (0..).zip(frames(3)) {
        let fields = words(&[0, 0, tick, packet.len() as u32, packet.len() as u32]);
        file.extend(block(6, &[&fields, &packet, options].concat()));
        // Statistics that are too short, and a block of some vendor's.
        file.extend([block(5, &[1]), block(0x8000_0001, b"vendor")].concat());
    }
    file
}

/// How many packets a file gives, and whether there is a warning.
fn count(file: &[u8]) -> Result<(usize, bool), Error> {
    read(&source(file)).map(|it| (it.packets.len() + it.skipped.len(), !it.warnings.is_empty()))
}

fn read_files(files: &[Vec<u8>]) -> Result<forms::Contents, Error> {
    let folder = tempfile::tempdir().unwrap();
    let paths: Vec<PathBuf> =
        (0..files.len()).map(|it| folder.path().join(it.to_string())).collect();
    paths.iter().zip(files).for_each(|(path, file)| std::fs::write(path, file).unwrap());
    read(&Source::open(&paths)?)
}

#[test]
fn every_public_capture_gives_the_counts_of_its_manifest() {
    for sample in samples::all() {
        let (source, mut counts) = (sample.source(), [0; 5]);
        let mut reader = Reader::new(&source, Options::default()).unwrap();
        while let Some(captured) = reader.read().unwrap() {
            counts[0] += 1;
            counts[1] += u64::from(matches!(captured.packet, Ok(_) | Err(Skip::Truncated)));
            if let (Ok(packet), false) = (captured.packet, captured.sighting.is_cut)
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
        assert_eq!(counts, expected, "{}", sample.name);
        // This one was joined from captures of different years.
        let warnings = usize::from(sample.name.starts_with("fmt-mixed"));
        assert_eq!(reader.finish().warnings.len(), warnings, "{}", sample.name);

        let mut merge = Merge::new(&source).unwrap();
        while merge.next().unwrap().is_some() {}
        assert_eq!(Some(merge.position()), source.size(), "{}", sample.name);
    }
}

#[test]
fn what_is_written_reads_back_with_its_times() {
    let file = tempfile::NamedTempFile::new().unwrap();
    let mut writer = Writer::create(file.path()).unwrap();
    for (time, packet) in frames(3) {
        let packet = Packet::parse(&packet).unwrap();
        let datagram =
            Datagram { flow: packet.flow, dscp: 0, payload: packet.udp_payload().unwrap() };
        writer.datagram(forms::ORIGIN + time, datagram).unwrap();
    }
    writer.finish().unwrap();
    let source = Source::open(&[file.path().into()]).unwrap();
    assert_eq!(read(&source).unwrap().packets, frames(3));
    let mut reader = Reader::new(&source, Options::default()).unwrap();
    assert_eq!(reader.read().unwrap().unwrap().origin, forms::ORIGIN);
}

#[test]
fn no_text_or_unknown_block_makes_a_pcapng_unreadable() {
    for options in [option(1, b"Stra\xdfe, in Latin-1"), option(2989, &[0xff; 5]), option(3, b"")] {
        assert_eq!(read(&source(&pcapng(3, &options))).unwrap().packets, frames(3), "{options:?}");
    }
}

#[test]
fn a_pcapng_may_count_time_in_any_unit() {
    let binary = |power: u8| 0x80 | power;
    for (resolution, nanos) in [(0, 1_000_000_000), (4, 100_000), (12, 0), (binary(9), 1_953_125)] {
        let packets = read(&source(&pcapng(resolution, &[]))).unwrap().packets;
        assert_eq!(packets[2].0, Duration::from_nanos(2 * nanos), "{resolution}");
    }
}

#[test]
fn rotated_files_in_any_order_and_number_are_one_capture() {
    let all = frames(300);
    let mut files: Vec<_> = all.chunks(2).map(|part| forms::pcap(RAW_IP, part)).collect();
    files.rotate_left(77);
    files[5] = gzip(&files[5]);
    // The newest file of a capture that still runs.
    files.extend([Vec::new(), pcap(0)[..10].to_vec()]);
    let contents = read_files(&files).unwrap();
    assert!(contents.packets == all && contents.skipped.is_empty());
    assert!(contents.warnings.len() == 2 && contents.warnings[0].ends_with("is empty"));
}

#[test]
fn files_of_the_same_time_are_interleaved_and_give_each_packet_once() {
    let all = frames(100);
    let half = |first| Vec::from_iter(all.iter().skip(first).step_by(2).cloned());
    let [even, odd] = [0, 1].map(|first| forms::pcap(RAW_IP, &half(first)));
    let contents = read_files(&[odd, even.clone(), even]).unwrap();
    assert_eq!((contents.packets, contents.skipped), (all, vec![Skip::Duplicate; 50]));
    assert!(matches!(read_files(&vec![pcap(1000); 65]), Err(Error::Overlap(64))));
}

#[test]
fn a_copy_is_known_in_a_file_of_another_format() {
    let all = every(1000 * MS, frames(3).into_iter().map(|(_, packet)| packet));
    let mut file = forms::pcap(RAW_IP, &all);
    for (second, record) in (0u32..).zip(file[FILE_HEADER..].chunks_mut(RECORD_HEADER + PACKET)) {
        record[..4].copy_from_slice(&second.to_le_bytes());
    }
    assert_eq!(read_files(&[file, pcapng(0, &[])]).unwrap().packets, all);
}

#[test]
fn a_heartbeat_is_not_taken_for_a_copy_where_rotated_files_overlap_a_little() {
    let mut beats = every(100 * MS, vec![udp("192.0.2.1:1", "192.0.2.2:2", b"alive"); 40]);
    beats[20].0 = beats[19].0 - MS;
    let files = [&beats[..20], &beats[20..]].map(|part| forms::pcap(RAW_IP, part));
    assert_eq!(read_files(&files).unwrap().packets.len(), 40);
}

#[test]
fn on_the_wire_batches_of_two_interfaces_were_interleaved_and_the_clock_never_leapt() {
    let all = frames(1000).into_iter().map(|(time, packet)| (10 * time, packet));
    let all: Vec<_> = all.collect();
    let batch =
        |part: &[Frame]| [0, 1].map(|first| part[first..].iter().step_by(2).cloned().collect());
    let mut saved: Vec<Frame> = all.chunks(200).flat_map(batch).collect::<Vec<Vec<_>>>().concat();
    saved.iter_mut().for_each(|(time, _)| *time += Duration::from_secs(1 << 30));
    saved.insert(0, (Duration::ZERO, b"before the clock was set".to_vec()));
    let options = Options { as_on_wire: true, ..Options::default() };
    let contents = forms::read_with(&source(&forms::pcap(RAW_IP, &saved)), options).unwrap();
    assert!(contents.packets == all && contents.warnings[0].contains("clock jumps once"));
}

#[test]
fn a_file_cut_anywhere_gives_its_whole_packets_and_a_warning() {
    let file = pcap(3);
    for length in FILE_HEADER..=file.len() {
        let (records, record) = (length - FILE_HEADER, RECORD_HEADER + PACKET);
        assert_eq!(count(&file[..length]).unwrap(), (records / record, records % record != 0));
    }
}

#[test]
fn a_cut_off_gzip_or_pcapng_gives_its_whole_packets_and_a_warning() {
    let file = gzip(&pcap(5000));
    assert!(matches!(count(&file[..file.len() / 2]), Ok((2000..3000, true))));

    let Some(sample) = samples::named("coap") else { return };
    let file = std::fs::read(sample.path).unwrap();
    assert!(matches!(count(&file[..file.len() / 2 + 1]), Ok((4900..5100, true))));
}

#[test]
fn an_absurd_length_is_damage_rather_than_the_end() {
    let mut file = pcap(30_000);
    file[FILE_HEADER + RECORD_HEADER + PACKET + 8..][..4].fill(0x7f);
    assert!(matches!(count(&file), Err(Error::Damaged { packets: 1, .. })));
}

#[test]
fn what_is_not_a_usable_capture_is_named_with_its_remedy() {
    for (file, words) in [
        (vec![], ["is empty", "tcpdump"]),
        (b"time,size\n".to_vec(), ["but text", "text2pcap"]),
        (gzip(b"time,size\n"), ["but text", "text2pcap"]),
        (gzip(&gzip(&pcap(1))), ["compressed twice", "unpack it once"]),
        (b"snoop\0\0\0".to_vec(), ["Solaris snoop", "editcap -F pcapng"]),
        (b"PK\x03\x04".to_vec(), ["zip archive", "unzip"]),
        (pcap(0)[..10].to_vec(), ["ends within its header", "copy it again"]),
        (forms::pcap(195, &frames(2)), ["195 (IEEE 802.15.4)", "tshark -r IN -U IP"]),
    ] {
        let message = count(&file).unwrap_err().to_string();
        assert!(words.iter().all(|it| message.contains(it)), "{message}");
    }
}

#[test]
fn a_packet_that_was_cut_short_keeps_its_length_and_flow_and_nothing_of_its_payload() {
    let packet = udp("192.0.2.1:1", "192.0.2.2:2", &[0; 500]);
    let cut_to = |len| forms::pcap_cut_to(len, RAW_IP, &every(MS, [packet.clone()]));
    let filled = read(&source(&cut_to(96))).unwrap().packets.remove(0).1;
    assert_eq!((filled.len(), &filled[..26]), (packet.len(), &packet[..26]));
    assert!(filled[28..].iter().filter(|&&byte| byte == 0).count() < 10);
    assert_eq!(read(&source(&cut_to(22))).unwrap().skipped, [Skip::Truncated]);
}

#[test]
fn a_corrupt_file_ends_in_packets_or_an_error() {
    let mut files = vec![pcap(5), gzip(&pcap(5)), pcapng(6, &option(2, &[1, 0, 0, 0]))];
    files.extend(samples::named("fmt-multisection").map(|it| std::fs::read(it.path).unwrap()));
    let changes = prop::collection::vec(any::<(prop::sample::Index, u8)>(), 1..4);
    proptest!(|(mut file in prop::sample::select(files), changes in changes)| {
        for (at, byte) in changes {
            *at.get_mut(&mut file) = byte;
        }
        // No packet takes less than a record's header, so a reader that loops would exceed this.
        let most = 5.max(file.len() / RECORD_HEADER);
        prop_assert!(count(&file).map_or(0, |(packets, _)| packets) <= most);
    });
}
