//! Packets for tests.

use super::FlowKey;
use super::build::{self, IpFields};

pub fn udp(ipv6: bool, id: u16, payload: &[u8]) -> Vec<u8> {
    let ends = if ipv6 { ["[fd00::1]:1", "[fd00::2]:2"] } else { ["10.0.0.1:1", "10.0.0.2:2"] };
    let flow = FlowKey::udp(ends[0].parse().unwrap(), ends[1].parse().unwrap());
    let mut packet = Vec::new();
    build::udp(&mut packet, &flow, IpFields { id, ..IpFields::with_dscp(0) }, None, payload)
        .unwrap();
    packet
}
