//! `replay`.

use serde_json::json;

use crate::Shell;

const PACKETS: u32 = 1000;

/// A shell with `in.pcap`: a datagram of 32 bytes every 10 ms from the year 2020, and an ARP frame.
fn shell() -> Shell {
    let words =
        |words: &[u32]| words.iter().flat_map(|word| word.to_le_bytes()).collect::<Vec<_>>();
    let mut file = words(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 1]);
    file.extend(words(&[1_600_000_000, 0, 14, 14, 0, 0, 0]).into_iter().chain([8, 6]));
    for number in 0..PACKETS {
        let headers = etherparse::PacketBuilder::ethernet2([2; 6], [4; 6]);
        let headers = headers.ipv4([10, 0, 1, 2], [10, 0, 3, 2], 64).udp(4000, 5683);
        file.extend(words(&[1_600_000_000 + number / 100, number % 100 * 10_000, 74, 74]));
        headers.write(&mut file, format!("temperature {number:20}").as_bytes()).unwrap();
    }
    let shell = Shell::new();
    shell.write("in.pcap", file);
    shell
}

#[test]
fn json_has_the_books_the_waits_and_the_predictions() {
    let report = shell().run("replay in.pcap --max-wait 95ms --json").json();
    let expected = json!({
        "packets_read": 1001, "carried": 1000, "skipped": { "not_ip": 1 }, "delivered": 1000,
        "damaged": 0, "payload_bytes": 32_000, "frames": 100, "native_bytes": 60_000,
    });
    for (key, value) in expected.as_object().unwrap() {
        assert_eq!(&report[key], value, "{key}");
    }
    let figure = |path| report.pointer(path).and_then(|it| it.as_f64()).expect(path);
    assert!((32_000.0 + 100.0 * 52.0..45_000.0).contains(&figure("/uplink_bytes")));
    assert!((1.0..1200.0).contains(&figure("/return_bytes")));
    assert_eq!(["/wait/mean", "/wait/p99", "/wait/max"].map(figure), [0.05, 0.095, 0.095]);
    assert!((0.045..=0.055).contains(&figure("/wait/p50")));
    assert!((figure("/predicted/renewal/packets_per_frame") - 10.0).abs() < 0.3);
}

#[test]
fn the_report_says_a_loss_as_plainly_as_a_saving() {
    let shell = shell();
    let says = |options: &str| shell.run(&format!("replay in.pcap {options}")).ok().stdout;
    let saving = says("--max-wait 1s");
    assert!(saving.starts_with("Sheaf would save") && saving.contains("renewal"), "{saving}");
    assert!(says("--policy bypass").starts_with("Sheaf would cost"));

    shell.write("slow.yaml", "classes: [{ name: default, buffer: 2KiB }]");
    assert!(says("--config slow.yaml --rate 8kbit").starts_with("Sheaf would drop"));
}

#[test]
fn a_bottleneck_delays_and_drops_what_the_gateway_does_not_pace() {
    let shell = shell();
    let run = |options: &str| shell.run(&format!("replay in.pcap {options}"));
    let report = |options: &str| run(&format!("--json --bottleneck 16kbit {options}")).json();
    let unpaced = report("--rate off --queue 2s");
    let figure = |path| unpaced.pointer(path).and_then(|it| it.as_f64()).expect(path);
    assert!(figure("/bottleneck/messages_dropped") > 50.0, "{unpaced}");
    assert_eq!(figure("/bottleneck/packets_in_dropped_frames"), figure("/missing"));
    assert_eq!(figure("/messages_lost"), 0.0);
    assert!((1.9..=2.0).contains(&figure("/bottleneck/delay/max")), "{unpaced}");
    assert_eq!(unpaced, report("--rate off --queue 4kB"));
    let found = report("--queue 2s");
    assert!(found["missing"].as_f64().unwrap() < figure("/missing") * 0.7, "{found}");
    assert_eq!(report("--queue 64KiB")["delivered"], PACKETS);
    assert_eq!(report("--rate 15kbit")["delivered"], PACKETS);

    let text = run("--bottleneck 16kbit --queue 4000").ok().stdout;
    assert!(text.starts_with("The link's queue would overflow"), "{text}");
    assert!(text.contains("4,000 bytes at 16kbit dropped") && text.contains("In queue"), "{text}");
    assert!(run("--json").json().get("bottleneck").is_none());
}

#[test]
fn what_the_link_loses_on_the_way_to_the_site_is_reported_too() {
    let shell = shell();
    let says =
        |options| shell.run(&format!("replay in.pcap --site 10.0.3.2 {options}")).ok().stdout;
    let text = says("--rate off --bottleneck 16kbit");
    assert!(text.starts_with("The link's queue would overflow"), "{text}");
    let text = says("--loss 10%");
    assert!(text.contains("from the hub; 0 frames were repaired"), "{text}");
}

