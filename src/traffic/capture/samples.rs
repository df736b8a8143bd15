//! The public captures in `$SHEAF_CAPTURES`, for tests.

use std::path::PathBuf;

use serde::Deserialize;
use sheaf_lab::Need;

use super::Reader;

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
    pub fn open(&self) -> Reader {
        Reader::open(&self.path).unwrap()
    }
}

/// Every capture; none, with a note, where they are not to be had outside CI.
pub fn all() -> Vec<Sample> {
    const VARIABLE: &str = "SHEAF_CAPTURES";
    if !sheaf_lab::available(&[Need::Variable(VARIABLE, "a folder of captures with a manifest")]) {
        return Vec::new();
    }
    let directory = PathBuf::from(std::env::var_os(VARIABLE).unwrap());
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
