//! `plan` and `replay` on the public captures, in the forms in which people save them.

use std::path::Path;

use serde_json::{Value, json};
use sheaf_lab::{Need, require};

use super::Shell;

const CAPTURES: Need = Need::Variable("SHEAF_CAPTURES", "a folder of captures with a manifest");
const EDITCAP: Need = Need::Tool("editcap", "tshark");

/// A shell with the captures in the folder `in`.
fn shell() -> Shell {
    let (shell, folder) = (Shell::new(), std::env::var_os("SHEAF_CAPTURES").unwrap());
    let folder = Path::new(&folder).canonicalize().unwrap();
    std::os::unix::fs::symlink(folder, shell.0.path().join("in")).unwrap();
    shell
}

fn plan(shell: &Shell, arguments: &str) -> Value {
    shell.run(&format!("plan {arguments} --delay-budget 400ms --json")).json()
}

fn link_bytes(plan: &Value) -> f64 {
    plan["uplink_bytes"].as_f64().unwrap() + plan["return_bytes"].as_f64().unwrap()
}

/// The captures in a folder, as the shell names them.
fn files(shell: &Shell, folder: &str) -> Vec<String> {
    let entries = shell.0.path().join(folder).read_dir().unwrap();
    let names = entries.map(|it| format!("{folder}/{}", it.unwrap().file_name().display()));
    let names: Vec<_> = names.filter(|name| name.contains(".pcap")).collect();
    assert!(!names.is_empty());
    names
}

#[test]
fn each_group_gets_one_plan_with_the_bytes_that_it_is_known_to_have() {
    require!(CAPTURES);
    let shell = shell();
    for (group, plain, bytes) in [("router", "lan", 23_040), ("bacnet", "plain", 15_198)] {
        let expected = plan(&shell, &format!("in/as-saved/{group}-{plain}.pcap"));
        assert_eq!(expected["native_bytes"], bytes);
        for file in files(&shell, "in/as-saved").iter().filter(|it| it.contains(group)) {
            let found = plan(&shell, file);
            for key in ["verdict", "site", "native_bytes", "yaml", "hub_yaml", "replay_args"] {
                assert_eq!(found[key], expected[key], "{file}: {key}");
            }
            assert!((link_bytes(&found) / link_bytes(&expected) - 1.0).abs() < 0.001, "{file}");
            let replay = shell.run(&format!("replay {file} --json")).json();
            assert_eq!(replay["native_bytes"], bytes, "{file}");
        }
    }
}

#[test]
fn compressed_rotated_and_piped_copies_get_the_plan_of_the_original() {
    let [zstd, lz4, bzip2] = ["zstd", "lz4", "bzip2"].map(|name| Need::Tool(name, name));
    require!(CAPTURES, EDITCAP, zstd, lz4, bzip2, Need::Tool("xz", "xz-utils"));
    let shell = shell();
    shell.sh("cp in/as-saved/router-any.pcap all; mkdir parts; editcap -c 101 all parts/site.pcap");
    let (expected, parts) = (plan(&shell, "all"), files(&shell, "parts"));
    assert_eq!((parts.len(), &plan(&shell, &parts.join(" "))), (10, &expected));
    for program in ["gzip", "zstd", "lz4", "xz", "bzip2"] {
        // As `cat` joins them, and under a name that says nothing.
        shell.sh(&format!("(head -c 999 all | {program}; tail -c +1000 all | {program}) > packed"));
        assert_eq!(plan(&shell, "packed"), expected, "{program}");
    }
    let piped = shell.pipe("plan - --delay-budget 400ms --json", &shell.read("packed"));
    assert_eq!(piped.json(), expected);
}

#[test]
fn both_directions_together_cost_what_they_cost_apart() {
    require!(CAPTURES, EDITCAP);
    let shell = shell();
    let apart = ["src", "dst"].map(|end| {
        shell.sh(&format!("tshark -r in/as-saved/router-lan.pcap -Y ip.{end}==10.88.1.2 -w {end}"));
        link_bytes(&plan(&shell, end))
    });
    let together = link_bytes(&plan(&shell, "in/as-saved/router-lan.pcap"));
    assert!((together / (apart[0] + apart[1]) - 1.0).abs() < 0.1, "{together} against {apart:?}");
}

