//! The public captures in `$SHEAF_CAPTURES`, for tests.

use std::path::PathBuf;

use serde::Deserialize;
use sheaf_lab::Need;

use super::Source;

/// A capture with what its manifest says of it.
#[derive(Deserialize)]
pub struct Sample {
    pub name: String,
    pub total_packets: u64,
    pub ip_packets: u64,
    pub udp_datagrams: u64,
    pub udp_payload_bytes: u64,
    pub udp_ip_total_length_bytes: u64,
    #[serde(skip)]
    pub path: PathBuf,
}

impl Sample {
    pub fn source(&self) -> Source {
        Source::open(std::slice::from_ref(&self.path)).unwrap()
    }
}

/// `None`, with a note, where the captures are not to be had outside CI.
fn directory() -> Option<PathBuf> {
    const VARIABLE: &str = "SHEAF_CAPTURES";
    let need = Need::Variable(VARIABLE, "a folder of captures with a manifest");
    sheaf_lab::available(&[need]).then(|| std::env::var_os(VARIABLE).unwrap().into())
}

/// The files in the folder `telemetry`, which the manifest does not list.
pub fn telemetry() -> Vec<PathBuf> {
    let Some(directory) = directory() else { return Vec::new() };
    let entries = directory.join("telemetry").read_dir().unwrap().map(|it| it.unwrap().path());
    let mut paths: Vec<_> = entries.filter(|it| it.extension() == Some("pcap".as_ref())).collect();
    assert!(!paths.is_empty());
    paths.sort();
    paths
}

/// Every capture in the manifest.
pub fn all() -> Vec<Sample> {
    let Some(directory) = directory() else { return Vec::new() };
    let manifest = std::fs::read(directory.join("manifest.json")).unwrap();
    let samples: Vec<Sample> = serde_json::from_slice(&manifest).unwrap();
    assert!(!samples.is_empty());
    samples.into_iter().map(|it| Sample { path: directory.join(&it.name), ..it }).collect()
}

/// The capture whose name starts with `prefix`.
pub fn named(prefix: &str) -> Option<Sample> {
    let all = all();
    (!all.is_empty()).then(|| all.into_iter().find(|it| it.name.starts_with(prefix)).unwrap())
}
