//! Well-known ports: their names, and what they tell of who is the server.

use crate::packet::{Packet, Protocol};

/// Linux takes clients' ports from here up, and other systems from higher still.
const EPHEMERAL: u16 = 32_768;
const PRIVILEGED: u16 = 1024;

/// What is commonly found on a port of a gateway's link.
pub fn service_name(port: u16) -> Option<&'static str> {
    Some(match port {
        22 => "SSH",
        53 => "DNS",
        69 => "TFTP",
        80 | 8080 => "HTTP",
        102 => "ISO-TSAP",
        123 => "NTP",
        161 => "SNMP",
        162 => "SNMP traps",
        443 => "HTTPS",
        500 | 4500 => "IPsec",
        502 => "Modbus",
        514 | 6514 => "syslog",
        1194 => "OpenVPN",
        1700 => "LoRaWAN",
        1883 | 8883 => "MQTT",
        2055 | 4739 => "NetFlow",
        2152 => "GTP-U",
        2404 => "IEC 104",
        3671 => "KNXnet/IP",
        4712 | 4713 => "C37.118",
        4840 => "OPC UA",
        5060 => "SIP",
        5683 | 5684 => "CoAP",
        8125 => "StatsD",
        10110 => "NMEA",
        14550 => "MAVLink",
        20000 => "DNP3",
        44818 => "EtherNet/IP",
        47808 => "BACnet",
        51820 => "WireGuard",
        _ => return None,
    })
}

/// Whether the first packet that a capture shows of a conversation comes from its server. The
/// capture may have begun between a request and its reply.
pub fn is_reply(packet: &Packet) -> bool {
    let is_ephemeral = |port| port >= EPHEMERAL && service_name(port).is_none();
    let (from, to) = (packet.flow.src().port(), packet.flow.dst().port());
    stated_reply(packet).unwrap_or(!is_ephemeral(from) && is_ephemeral(to))
}

/// As [`is_reply`], but a high port alone is no evidence.
pub fn is_surely_reply(packet: &Packet) -> bool {
    stated_reply(packet) == Some(true)
}

/// Whether the packet is a reply, if its header or a well-known port tells.
fn stated_reply(packet: &Packet) -> Option<bool> {
    const SYN: u8 = 0x02;
    const ACK: u8 = 0x10;
    let is_known = |port| port < PRIVILEGED || service_name(port).is_some();
    let [from, to] = [packet.flow.src(), packet.flow.dst()].map(|end| is_known(end.port()));
    match (packet.flow.protocol(), packet.transport()) {
        (Protocol::ICMP, [0, ..]) | (Protocol::ICMPV6, [129, ..]) => Some(true),
        (Protocol::TCP, header) if header.get(13).is_some_and(|flags| flags & SYN != 0) => {
            Some(header[13] & ACK != 0)
        }
        (protocol, _) if !protocol.has_ports() => Some(false),
        _ => (from != to).then_some(from),
    }
}