#[test]
fn a_configuration_gives_what_the_same_flags_give() {
    let shell = shell();
    shell.write(
        "gateway.yaml",
        "key_file: absent.key\n\
         peers: [{ name: hub, public_key: hSDwCYkwp1R0i33ctD73Wg2/Og0mOBr066SpjqqbTmo=, mtu: 600 }]\n\
         classes: [{ name: default, policy: { type: mt, max_wait: 1s }, compress: true,\n\
         \x20 repair: { data: 4, parity: 1 } }]",
    );
    let report = |options: &str| shell.run(&format!("replay in.pcap --json {options}")).json();
    let configured = report("--config gateway.yaml");
    assert_eq!(configured, report("--max-wait 1s --mtu 600 --compress --repair 4+1"));
    assert_eq!(
        configured,
        report("--policy 'type: mt, max_wait: 1s' --mtu 600 --compress --repair 4+1")
    );
    for without in ["--compress --repair 4+1", "--mtu 600 --repair 4+1", "--mtu 600 --compress"] {
        let other = report(&format!("--max-wait 1s {without}"));
        assert_ne!(configured["uplink_bytes"], other["uplink_bytes"], "{without}");
    }
}

#[test]
fn what_is_written_to_a_pipe_replays_from_one_and_keeps_its_date() {
    let shell = shell();
    for carry in ["packets", "datagrams"] {
        let written =
            shell.run(&format!("replay in.pcap --carry {carry} --loss 10% --write -")).ok();
        assert!(written.stderr.contains("missing"), "{}", written.stderr);
        assert_eq!(written.bytes[24..28], 1_600_000_000u32.to_ne_bytes());

        let lossy = shell.run(&format!("replay in.pcap --carry {carry} --loss 10% --json")).json();
        let again = shell.pipe("replay - --json", &written.bytes).json();
        assert_eq!(again["delivered"], lossy["delivered"]);
        assert!((700..1000).contains(&lossy["delivered"].as_u64().unwrap()));
    }
}

#[test]
fn a_cut_off_or_packetless_capture_says_so() {
    let shell = shell();
    let file = shell.read("in.pcap");
    let cut = shell.pipe("replay - --json", &file[..file.len() - 1]);
    assert!(cut.stderr.starts_with("warning: standard input is cut off"), "{}", cut.stderr);
    assert_eq!(cut.json()["delivered"], PACKETS - 1);

    assert!(shell.pipe("replay -", &file[..24]).ok().stdout.contains("nothing to carry"));
    assert_eq!(shell.pipe("replay - --json", &file[..24]).json()["wait"]["mean"], 0.0);
}

#[test]
fn bad_arguments_exit_with_2_and_bad_files_with_1() {
    let shell = shell();
    let before = shell.read("in.pcap");
    shell.write("a.yaml", "workers: 1");
    for (line, code, words) in [
        ("in.pcap --max-wait 50", 2, "add a unit"),
        ("in.pcap --loss 2", 2, "from 0 to 1"),
        ("in.pcap --mtu 20", 2, "from 256 to 9216"),
        ("in.pcap --queue 2s", 2, "--bottleneck <RATE>"),
        ("in.pcap --bottleneck 8kbit --queue big", 2, "or a time"),
        ("in.pcap --bottleneck 8kbit --queue 1279", 2, "at least 1280 or 1280ms"),
        ("in.pcap --bottleneck 8kbit --queue 2s --mtu 9000", 2, "at least 9000 or 9s"),
        ("in.pcap --repair 10+0", 2, "from 1 to 16"),
        ("in.pcap --policy 'type: mt'", 2, "needs `max_wait`"),
        ("in.pcap --policy 'type: slot, interval: 1s, size: 1400'", 2, "lower `size` to 1228"),
        ("in.pcap --config a.yaml --max-wait 1s", 2, "cannot be used with"),
        ("in.pcap --config a.yaml --peer hub", 2, "has no peer"),
        ("in.pcap --write ./in.pcap", 2, "would destroy"),
        ("in.pcap --write - --json", 2, "give --write a file"),
        ("- --config -", 2, "cannot share standard input"),
        ("absent.pcap --write in.pcap", 1, "cannot read absent.pcap"),
        ("a.yaml", 1, "not a pcap or pcapng"),
        ("-", 1, "is empty"),
        ("in.pcap --write /dev/full", 1, "No space left"),
    ] {
        shell.run(&format!("replay {line}")).fails(code, words);
    }
    assert_eq!(shell.read("in.pcap"), before);
}
