//! The metrics and the status that a release serves are still served under the same traffic.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;
use std::time::Duration;

use sheaf_lab::{Host, Node, PATIENCE, Process, Signal, holds_within, local_address};

use crate::builds::{Build, releases};
use crate::schema::Schema;
use crate::site::Site;

/// Payloads of 32 bytes go to `default`. Those of 200 overflow `overloaded`.
/// A window must hold over 2,048 packets to have a Hurst exponent.
const SETTINGS: &str = "model: { window: 2s }
classes:
  - name: overloaded
    match: { min_size: 200 }
    policy: { type: slot, interval: 20ms, size: 300 }
    buffer: 4KiB
  - name: default
    policy: { type: mtms, max_wait: 20ms, max_size: 1200 }
    compress: true
    repair: { data: 10, parity: 2 }";

/// A gateway and a hub of one build under traffic, and all that they have served so far.
struct Scraper<'a> {
    build: &'a Build,
    schema: Schema,
    _traffic: Process,
    site: Site,
}

impl<'a> Scraper<'a> {
    /// The traffic always comes from `release`, so that it is the same for every build.
    fn start(build: &'a Build, release: &Build) -> Self {
        // Some figures exist only for a peer with a rate.
        let site = Site::start(build, build, "rate: 10Mbit", SETTINGS);
        let flags = "generate poisson --rate 2000 --size 32:9,200:1 --flows 20 --for 120s --to";
        let mut generate = Command::new(&release.binary);
        let traffic =
            Host::local().spawn(generate.args(flags.split(' ')).arg(site.port.to_string()));

        // Others exist only after a rejected message or a failed reload.
        let hub = &site.pair.hub;
        Host::local().udp(local_address()).send_to(b"not a frame", &site.pair.listen).unwrap();
        hub.wait_for("sheaf_messages_rejected_total", 1.0);
        hub.configure("unknown_key: 1");
        hub.process().signal(Signal::SIGHUP);
        hub.wait_for("sheaf_reloads_total", 1.0);
        Self { build, schema: Schema::default(), _traffic: traffic, site }
    }

    /// Scrapes both nodes until `done` holds or `limit` has passed.
    fn scrape_until(&mut self, limit: Duration, done: impl Fn(&Schema) -> bool) {
        holds_within(limit, || {
            for node in [&self.site.pair.gateway, &self.site.pair.hub] {
                scrape(&mut self.schema, self.build, node, self.site.port);
            }
            done(&self.schema)
        });
    }
}

fn scrape(schema: &mut Schema, build: &Build, node: &Node, port: SocketAddr) {
    schema.add_metrics(&node.metrics().0);
    let command = build.stdout(&node.file(""), &format!("status --json --admin {}", node.admin));
    for (name, json) in [("/status.json ", node.get("/status.json").body), ("`status` ", command)] {
        // The port's address is part of a key, and differs from site to site.
        let json = json.replace(&port.to_string(), "ADDRESS");
        schema.add_json(name, &serde_json::from_str(&json).unwrap());
    }
    for route in ["/", "/healthz"] {
        schema.add(format!("{route} answers {}", node.get(route).status));
    }
}

/// The name and type of every metric in the tables of a release's manual.
fn documented_metrics(release: &Build) -> Schema {
    let mut schema = Schema::default();
    for row in fs::read_to_string(release.source.join("docs/metrics.md")).unwrap().lines() {
        if let ["", name, kind @ ("counter" | "gauge" | "histogram"), ..] =
            row.split('|').map(str::trim).collect::<Vec<_>>()[..]
        {
            schema.add(format!("{}: {kind}", name.trim_matches('`')));
        }
    }
    assert!(schema.has("sheaf_peer_up: gauge"), "the manual of {} was misread", release.name);
    schema
}

#[test]
fn every_metric_and_status_key_is_still_served() {
    for release in releases() {
        let present = Build::present();
        let [mut old, mut new] = [&release, &present].map(|build| Scraper::start(build, &release));

        // Predictions take some windows to appear, so the manual says when the schema is complete.
        let documented = documented_metrics(&release);
        old.scrape_until(2 * PATIENCE, |schema| documented.missing_from(schema).is_empty());
        let unseen = documented.missing_from(&old.schema);
        assert!(unseen.is_empty(), "the traffic did not make {} serve {unseen:?}", release.name);

        new.scrape_until(PATIENCE, |schema| old.schema.missing_from(schema).is_empty());
        old.schema.assert_kept(&release, &new.schema);
    }
}
