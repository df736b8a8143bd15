//! `plan`.

use std::time::Duration;

use serde_json::Value;
use sheaf_lab::{Chain, Need};

use super::Shell;

#[test]
fn the_printed_yaml_passes_check_and_replays_as_promised() {
    let shell = Shell::new();
    shell.run("generate bursts --rate 300 --size 20-90 --flows 40 --write in.pcap").ok();
    let line = "plan in.pcap --delay-budget 200ms --rate 512kbit";
    let (text, plan) = (shell.run(line).ok().stdout, shell.run(&format!("{line} --json")).json());
    let yaml = plan["yaml"].as_str().unwrap();
    assert!(text.starts_with("Worthwhile") && text.ends_with(yaml), "{text}");

    shell.run("init .").ok();
    let gateway = String::from_utf8(shell.read("gateway.yaml")).unwrap();
    let (before_classes, _) = gateway.split_once("\nclasses:").unwrap();
    shell.write("gateway.yaml", format!("{before_classes}\n{yaml}"));
    shell.run("check --config gateway.yaml").ok();
    let command = text.lines().find_map(|line| line.split_once("sheaf replay FILE")).unwrap().1;
    let replay = shell.run(&format!("replay in.pcap {command} --json")).json();
    for key in ["native_bytes", "uplink_bytes", "return_bytes", "frames", "delivered", "wait"] {
        assert!(!plan[key].is_null() && plan[key] == replay[key], "{key}");
    }
}

#[test]
fn a_plan_chooses_best_for_telemetry_and_knows_what_short_tags_would_save() {
    let shell = Shell::new();
    shell.write("in.pcap", telemetry_pcap());
    let line = "plan in.pcap --delay-budget 200ms";
    let (text, plan) = (shell.run(line).ok().stdout, shell.run(&format!("{line} --json")).json());
    let chosen = text.lines().find(|row| row.ends_with("chosen, best")).expect(&text);
    assert_eq!(chosen.matches('%').count(), 4, "packets, and bytes with each codec: {chosen}");
    assert!(text.contains("    compress: best\n") && text.contains("`short_tags: true`"), "{text}");

    let replay = format!("replay in.pcap --json --compress=best --policy {}", plan["policy"]);
    let [full, short] = ["", " --short-tags"].map(|flag| {
        let report = shell.run(&format!("{replay}{flag}")).json();
        report["uplink_bytes"].as_f64().unwrap() + report["return_bytes"].as_f64().unwrap()
    });
    let saving = plan["short_tags_saving"].as_f64().unwrap();
    assert!((full - short - saving).abs() <= 0.01 * saving, "{full} - {short} against {saving}");
}

