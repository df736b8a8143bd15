//! The dissector, on what real daemons send.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use etherparse::PacketBuilder;
use sheaf_lab::{Host, Need, Pair, local_address, require};

use crate::site::{shipped, stdout};

const TSHARK: Need = Need::Tool("tshark", "tshark");

/// What a gateway and a hub exchange to carry 100 bytes, overheard by a relay between them.
fn overhear(pair: &mut Pair) -> Vec<Vec<u8>> {
    let (port, to, relay) = (local_address(), local_address(), local_address());
    let hub: SocketAddr = pair.listen.parse().unwrap();
    pair.endpoint = format!("'{relay}'");
    pair.configure_hub(&format!("allow: ['{to}']"), "");
    pair.configure_gateway(
        "mtu: 1280",
        &format!("ports: [{{ type: udp, listen: '{port}', to: '{to}' }}]"),
    );
    let relay = Host::local().udp(relay);
    pair.start();
    Host::local().udp(local_address()).send_to(&[0; 100], port).unwrap();

    let (mut messages, mut buffer, mut gateway) = (Vec::new(), [0; 1500], None);
    loop {
        let (size, from) = relay.recv_from(&mut buffer).unwrap();
        messages.push(buffer[..size].to_vec());
        if buffer[0] >= 0x18 && size > 120 {
            return messages;
        }
        let other = if from == hub { gateway.unwrap() } else { hub };
        gateway.get_or_insert(from);
        relay.send_to(&buffer[..size], other).unwrap();
    }
}

/// A raw-IP capture of datagrams to Sheaf's usual port.
fn pcap(messages: &[Vec<u8>]) -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for message in messages {
        let builder = PacketBuilder::ipv4([192, 0, 2, 1], [192, 0, 2, 2], 64).udp(40_000, 7420);
        let size = builder.size(message.len()) as u32;
        file.extend([0, 0, size, size].map(u32::to_le_bytes).concat());
        builder.write(&mut file, message).unwrap();
    }
    file
}

/// The `fields` of each message, as tshark shows them with the dissector.
fn dissect(messages: &[Vec<u8>], options: &[&str], fields: &str) -> Vec<Vec<String>> {
    let file = tempfile::NamedTempFile::new().unwrap();
    fs::write(&file, pcap(messages)).unwrap();
    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-X", &format!("lua_script:{}", shipped("wireshark/sheaf.lua").display())]);
    tshark.args(options).arg("-Tfields").args(fields.split(' ').flat_map(|field| ["-e", field]));
    let decoded = stdout(tshark.arg("-r").arg(file.path()));
    decoded.lines().map(|line| line.split('\t').map(String::from).collect()).collect()
}

fn hex(bytes: &[u8]) -> String {
    bytes.iter().map(|byte| format!("{byte:02x}")).collect()
}

#[test]
fn tshark_decodes_a_handshake_and_frames_and_marks_what_is_cut_short() {
    require!(TSHARK);
    let mut messages = overhear(&mut Pair::local());
    let frame = messages.last().unwrap().clone();
    messages.push(frame[..19].to_vec());
    let fields = "sheaf.type sheaf.index sheaf.sequence sheaf.tag _ws.expert.message";
    let rows = dissect(&messages, &[], fields);

    let [initiation, .., data, cut] = &rows[..] else { panic!("{rows:?}") };
    assert_eq!(initiation[..2], ["1", &format!("0x{}", hex(&messages[0][1..4]))], "{rows:?}");
    assert!(rows.iter().any(|row| row[..2] == ["2", &initiation[1]]), "{rows:?}");
    let sequence = u16::from_be_bytes([frame[0] & 0x0f, frame[3]]).to_string();
    let (index, tag) = (format!("0x{}00", hex(&frame[1..3])), hex(&frame[frame.len() - 16..]));
    assert_eq!(data, &["8", &index, &sequence, &tag, ""]);
    assert!(cut[4].starts_with("Too short"), "{rows:?}");
}

#[test]
fn tshark_decodes_both_forms_of_frames_and_of_unknown_and_short_tags() {
    require!(TSHARK);
    let sealed = [0xaa, 0, 0, 0, 0, 0, 0, 0, 0xbb];
    let messages = [
        [&[0x19, 1, 2, 3, 0, 0, 1, 4][..], &sealed].concat(),
        [&[0x61, 1, 2, 4][..], &sealed].concat(),
        vec![0x14, 1, 2, 3, 0, 0, 1, 4],
        vec![0x15, 1, 2, 0, 0, 0, 0xbb],
    ];
    let fields = "type short asks protected index sequence records quoted";
    let fields: Vec<_> = fields.split(' ').map(|name| format!("sheaf.{name}")).collect();
    let rows = dissect(&messages, &["-o", "sheaf.short_tags:TRUE"], &fields.join(" "));
    // Later versions of tshark print a flag as a word.
    let plain = |row: &Vec<String>| row.join(",").replace("True", "1").replace("False", "0");
    let expected = [
        "8,0,1,0,0x010203,260,aa,",
        "8,1,0,1,0x010200,260,aa,",
        "4,0,,,0x010203,260,,",
        "4,1,,,0x010200,,,000000bb",
    ];
    assert_eq!(rows.iter().map(plain).collect::<Vec<_>>(), expected);
}
