//! Reading an HTTP endpoint, and Prometheus's text format.

use std::fmt;
use std::io::{self, Read, Write};
use std::net::{SocketAddr, TcpStream};

use crate::{Host, PATIENCE};

pub struct Response {
    pub status: u16,
    pub body: String,
}

impl Host {
    /// An HTTP GET. Version 1.0 keeps the body free of chunks.
    pub fn get(&self, server: SocketAddr, path: &str) -> io::Result<Response> {
        let mut stream = self.enter(|| TcpStream::connect_timeout(&server, PATIENCE))?;
        stream.set_read_timeout(Some(PATIENCE))?;
        stream.write_all(format!("GET {path} HTTP/1.0\r\nHost: {server}\r\n\r\n").as_bytes())?;
        let mut text = String::new();
        stream.read_to_string(&mut text)?;
        let response = text.split_once("\r\n\r\n").and_then(|(head, body)| {
            Some(Response { status: head.split(' ').nth(1)?.parse().ok()?, body: body.to_owned() })
        });
        response.ok_or_else(|| io::Error::other(format!("not an HTTP response: {text:?}")))
    }
}

/// One scrape. A selector is written as in PromQL, with `=` alone and no commas in values:
/// `sheaf_packets_dropped_total{reason="kernel"}`.
pub struct Metrics(pub String);

impl Metrics {
    /// The value of each series that matches.
    pub fn values(&self, selector: &str) -> Vec<f64> {
        let (name, wanted) = split(selector);
        let value = |line: &str| {
            let (series, value) = line.rsplit_once(' ')?;
            let (found, labels) = split(series);
            let matches = found == name && wanted.iter().all(|label| labels.contains(label));
            matches.then(|| value.parse().expect("a sample's value is a number"))
        };
        self.0.lines().filter(|line| line.starts_with(name)).filter_map(value).collect()
    }

    /// The sum of the series that match. Panics if the daemon has no metric of that name, so that
    /// a misspelt one cannot pass for zero.
    #[track_caller]
    pub fn sum(&self, selector: &str) -> f64 {
        let (name, _) = split(selector);
        assert!(!self.values(name).is_empty(), "no metric is called {name}");
        self.values(selector).iter().sum()
    }
}

fn split(series: &str) -> (&str, Vec<&str>) {
    match series.split_once('{') {
        Some((name, labels)) => (name, labels.trim_end_matches('}').split(',').collect()),
        None => (series, Vec::new()),
    }
}

/// The series that are not zero, without histogram buckets.
impl fmt::Display for Metrics {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let dull = |l: &str| l.starts_with('#') || l.ends_with(" 0") || l.contains("_bucket{");
        self.0.lines().filter(|line| !dull(line)).try_for_each(|line| writeln!(f, "{line}"))
    }
}
