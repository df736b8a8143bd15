//! In each case `§` marks the place that the message must point at.

use super::{expand, key, parse};
use crate::config::Problem;

/// Checks the place and the words of the problem that `find` gets from each case.
fn assert_problems(cases: &[(&str, &str)], find: impl Fn(&str) -> Vec<Problem>) {
    let mut wrong = Vec::new();
    for (yaml, words) in cases {
        let yaml = expand(yaml);
        let before = yaml.split_once('§').expect("the case has a mark").0;
        let column = before.rsplit('\n').next().unwrap().chars().count() + 1;
        let place = format!("test.yaml:{}:{column}: ", before.matches('\n').count() + 1);
        let said: Vec<_> = find(&yaml.replace('§', "")).iter().map(Problem::summary).collect();
        if !said.iter().any(|said| said.starts_with(&place) && said.contains(words)) {
            wrong.push(format!("{yaml}\n  wanted {place}{words}\n  got {said:?}"));
        }
    }
    assert!(wrong.is_empty(), "{}", wrong.join("\n\n"));
}

fn assert_errors(cases: &[(&str, &str)]) {
    assert_problems(cases, |yaml| parse(yaml).err().into_iter().collect());
}

#[test]
fn a_message_shows_the_line_with_the_cause_and_the_remedy() {
    let yaml = "classes:\n  - name: slow\n    policy: { type: mt, max_wait: 50 }\n";
    let expected = "\
test.yaml:3:35: `max_wait` cannot be `50`
    3 |     policy: { type: mt, max_wait: 50 }
      |                                   ^
 help: add a unit, as in `50ms` or `50s`";
    assert_eq!(parse(yaml).unwrap_err().to_string(), expected);
}

#[test]
fn a_wrong_key_is_named_with_the_right_one() {
    assert_errors(&[
        ("§pears: []", "did you mean `peers`?"),
        ("§colour: red", "takes `key_file`, `listen`"),
        ("peers: [{ $HUB, §keep_alive: 5s }]", "did you mean `keepalive`?"),
        ("classes: [{ name: a, policy: { type: mt, §maxwait: 1s } }]", "did you mean `max_wait`?"),
        (
            "classes: [{ name: a, policy: { type: bypass, §max_wait: 1s } }]",
            "of type bypass has no key",
        ),
        ("classes: [{ name: a, policy: { §type:mt } }]", "put a space after the colon"),
        ("classes: [{ name: a, policy: §{ type: mt } }]", "needs `max_wait`"),
        ("peers: [§{ name: a }]", "needs `public_key`"),
        ("workers: 1\n§workers: 2", "given twice"),
    ]);
}

#[test]
fn a_wrong_value_is_told_how_to_be_right() {
    assert_errors(&[
        ("peers: [{ $HUB, rate: §2000 }]", "add a unit"),
        ("peers: [{ $HUB, mtu: §100 }]", "from 256 to 9216, or `auto`"),
        ("peers: [{ $HUB, routes: §10.0.3.7/24 }]", "write 10.0.3.0/24 for the network"),
        ("peers: [{ $HUB, deliver: §raw }]", "`socket` or `transparent`"),
        ("peers: [{ name: a, public_key: §BASE64 }]", "44 characters"),
        ("peers: [{ name: a, public_key: §$OWN }]", "the node's own public key"),
        ("peers: [{ name: a, public_key: $A, endpoint: §hub.example.net }]", "a host and a port"),
        ("listen: §7420", "\"192.0.2.1:7420\""),
        ("workers: §[1, 2]", "takes a single value"),
        ("peers: §hub", "expected a peer"),
        ("classes: [{ name: a, policy: { type: §fast } }]", "`bypass`, `mt`"),
        ("classes: [{ name: a, compress: §yes }]", "`best`, `fast`, `true` or `false`"),
        ("classes: [{ name: a, match: { dscp: [ef, §64] } }]", "from 0 to 63"),
        ("classes: [{ name: a, match: { dst: §[] } }]", "no packet can match"),
        ("classes: [{ name: §“a” }]", "straight quotes"),
        ("classes: [{ name: a, repair: { data: §33, parity: 1 } }]", "from 1 to 32"),
        ("limits: { flows: §0 }", "from 1 to 1000000"),
    ]);
}

