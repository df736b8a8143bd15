//! The metrics, alerts and dashboard, before a real Prometheus.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::process::Command;

use serde_json::Value;
use sheaf_lab::{Host, Need, PATIENCE, Pair, Process, holds_within, local_address, require, sheaf};
use tempfile::TempDir;

use crate::site::{HOSTILE_NAME, Site, shipped, stdout};

const PROMETHEUS: Need = Need::Tool("prometheus", "prometheus");
const PROMTOOL: Need = Need::Tool("promtool", "prometheus");

struct Prometheus {
    address: SocketAddr,
    _process: Process,
    _folder: TempDir,
}

impl Prometheus {
    /// With the shipped configuration, but for its targets and its pace.
    fn scraping(targets: &[SocketAddr]) -> Self {
        let (address, folder) = (local_address(), TempDir::new().unwrap());
        let config = fs::read_to_string(shipped("prometheus/prometheus.yml")).unwrap();
        let targets: Vec<_> = targets.iter().map(|target| format!("\"{target}\"")).collect();
        let config = config.replace("\"127.0.0.1:9742\"", &targets.join(", ")).replace("15s", "1s");
        fs::write(folder.path().join("prometheus.yml"), config).unwrap();
        fs::copy(shipped("prometheus/alerts.yml"), folder.path().join("alerts.yml")).unwrap();
        let mut command = Command::new("prometheus");
        command.current_dir(&folder).arg(format!("--web.listen-address={address}"));
        command.args(["--config.file=prometheus.yml", "--storage.tsdb.path=data"]);
        Self { address, _process: Host::local().spawn(&mut command), _folder: folder }
    }

    /// The series with a finite value; none while Prometheus is starting.
    fn query(&self, query: &str) -> Vec<(Value, f64)> {
        let encoded: String = query.bytes().map(|byte| format!("%{byte:02X}")).collect();
        let answer = Host::local().get(self.address, &format!("/api/v1/query?query={encoded}"));
        let Some(answer) = answer.ok().filter(|answer| answer.status != 503) else { return vec![] };
        assert_eq!(answer.status, 200, "{query}: {}", answer.body);
        let answer: Value = serde_json::from_str(&answer.body).unwrap();
        let series = answer["data"]["result"].as_array().unwrap().iter().map(|series| {
            (series["metric"].clone(), series["value"][1].as_str().unwrap().parse().unwrap())
        });
        series.filter(|(_, value): &(_, f64)| value.is_finite()).collect()
    }

    #[track_caller]
    fn wait_for(&self, query: &str) -> Vec<(Value, f64)> {
        let mut series = Vec::new();
        let found = holds_within(2 * PATIENCE, || {
            series = self.query(query);
            !series.is_empty()
        });
        assert!(found, "no data for {query}");
        series
    }
}

#[test]
fn prometheus_finds_observed_and_predicted_values_of_poisson_traffic() {
    require!(PROMETHEUS, PROMTOOL);
    let site = Site::start(HOSTILE_NAME);
    let _traffic = site.traffic();
    let prometheus = Prometheus::scraping(&[site.pair.gateway.admin]);
    for source in ["observed", "renewal", "diffusion", "replay"] {
        // 1,200 bytes hold 35 records of 34, and 20 ms bring 40 on average.
        let query = format!("25 < sheaf_lane_packets_per_frame{{source='{source}'}} < 36");
        assert_eq!(prometheus.wait_for(&query)[0].0["class"], HOSTILE_NAME);
    }
    prometheus
        .wait_for("sheaf_model_error_ratio{model='renewal', quantity='packets_per_frame'} < 0.05");

    for node in [&site.pair.gateway, &site.pair.hub] {
        fs::write(node.file("scrape"), node.metrics().0).unwrap();
        let scrape = File::open(node.file("scrape")).unwrap();
        stdout(Command::new("promtool").args(["check", "metrics"]).stdin(scrape));
    }
}

#[test]
fn every_dashboard_query_returns_data_from_the_demo() {
    require!(PROMETHEUS);
    let admin = local_address();
    let _demo =
        Host::local().spawn(sheaf().args(["demo", "--for", "120s", "--admin", &admin.to_string()]));
    // The demo has no spool, so a gateway without a hub supplies one.
    let (mut pair, port) = (Pair::local(), local_address());
    let yaml = format!(
        "ports: [{{ type: udp, listen: '{port}', to: 127.0.0.1:9 }}]\n\
         state_dir: state\nclasses: [{{ name: all, spool: 1MiB }}]"
    );
    pair.configure_gateway("rate: 64kbit", &yaml);
    pair.gateway.start();
    Host::local().udp(local_address()).send_to(b"reading", port).unwrap();
    let prometheus = Prometheus::scraping(&[admin, pair.gateway.admin]);

    let dashboard = fs::read(shipped("grafana/sheaf.json")).unwrap();
    let dashboard: Value = serde_json::from_slice(&dashboard).unwrap();
    let panels =
        dashboard["panels"].as_array().unwrap().iter().filter(|panel| panel["type"] != "row");
    let expand = |query: &str| {
        let query = query.replace("$__rate_interval", "1m").replace("$__range", "1h");
        ["$instance", "$peer", "$class"].iter().fold(query, |query, name| query.replace(name, ".*"))
    };
    for target in panels.flat_map(|panel| panel["targets"].as_array().unwrap()) {
        prometheus.wait_for(&expand(target["expr"].as_str().unwrap()));
    }
    for variable in &dashboard["templating"]["list"].as_array().unwrap()[1..] {
        let query = variable["query"].as_str().unwrap().strip_prefix("label_values(").unwrap();
        let (selector, label) = query.trim_end_matches(')').rsplit_once(", ").unwrap();
        assert!(prometheus.wait_for(&expand(selector))[0].0[label].is_string(), "{query}");
    }
}

#[test]
fn each_alert_fires_when_it_should() {
    require!(PROMTOOL);
    stdout(
        Command::new("promtool").args(["test", "rules"]).arg(shipped("prometheus/alerts.test.yml")),
    );
}

#[test]
fn alerts_use_only_documented_metrics_and_each_has_a_remedy() {
    let rules = fs::read_to_string(shipped("prometheus/alerts.yml")).unwrap();
    let manual =
        [include_str!("../../docs/metrics.md"), include_str!("../../docs/troubleshooting.md")]
            .concat();
    let words = rules.split(|c: char| !c.is_alphanumeric() && c != '_');
    for name in words.filter(|word| word.starts_with("sheaf_") || word.starts_with("Sheaf")) {
        assert!(manual.contains(&format!("| `{name}` |")), "{name}");
    }
}
