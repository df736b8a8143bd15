//! The recipes of the manual, as they are written there, with real clients and servers.

use std::fs;
use std::process::Command;

use sheaf_lab::{Chain, Need, wait_until};

use crate::resolvers::DNSMASQ;
use crate::site::{Site, TUN, require_site};
use crate::traffic::noise;

/// A site with the two files of the recipe under `title`, not yet started.
pub fn from_recipe(title: &str) -> Site {
    let site = Site::build(TUN);
    let (_, recipe) =
        include_str!("../../docs/recipes.md").split_once(&format!("\n## {title}\n")).unwrap();
    let files = recipe.split("```yaml\n").skip(1).map(|block| block.split_once("```").unwrap().0);
    for (node, yaml) in [&site.pair.gateway, &site.pair.hub].into_iter().zip(files) {
        let lines: Vec<&str> = yaml.lines().filter(|line| !line.starts_with("key_file:")).collect();
        node.configure(
            &(lines.join("\n"))
                .replace("HUB_PUBLIC_KEY", &site.pair.hub.keys.public)
                .replace("GATEWAY_PUBLIC_KEY", &site.pair.gateway.keys.public)
                .replace("hub.example.net:7420", Chain::HUB),
        );
    }
    site
}

#[test]
fn tftp_fetches_a_file_although_the_server_answers_from_a_new_port() {
    require_site!(DNSMASQ, Need::Tool("curl", "curl"));
    let mut site = from_recipe("TFTP");
    site.pair.start();
    let (folder, firmware) = (tempfile::tempdir().unwrap(), noise(1, 20_000));
    fs::write(folder.path().join("firmware"), &firmware).unwrap();
    let mut dnsmasq = Command::new("dnsmasq");
    dnsmasq.args("-d -C /dev/null -p 0 --enable-tftp --tftp-root".split(' ')).arg(folder.path());
    let server = site.chain.server.spawn(&mut dnsmasq);
    wait_until("the server runs", || server.log().contains("TFTP root"));

    let curl = "--noproxy * -sS -m 60 tftp://10.0.3.2/firmware";
    let fetched = site.chain.device.output(Command::new("curl").args(curl.split(' ')));
    assert!(fetched.stdout == firmware, "{}", fetched.stderr.escape_ascii());
    for node in [&site.pair.gateway, &site.pair.hub] {
        assert_eq!(node.metric("sheaf_packets_dropped_total"), 0.0);
    }
}

#[test]
fn ntp_never_waits_in_either_direction() {
    require_site!(Need::Tool("chronyd", "chrony"));
    let mut site = from_recipe("NTP");
    site.pair.start();
    let folder = tempfile::tempdir().unwrap();
    // With `-x` and `-Q`, neither touches the clock.
    let chronyd = |name: &str, flags: &str, directives: &[&str]| {
        let mut command = Command::new("chronyd");
        let pid_file = format!("pidfile {}", folder.path().join(name).display());
        command
            .args(flags.split(' '))
            .args(["cmdport 0", "bindcmdaddress /", &pid_file])
            .args(directives);
        command
    };
    let _server = site.chain.server.spawn(&mut chronyd(
        "server",
        "-d -x -u root",
        &["local stratum 1", "allow all"],
    ));
    wait_until("the server listens", || site.chain.server.listens_on(123));
    let source = ["server 10.0.1.1 iburst maxsamples 1"];
    let said = site.chain.device.output(&mut chronyd("client", "-Q -t 20 -u root", &source)).stderr;
    assert!(
        String::from_utf8_lossy(&said).contains("System clock wrong by"),
        "{}",
        said.escape_ascii()
    );

    for node in [&site.pair.gateway, &site.pair.hub] {
        let bypassed = node.metric(r#"sheaf_frames_sent_total{class="ntp",trigger="bypass"}"#);
        assert!(bypassed > 0.0 && bypassed == node.metric("sheaf_packets_sent_total"));
    }
}