#[test]
fn the_first_lines_give_the_verdict_the_site_and_what_was_left_out() {
    require!(CAPTURES);
    let text = shell().run("plan in/as-saved/router-any.pcap --delay-budget 200ms").ok().stdout;
    let expected: [&[&str]; 5] = [
        &["Not worthwhile", "more bytes than plain packets", "fewer than a per-packet VPN"],
        &["A month takes", "through a VPN"],
        &["Site: 10.88.1.0/24", "240 leave it and 240 go to it", "--site"],
        &["Left out: 480", "captured a second time"],
        &["`tun` port", "`capture`", "`udp`"],
    ];
    for (line, words) in text.lines().zip(expected) {
        assert!(words.iter().all(|it| line.contains(it)), "{line}");
    }
    assert!(text.contains("# For the gateway") && text.contains("# For the hub"), "{text}");
}

#[test]
fn a_capture_that_cannot_tell_its_site_says_so_first() {
    require!(CAPTURES);
    let text = shell().run("plan in/rtp-g711-sipp.pcap --delay-budget 200ms").ok().stdout;
    assert!(text.starts_with("Site: the capture cannot tell"), "{text}");
}

#[test]
fn broadcasts_count_only_for_those_who_relay_them() {
    require!(CAPTURES);
    let (shell, file) = (shell(), "in/smarthome-tplink-broadcasts.pcap");
    let without = plan(&shell, file);
    assert_eq!(without["traffic"]["skipped"], json!({ "broadcast": 251 }));
    assert_eq!((&without["verdict"], &without["packets"]), (&json!("withheld"), &json!(0)));
    assert_eq!(plan(&shell, &format!("{file} --broadcasts"))["packets"], 251);
}

#[test]
fn a_short_snap_length_changes_neither_the_packets_nor_the_plain_bytes() {
    require!(CAPTURES, EDITCAP);
    let shell = shell();
    shell.sh("editcap -s 96 in/zoom-media.pcap cut");
    let [whole, cut] = ["in/zoom-media.pcap", "cut"].map(|file| plan(&shell, file));
    assert_eq!((&cut["packets"], &cut["month"]["plain"]), (&json!(2514), &whole["month"]["plain"]));
    assert!(cut["compress"] == false && link_bytes(&cut) > link_bytes(&whole), "{cut}");
}

fn assert_replay_gives_the_plans_figures(folder: &str, options: &str) {
    let shell = shell();
    for file in files(&shell, folder) {
        let plan = plan(&shell, &format!("{file} {options}"));
        let arguments = plan["replay_args"].as_array().unwrap().iter();
        let arguments: String =
            arguments.map(|it| format!(" '{}'", it.as_str().unwrap())).collect();
        let replay = shell.run(&format!("replay {file} --json{arguments}")).json();
        for key in ["native_bytes", "uplink_bytes", "return_bytes", "frames", "delivered", "wait"] {
            assert!(!plan[key].is_null() && plan[key] == replay[key], "{file}: {key}");
        }
    }
}

#[test]
fn replay_args_reproduce_the_plan_of_each_capture_in_the_manifest() {
    require!(CAPTURES);
    assert_replay_gives_the_plans_figures("in", "");
}

#[test]
fn replay_args_reproduce_the_plan_of_each_telemetry_capture() {
    require!(CAPTURES);
    assert_replay_gives_the_plans_figures("in/telemetry", "");
}

#[test]
fn replay_args_reproduce_the_plan_of_each_saved_form_with_any_options() {
    require!(CAPTURES);
    for options in ["", "--carry datagrams --rate 64kbit --mtu 600 --loss 3% --broadcasts"] {
        assert_replay_gives_the_plans_figures("in/as-saved", options);
    }
}
