//! The dissector, on what real daemons send.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use etherparse::PacketBuilder;
use sheaf_lab::{Host, Need, Pair, local_address, require};

use crate::site::{shipped, stdout};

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
        if buffer[0] >= 0x18 && size > 124 {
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

#[test]
fn tshark_decodes_a_handshake_and_frames_and_marks_what_is_cut_short() {
    require!(Need::Tool("tshark", "tshark"));
    let mut pair = Pair::local();
    let mut messages = overhear(&mut pair);
    let frame = messages.last().unwrap().clone();
    messages.push(frame[..23].to_vec());
    let file = pair.gateway.file("uplink.pcap");
    fs::write(&file, pcap(&messages)).unwrap();

    let mut tshark = Command::new("tshark");
    tshark.args(["-n", "-X", &format!("lua_script:{}", shipped("wireshark/sheaf.lua").display())]);
    let fields = "-Tfields -e sheaf.type -e sheaf.index -e sheaf.sequence -e sheaf.tag -e _ws.expert.message";
    let decoded = stdout(tshark.args(fields.split(' ')).arg("-r").arg(file));
    let rows: Vec<Vec<_>> = decoded.lines().map(|line| line.split('\t').collect()).collect();

    let hex = |bytes: &[u8]| bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>();
    let [initiation, .., data, cut] = &rows[..] else { panic!("{decoded}") };
    assert_eq!(initiation[..2], ["1", &format!("0x{}", hex(&messages[0][1..4]))], "{decoded}");
    assert!(rows.iter().any(|row| row[..2] == ["2", initiation[1]]), "{decoded}");
    let sequence = u32::from_be_bytes(frame[4..8].try_into().unwrap()).to_string();
    let (index, tag) = (format!("0x{}", hex(&frame[1..4])), hex(&frame[frame.len() - 16..]));
    assert_eq!(data, &["8", &index, &sequence, &tag, ""]);
    assert!(cut[4].starts_with("Too short"), "{decoded}");
}