#[test]
fn settings_that_contradict_each_other_are_refused() {
    let udp = "type: udp, to: '10.0.3.2:1', listen:";
    assert_errors(&[
        ("peers:\n- { $HUB }\n- { name: §hub, public_key: $B }", "already used on line 2"),
        ("peers:\n- { $HUB }\n- { name: b, public_key: §$A }", "already used on line 2"),
        ("classes:\n- name: a\n- name: §a", "already used on line 2"),
        (
            &format!("$PEERS\nports:\n- {{ {udp} '0.0.0.0:1' }}\n- {{ {udp} §'10.0.0.1:1' }}"),
            "port 1 is already",
        ),
        (
            &format!("$PEERS\nlisten: 0.0.0.0:1\nports: [{{ {udp} §'0.0.0.0:1' }}]"),
            "different ports",
        ),
        (&format!("$PEERS\nports: [{{ {udp} '0.0.0.0:1', peer: §hib }}]"), "did you mean `hub`?"),
        ("ports: [{ type: udp, listen: '0.0.0.0:1', to: §'10.0.3.2:1' }]", "no peer has a route"),
        ("ports: [{ type: tun }, { type: tun, name: §b }]", "keep one"),
        (
            "$PEERS\nclasses: [{ name: a, policy: { type: slot, interval: 1s, size: §1229 } }]",
            "lower `size` to 1228",
        ),
        ("classes: [{ name: default, match: §{ dst_port: 1 } }]", "remove the `match`"),
        ("classes: [{ name: a, match: { min_size: §9, max_size: 1 } }]", "swap"),
    ]);
}

#[test]
fn an_address_that_cannot_work_is_refused_with_one_that_can() {
    let port = |keys: &str| format!("$PEERS\nports: [{{ type: udp, {keys} }}]");
    let to = "to: '10.0.3.2:1'";
    assert_errors(&[
        (
            &port("listen: '0.0.0.0:1', to: §ns.internal:1700"),
            "`servers: { \"192.0.2.1:1700\": \"ns.internal:1700\" }`",
        ),
        (&port(&format!("{to}, listen: §'[ff02::4]:1'")), "as in `interface: lan0`"),
        (&port(&format!("{to}, listen: §'[fe80::1]:1'")), "as in `interface: lan0`"),
        (
            &port(&format!("{to}, listen: '0.0.0.0:1', interface: §lan0")),
            "is for a multicast group",
        ),
        (&port(&format!("{to}, listen: '[fe80::1%lan1]:1', interface: §lan0")), "names another"),
        ("peers: [{ $HUB, allow: §'ns.internal:1700' }]", "`servers` leads that to a name"),
        ("listen: §'[fe80::1]:7420'", "interface's index"),
        ("admin: §239.0.0.1:9742", "an address of this host"),
        ("servers: { '10.0.3.2:1': §'[fe80::1]:5' }", "[fe80::1%lan0]:5"),
        ("servers: §[ns.internal]", "maps addresses to names"),
        ("servers: { §'ns.internal:1': '10.0.3.2:1' }", "the address and port to which peers send"),
        ("servers: { '10.0.3.2:1': §ns.internal }", "write a host and a port"),
        ("servers: { '[fd00::2]:1': 'a:1', §'[fd00:0::2]:1': 'b:1' }", "already used on line 1"),
    ]);
}

#[test]
fn a_protocol_or_a_server_that_would_not_work_gets_a_warning() {
    let to =
        |to: &str| format!("$PEERS\nports: [{{ type: udp, to: '{to}', listen: §'0.0.0.0:1' }}]\n");
    let slow = "classes: [{ name: slow, policy: { type: mt, max_wait: 1s } }]";
    let alarms = "classes: [{ name: alarms, match: { dscp: ef }, policy: bypass }]";
    let cases = [
        (&*(to("10.0.3.2:123") + slow), "NTP would wait up to 1s in the class `slow`"),
        (&(to("10.0.3.2:123") + alarms), "match: { dst_port: 123 }"),
        ("peers: [{ $HUB, allow: ['10.0.3.2:1', §'10.0.3.2:123'] }]", "match: { src_port: 123 }"),
        (
            "peers: [{ $HUB, routes: §0.0.0.0/0 }]\nports: [{ type: tun }]",
            "NTP would wait up to 50ms",
        ),
        (&to("10.0.3.2:69"), "the TFTP recipe"),
        ("peers: [{ $HUB, allow: §'10.0.3.2:69' }]", "the TFTP recipe"),
        (&to("[fe80::2%3]:1"), "an entry in `servers`"),
        ("$PEERS\nservers: { §'10.0.3.2:1': 'a:1' }", "add \"10.0.3.2:1\" to a peer's `allow`"),
    ];
    assert_problems(&cases, |yaml| parse(yaml).unwrap().warnings);

    for rule in
        ["dst_port: 123", "dst: 10.0.3.0/24", "dst_port: 123, src: 10.0.1.0/24", "max_size: 48"]
    {
        let classes = format!(
            "classes: [{{ name: default }}, {{ name: a, match: {{ {rule} }}, policy: bypass }}]"
        );
        let config = parse(&(to("10.0.3.2:123").replace('§', "") + &classes)).unwrap();
        assert!(config.warnings.is_empty(), "{rule}: {:?}", config.warnings);
    }
}