/// A raw-IP capture of a meter that reports twenty times a second.
fn telemetry_pcap() -> Vec<u8> {
    let mut file = [0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat();
    for n in 0..1000 {
        let reading = format!("meter 7, reading {n}, {} Wh", 5000 + 3 * n);
        let packet = etherparse::PacketBuilder::ipv4([10, 0, 1, 2], [10, 0, 3, 2], 64).udp(1, 2);
        let size = packet.size(reading.len()) as u32;
        file.extend([n / 20, n % 20 * 50_000, size, size].map(u32::to_le_bytes).concat());
        packet.write(&mut file, reading.as_bytes()).unwrap();
    }
    file
}

#[test]
fn a_loss_or_a_shortfall_is_the_first_thing_said() {
    let shell = Shell::new();
    shell.run("generate periodic --rate 1 --for 5min --write in.pcap").ok();
    let sparse = shell.run("plan in.pcap --delay-budget 20ms").ok();
    assert!(sparse.stdout.starts_with("Not worthwhile"), "{}", sparse.stdout);
    let slow = shell.run("plan in.pcap --delay-budget 20ms --rate 200bit");
    assert!(slow.code == 1 && slow.stdout.starts_with("Not possible"), "{}", slow.stdout);
    assert!(slow.stderr.contains("more than 200bit can carry; it needs --rate"), "{}", slow.stderr);
}

#[test]
fn a_plan_without_traffic_or_over_its_own_capture_is_refused() {
    let shell = Shell::new();
    shell.run("generate poisson --rate 0.001 --for 1ms --write none.pcap").ok();
    shell.run("plan none.pcap --delay-budget 1s").fails(1, "holds no packets");
    shell.run("plan none.pcap --delay-budget 1s --html ./none.pcap").fails(2, "would destroy");
    shell.run("plan none.pcap --delay-budget 1s --html no/page.html").fails(1, "cannot write");
    shell.run("plan --interface no-such0 --delay-budget 1s").fails(1, "choose from");
}

#[test]
fn the_page_stands_alone_and_keeps_a_file_name_as_text() {
    let shell = Shell::new();
    shell.run("generate poisson --rate 200 --write <b>.pcap").ok();
    shell.run("plan <b>.pcap --delay-budget 100ms --html page.html").ok();
    let page = String::from_utf8(shell.read("page.html")).unwrap();
    assert!(page.contains("&lt;b&gt;.pcap") && page.matches("<svg").count() == 5);
    assert!(
        page.contains(r#"<path class="observed""#) && page.contains(r#"<path class="renewal""#)
    );
    for unwanted in ["<b>.pcap", "<script", "src=", "href=", "url(", "NaN", "inf,"] {
        assert!(!page.contains(unwanted), "{unwanted}");
    }
}

#[test]
fn on_a_phone_the_chosen_row_shows_its_bytes_without_scrolling_sideways() {
    sheaf_lab::require!(Need::Tool("chromium", "chromium"));
    let shell = Shell::new();
    shell.write("in.pcap", telemetry_pcap());
    let page = shell.run("plan in.pcap --delay-budget 200ms --html -").ok().stdout;
    // A headless window cannot be this narrow, but a frame can.
    let measure = "const row = this.contentDocument.querySelector('tr.chosen'), \
        edge = row.closest('.scroll').getBoundingClientRect().right; \
        document.body.innerText = [...row.cells].filter(cell => cell.offsetWidth > 0 && \
        cell.getBoundingClientRect().right <= edge + 1).map(cell => cell.innerText).join('|')";
    let page = page.replace('&', "&amp;").replace('"', "&quot;");
    let frame = format!(r#"<iframe width=340 height=9000 onload="{measure}" srcdoc="{page}">"#);
    shell.write("phone.html", frame);
    shell.sh("chromium --headless --no-sandbox --disable-gpu --user-data-dir=profile \
         --host-resolver-rules='MAP * ~NOTFOUND' --dump-dom phone.html > shown");
    let shown = String::from_utf8(shell.read("shown")).unwrap();
    assert!(shown.contains("chosen, best|") && shown.matches('%').count() == 3, "{shown:.300}");
}

#[test]
fn listening_plans_from_copies_and_leaves_the_traffic_alone() {
    if !sheaf_lab::available(&[Need::Root]) {
        return;
    }
    let chain = Chain::build();
    let (device, server) = (chain.device.udp("10.0.1.2:0"), chain.server.udp("10.0.3.2:5683"));
    let line = "plan --interface lan0 --for 3s --delay-budget 100ms --json";
    let output = std::thread::scope(|scope| {
        let planner =
            scope.spawn(|| chain.gateway.output(sheaf_lab::sheaf().args(line.split(' '))));
        while !planner.is_finished() {
            device.send_to(&[7; 20], "10.0.3.2:5683").unwrap();
            assert_eq!(server.recv(&mut [0; 99]).unwrap(), 20);
            std::thread::sleep(Duration::from_millis(2));
        }
        planner.join().unwrap()
    });
    let plan: Value = serde_json::from_slice(&output.stdout).unwrap();
    let packets = plan["packets"].as_u64().unwrap();
    assert!(packets > 0 && plan["native_bytes"] == 48 * packets, "{plan}");
    assert!(plan["traffic"]["flows"] == 1 && plan["site"][0] == "10.0.1.0/24", "{plan}");
}
