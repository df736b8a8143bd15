use std::time::Duration;

use super::{GATEWAY, meaning, parse};
use crate::aggregate::{Class, Match, Policy, Repair, Thresholds};
use crate::config::{CaptureMode, Config, PortKind, parse_repair};
use crate::engine::{Limits, Mtu, Rate};
use crate::packet::Protocol;

#[test]
fn each_key_reaches_its_setting() {
    let config = parse(GATEWAY).unwrap();
    let hub = &config.settings.peers[0];
    assert_eq!((hub.mtu, hub.rate), (Mtu::Fixed(1500), Rate::Fixed(2_000_000)));
    assert_eq!(hub.keepalive, Some(Duration::from_secs(25)));
    assert_eq!(hub.endpoints, ["[2001:db8::1]:7420".parse().unwrap()]);
    assert_eq!(config.endpoints[0][0].value.to_string(), "hub.example.net:7420");

    let labels: Vec<_> = config.ports.iter().map(|port| &port.label).collect();
    assert_eq!(labels, ["udp:0.0.0.0:5683", "capture:lan0", "tun:sheaf0"]);
    assert!(matches!(config.ports[1].kind, PortKind::Capture { mode: CaptureMode::Mirror, .. }));

    let alarms = Class {
        rule: Match {
            dscp: vec![46],
            dst_port: vec![514..=514, 5683..=5690],
            protocol: vec![Protocol::UDP],
            ..Match::default()
        },
        priority: 1,
        frame_dscp: 34,
        ..Class::new("alarms", Policy::Bypass)
    };
    let (max_wait, max_size) = (Some(Duration::from_millis(50)), Some(1200));
    let telemetry = Class {
        weight: 3,
        buffer: 512 << 10,
        max_age: Some(Duration::from_secs(3600)),
        compress: crate::aggregate::Compress::Fast,
        repair: Some(Repair { data: 10, parity: 2, max_wait: None }),
        ..Class::new(
            "telemetry",
            Policy::Threshold(Thresholds { max_wait, max_size, max_packets: None }),
        )
    };
    assert_eq!(config.settings.classes, [alarms, telemetry]);
    assert_eq!(config.settings.limits, Limits { flows: 100, ..Limits::default() });
    assert_eq!((config.limits.sockets, config.model.window.as_secs()), (50, 30));
    assert!(config.settings.has_udp_port && config.warnings.is_empty());
}

#[test]
fn what_is_left_out_takes_its_default() {
    let config = parse("$PEERS\nclasses: [{ name: dns, match: { dst_port: 53 } }]").unwrap();
    assert_eq!(config.admin.unwrap().value, Config::DEFAULT_ADMIN);
    assert_eq!(config.settings.classes[1], Class::default());
    assert_eq!(config.settings.peers[0].mtu, Mtu::Auto);
    assert!(config.listen.is_none() && config.settings.peers[0].allow.is_empty());
    assert!(parse("admin: off").unwrap().admin.is_none());
}

#[test]
fn other_spellings_mean_the_same() {
    let clean = meaning(&parse(GATEWAY).unwrap());
    for (usual, other) in [
        ("50ms", "50 ms"),
        ("50ms", "\"0.05s\""),
        ("mtms", "MTMS"),
        ("[ef]", "EF"),
        ("[ef]", "46"),
        ("2Mbit", "2 Mbit/s"),
        ("512KiB", "524288"),
        ("compress: true", "compress: True"),
        ("{ type: bypass }", "bypass"),
        ("[10.0.3.0/24]", "10.0.3.0/24"),
        ("[10.0.3.0/24]", "\n      - 10.0.3.0/24"),
        ("# Café gateway", "---"),
    ] {
        let config =
            parse(&GATEWAY.replace(usual, other)).unwrap_or_else(|fault| panic!("{fault}"));
        assert_eq!(meaning(&config), clean, "{other}");
    }
}

#[test]
fn a_name_that_looks_like_a_number_stays_as_written() {
    for name in ["1.10", "007", "no", "1e3", "0x10"] {
        let config = parse(&format!("peers: [{{ name: {name}, public_key: $A }}]")).unwrap();
        assert_eq!(config.settings.peers[0].name, name);
    }
}

#[test]
fn the_class_default_is_tried_last_wherever_it_stands() {
    let config =
        parse("classes: [{ name: default, weight: 7 }, { name: dns, match: { dst_port: 53 } }]");
    let classes = config.unwrap().settings.classes;
    let order: Vec<_> = classes.iter().map(|class| (class.name.as_str(), class.weight)).collect();
    assert_eq!(order, [("dns", 1), ("default", 7)]);
}

#[test]
fn a_udp_port_goes_to_the_peer_with_the_longest_route() {
    let config = parse(
        "peers: [{ $HUB, routes: 10.0.0.0/8 }, { name: near, public_key: $B, routes: 10.0.3.0/24 }]\n\
         ports: [{ type: udp, listen: '0.0.0.0:1', to: '10.0.3.2:1' }]",
    );
    assert!(matches!(&config.unwrap().ports[0].kind, PortKind::Udp { peer, .. } if peer == "near"));
}

#[test]
fn peers_may_share_settings_through_anchors() {
    let config = parse(
        "peers:\n- { name: a, public_key: $A, <<: &site { allow: ['10.0.3.2:5683'], mtu: 1400 } }\n\
         - { name: b, public_key: $B, <<: *site }",
    );
    let peers = config.unwrap().settings.peers;
    assert_eq!((peers[1].mtu, peers[1].allow.len()), (Mtu::Fixed(1400), 1));
}

#[test]
fn aes_is_offered_where_the_processor_has_it_unless_refused() {
    let offers = |yaml| parse(yaml).unwrap().settings.offer_aes;
    assert_eq!(offers("workers: 1"), crate::config::root::has_aes_instructions());
    assert_eq!(offers("cipher: auto"), offers("workers: 1"));
    assert!(!offers("cipher: chacha20"));
}

#[test]
fn repair_has_a_short_form_on_the_command_line() {
    for text in ["10+2", "10:2", "data: 10, parity: 2", "{ data: 10, parity: 2 }"] {
        assert_eq!(parse_repair(text).unwrap(), Repair { data: 10, parity: 2, max_wait: None });
    }
    assert!(parse_repair("10+0").is_err() && parse_repair("10").is_err());
}

#[test]
fn the_rate_is_found_unless_it_is_given_or_off() {
    let rates = ["", ", rate: auto", ", rate: off", ", rate: 'off'", ", rate: 64kbit"];
    let rates = rates.map(|rate| parse(&format!("peers: [{{ $HUB{rate} }}]")).unwrap());
    let expected = [Rate::Auto, Rate::Auto, Rate::Off, Rate::Off, Rate::Fixed(64_000)];
    assert_eq!(rates.map(|config| config.settings.peers[0].rate), expected);
}