#[test]
fn broken_yaml_gets_a_place_and_a_remedy() {
    for (yaml, start, words) in [
        ("peers:\n\t- name: a", "test.yaml:2:", "spaces, not tabs"),
        ("workers: 1\nlisten: [::]:7420", "test.yaml:2:", "in quotes"),
        ("peers:\n  - name: a\n   mtu: 1", "test.yaml:3:", "check the indentation"),
        ("workers: 1\n---\nworkers: 2", "test.yaml", "more than one YAML document"),
        ("# nothing\n", "test.yaml: ", "sheaf init"),
    ] {
        let said = parse(yaml).unwrap_err().summary();
        assert!(said.starts_with(start) && said.contains(words), "{said}");
    }
}

#[test]
fn what_is_valid_but_unwise_gets_a_warning() {
    let cases = [
        ("classes: [{ name: a, policy: §{ type: ms, max_size: 900 } }]", "the wait is unbounded"),
        ("classes: [{ name: a, policy: §{ type: count, packets: 5 } }]", "the wait is unbounded"),
        ("classes: [{ name: a }, { name: §b }]", "`a` matches them all first"),
        ("classes: [{ name: a, match: §{ protocol: icmp, dst_port: 1 } }]", "only UDP and TCP"),
        ("classes: [{ name: a, compress: §best }]\nlimits: { model_rate: 0 }", "acts as `fast`"),
        (
            "$PEERS\nclasses: [{ name: a, compress: best, policy: { type: ms, max_size: §9217 } }]",
            "`max_size: 9216`",
        ),
        ("classes: [{ name: a, max_age: §50ms }]", "longer than 50ms"),
        (
            "classes: [{ name: a, buffer: §100, policy: { type: ms, max_size: 900 } }]",
            "at least 900",
        ),
        (
            "$PEERS\nclasses: [{ name: a, policy: { type: ms, max_size: §1500 } }]",
            "`max_size: 1448`",
        ),
        ("$PEERS\nclasses: [{ name: a, buffer: §1GiB }]", "raise `limits.memory` to 1024MiB"),
        (
            "peers: [{ $HUB, rate: 64kbit }]\n\
             classes: [{ name: a, policy: { type: adaptive, delay_budget: §100ms } }]",
            "`delay_budget: 188ms`",
        ),
        ("$PEERS\nworkers: §4", "`workers: 1`"),
        ("$PEERS\nports: [{ type: capture, interface: §lan0 }]", "`routes`"),
        ("peers: [§{ name: a, public_key: $A }]", "give the peer an `endpoint`"),
        ("peers: [§{ $HUB }]", "it may send nowhere"),
        ("peers: [{ $HUB, allow: 10.0.0.1, deliver: §transparent }]", "it has none"),
        (
            "ports: [{ type: tun }]\n\
             peers: [{ $HUB, routes: 10.0.0.0/8 }, { name: b, public_key: $B, routes: §10.0.0.0/8 }]",
            "also a route of `hub`",
        ),
    ];
    assert_problems(&cases, |yaml| parse(yaml).unwrap().warnings);
}

#[test]
fn an_alias_bomb_or_endless_nesting_is_refused() {
    let level = |n| format!("l{n}: &l{n} [{}]\n", format!("*l{}, ", n - 1).repeat(9));
    let bomb = "l0: &l0 [x]\n".to_owned() + &(1..12).map(level).collect::<String>();
    let long_text = format!("a: &a {}\nb: [{}]", "x".repeat(1 << 20), "*a, ".repeat(10_000));
    for yaml in [bomb, long_text, "[".repeat(100) + &"]".repeat(100)] {
        let said = parse(&yaml).unwrap_err().summary();
        assert!(said.contains("more than any configuration needs"), "{said}");
    }
}

#[test]
fn a_private_key_pasted_anywhere_is_never_echoed() {
    let secret = key(0).reveal().replace('A', "Zq").chars().take(43).collect::<String>() + "=";
    for yaml in
        ["private_key: KEY", "KEY", "KEY: 1", "listen: KEY", "listen: [KEY", "cipher: x KEY"]
    {
        let said = parse(&yaml.replace("KEY", &secret)).unwrap_err().to_string();
        assert!(!said.contains(&secret[8..24]), "{said}");
    }
}

#[test]
fn control_characters_never_reach_the_terminal() {
    let said =
        parse("classes: [{ name: \"\\e[2J\" }, { name: \"\\e[2J\" }]").unwrap_err().to_string();
    assert!(said.contains("already used") && !said.contains('\x1b'), "{said}");
}
