//! Whole files: what they mean, however they were saved, and what is said of their faults.

mod faults;
mod files;
mod meaning;
mod published;

use super::{Config, Problem};
use crate::link::PrivateKey;

fn key(number: u8) -> PrivateKey {
    PrivateKey::from_random([number; 32])
}

/// Puts keys in place of `$OWN`, `$A` and `$B`, and a valid peer in place of `$PEERS`.
fn expand(yaml: &str) -> String {
    let yaml = yaml.replace("$PEERS", "peers: [{ $HUB }]");
    let yaml = yaml.replace("$HUB", "name: hub, public_key: $A, endpoint: 192.0.2.1:7420");
    let keys = [("$OWN", 0), ("$A", 1), ("$B", 2)];
    keys.iter().fold(yaml, |yaml, &(mark, n)| yaml.replace(mark, &key(n).public_key().to_string()))
}

fn parse(yaml: &str) -> Result<Config, Problem> {
    super::parse("test.yaml", &expand(yaml), key(0))
}

/// Everything that a configuration decides, without the places.
fn meaning(config: &Config) -> String {
    let Config { settings, model, workers, limits, .. } = config;
    let endpoints: Vec<_> = config.endpoints.iter().flatten().map(|it| &it.value).collect();
    let ports: Vec<_> = config.ports.iter().map(|port| (&port.label, &port.kind)).collect();
    let addresses = [&config.listen, &config.admin].map(|it| it.as_ref().map(|it| it.value));
    let servers: Vec<_> = config.servers.iter().map(|it| (it.address.value, &it.target)).collect();
    let key = settings.key.public_key();
    format!("{:#?}", (key, settings, endpoints, ports, servers, addresses, model, workers, limits))
}

/// Uses nearly every key.
const GATEWAY: &str = r#"# Café gateway
key_file: node.key
admin: 127.0.0.1:9000
peers:
  - name: hub
    public_key: $A
    endpoint: [hub.example.net:7420, "[2001:db8::1]:7420"]
    routes: [10.0.3.0/24]
    mtu: 1500
    rate: 2Mbit
    keepalive: 25s
ports:
  - { type: udp, listen: "0.0.0.0:5683", to: "10.0.3.2:5683" }
  - { type: capture, interface: lan0, mode: mirror }
  - { type: tun, name: sheaf0, address: 10.9.0.1/24 }
classes:
  - name: alarms
    match: { dscp: [ef], dst_port: [514, 5683-5690], protocol: udp }
    policy: { type: bypass }
    priority: 1
    dscp: af41
  - name: telemetry
    policy: { type: mtms, max_wait: 50ms, max_size: 1200 }
    weight: 3
    buffer: 512KiB
    max_age: 1h
    compress: true
    repair: { data: 10, parity: 2 }
model: { window: 30s }
limits: { flows: 100, sockets: 50 }
workers: 1
"#;
