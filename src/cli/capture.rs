//! What `plan` and `replay` share: the options for reading a capture, and the words for what was read.

use std::collections::BTreeMap;
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::output::{Failure, note};
use crate::monitor::text::{count, percent, plain};
use crate::traffic::capture::{self, Skip, Wrapper};
use crate::traffic::site::Networks;

/// The networks that a line of text names before it only counts the rest.
const NETWORKS_SHOWN: usize = 8;

#[derive(Clone, Copy, clap::Args)]
pub struct Keep {
    /// Carry the site's broadcast and multicast packets too, as a `udp` port that relays them would
    #[arg(long)]
    pub broadcasts: bool,
    /// Take GRE, VXLAN and Geneve packets as traffic, and not as a mirror port's wrappers
    #[arg(long)]
    pub keep_tunnels: bool,
}

impl From<capture::Error> for Failure {
    fn from(error: capture::Error) -> Self {
        Self::Failed(plain(&error.to_string()))
    }
}

pub fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}

/// Whether writing to `output` would destroy `input`, which may be `-` for standard input.
pub fn is_same_file(input: &Path, output: &Path) -> bool {
    let identity =
        |path: &Path| path.metadata().ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()));
    let input = if is_standard(input) { Path::new("/dev/stdin") } else { input };
    identity(input).is_some_and(|it| identity(output) == Some(it))
}

pub fn warn(warnings: &[String]) {
    for warning in warnings {
        note(format_args!("warning: {}", plain(warning)));
    }
}

/// Such as "3.0 % fewer", for a `ratio` of 0.97.
pub fn more_or_fewer(ratio: f64) -> String {
    format!("{} {}", percent((ratio - 1.0).abs()), if ratio >= 1.0 { "more" } else { "fewer" })
}

/// Such as "480 captured a second time, 2 not IP".
pub fn reasons(skipped: &BTreeMap<Skip, u64>) -> String {
    let reason =
        |(skip, &packets): (&Skip, _)| format!("{} {}", count(packets), skip.description());
    skipped.iter().map(reason).collect::<Vec<_>>().join(", ")
}

/// What to do about packets that were left out, if anything would bring them in.
pub fn remedy(skip: Skip) -> Option<&'static str> {
    Some(match skip {
        Skip::LinkType => "capture on one Ethernet or IP interface",
        Skip::Truncated => "capture whole packets, without `-s`",
        Skip::Malformed => "if offload left their lengths at 0, turn it off with `ethtool -K`",
        Skip::Encrypted => "decrypt the capture with `airdecap-ng`, or capture on the gateway",
        Skip::Broadcast => "give --broadcasts if a `udp` port is to relay the broadcasts",
        Skip::NotUdp => "give `--carry packets` to carry all of IP through a `tun` port",
        _ => return None,
    })
}

/// A sentence on the packets that came in a mirror port's wrapper, if any did.
pub fn unwrapped(wrappers: &BTreeMap<Wrapper, u64>) -> Option<String> {
    let each =
        wrappers.iter().map(|(it, &packets)| format!("{} from {}", count(packets), it.name()));
    let mut line = each.reduce(|line, next| format!("{line}, {next}"))?;
    line += ", taken as a mirror port's copies.";
    if wrappers.keys().any(|wrapper| wrapper.may_be_tunnel()) {
        line += " If that is a tunnel which crosses the link, give --keep-tunnels.";
    }
    Some(line)
}

pub fn networks(site: &Networks) -> String {
    let all = site.as_slice();
    let (shown, others) = all.split_at(all.len().min(NETWORKS_SHOWN));
    let mut text = shown.iter().map(ToString::to_string).collect::<Vec<_>>().join(", ");
    text.extend((!others.is_empty()).then(|| format!(" and {} more", count(others.len() as u64))));
    text
}
