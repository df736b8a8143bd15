//! `sheaf status`, and the monitor behind it.

use std::process::Command;
use std::thread;
use std::time::Duration;

use serde_json::Value;
use sheaf_lab::{Host, Node, Signal, local_address, sheaf, wait_until};

use crate::site::{HOSTILE_NAME, Site, stdout};

fn status(node: &Node) -> Command {
    let mut command = sheaf();
    command.args(["status", "--admin", &node.admin.to_string()]);
    command
}

#[test]
fn status_shows_savings_and_measured_beside_predicted_with_names_as_text() {
    let site = Site::start(HOSTILE_NAME);
    let _traffic = site.traffic();
    site.wait_for_predictions();

    let text = stdout(&mut status(&site.pair.gateway));
    for row in ["Saved", "hub ", "observed", "renewal", "diffusion", "replay"] {
        assert!(text.lines().any(|line| line.trim_start().starts_with(row)), "{row}\n{text}");
    }
    assert!(text.contains(&HOSTILE_NAME.replace('\n', "\\n")), "{text}");

    let json = stdout(status(&site.pair.gateway).arg("--json"));
    let json: Value = serde_json::from_str(&json).unwrap();
    let lane = &json["peers"][0]["lanes"][0];
    assert_eq!(lane["class"], HOSTILE_NAME);
    assert!(lane["window"]["observed"]["packets_per_frame"].as_f64().unwrap() > 2.0);
    assert!(lane["window"]["predicted"][0]["error"]["wait_mean"].is_f64());
}

#[test]
fn a_loss_is_reported_as_plainly_as_a_saving() {
    let site = Site::start("telemetry");
    site.carry(b"alone");
    assert!(stdout(&mut status(&site.pair.gateway)).contains("more than without Sheaf"));
    assert!(site.pair.gateway.metric("sheaf_saved_bytes") < 0.0);
    assert!(site.pair.gateway.metric("sheaf_saved_joules") < 0.0);
}

#[test]
fn a_watch_outlives_a_restart_of_the_node() {
    let mut site = Site::start("telemetry");
    let watch = Host::local().spawn(status(&site.pair.gateway).args(["--watch", "--json"]));
    wait_until("a status is printed", || watch.log().ends_with("}\n"));
    site.pair.gateway.stop(Signal::SIGTERM);
    wait_until("the silence is noted", || watch.log().contains("no status from"));
    site.pair.gateway.start();
    wait_until("a status follows", || watch.log().ends_with("}\n"));
}

#[test]
fn an_address_without_a_node_gets_a_cause_and_a_remedy() {
    for (address, code, advice) in
        [(local_address().to_string(), 1, "sheaf run"), ("9742".to_owned(), 2, "a host and a port")]
    {
        let output = Host::local().output(sheaf().args(["status", "--admin", &address]));
        assert_eq!(output.status.code(), Some(code));
        assert!(String::from_utf8_lossy(&output.stderr).contains(advice));
    }
}

#[test]
fn the_monitor_sleeps_while_the_node_is_idle_and_wakes_with_traffic() {
    let site = Site::start("telemetry");
    let gateway = &site.pair.gateway;
    site.carry(b"one");
    gateway.wait_for("sheaf_lane_window_packets", 1.0);
    wait_until("the monitor sleeps through three windows", || {
        let before = gateway.process().thread_time("monitor");
        thread::sleep(Duration::from_millis(1500));
        !before.is_zero() && gateway.process().thread_time("monitor") == before
    });
    site.carry(b"two");
    gateway.wait_for("sheaf_lane_window_packets", 2.0);
}
