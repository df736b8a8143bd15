//! `sheaf replay`.

mod queue;
mod text;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;
use std::{fs, io};

use super::output::{Failure, Outcome, note, print, print_json};
use super::progress::Progress;
use crate::aggregate::{Class, Compress, Policy, Slot, Thresholds};
use crate::config::{self, Config, units};
use crate::engine::{Mtu, PeerSettings, Rate};
use crate::offline::replay::{Replay, Report};
use crate::offline::{Carry, Setup};
use crate::traffic::capture::{Reader, Writer};
use queue::QueueSize;

#[derive(clap::Args)]
#[command(after_help = "Every packet of the file enters at the gateway. Nothing is sent anywhere.")]
pub struct Args {
    /// A pcap or pcapng file, plain or gzipped, or `-` for standard input
    file: PathBuf,
    /// What crosses the link
    #[arg(long, value_enum, default_value_t)]
    carry: Carry,
    /// Write the restored packets as a raw-IP pcap; with `-`, the report goes to standard error
    #[arg(long, value_name = "FILE")]
    write: Option<PathBuf>,
    /// Print one JSON object, in seconds and bytes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    gateway: Gateway,
    #[command(flatten)]
    link: Link,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The gateway")]
struct Gateway {
    /// Take the classes and limits, and the settings of a peer's link, from a configuration
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["max_wait", "max_size", "policy"])]
    config: Option<PathBuf>,
    /// That peer [default: the first]
    #[arg(long, value_name = "NAME", requires = "config")]
    peer: Option<String>,
    /// Close a frame this long after its first packet [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    max_wait: Option<Duration>,
    /// Close a frame at this many record bytes [default: what the MTU holds]
    #[arg(long, value_name = "BYTES", value_parser = units::frame_size)]
    max_size: Option<usize>,
    /// Any policy, as in a configuration: '{ type: adaptive, delay_budget: 1s }'
    #[arg(long, value_name = "YAML", conflicts_with_all = ["max_wait", "max_size"])]
    policy: Option<String>,
    /// Compress every class: `--compress=best`, or `--compress=fast`, which plain `--compress` means
    #[arg(long, value_name = "CODEC", num_args = 0..=1, require_equals = true)]
    #[arg(default_missing_value = "fast", value_parser = config::parse_compress)]
    compress: Option<Compress>,
    /// Use 8-byte tags, as when both ends set `short_tags`
    #[arg(long)]
    short_tags: bool,
    /// Add parity to every class: 10+2, or '{ data: 10, parity: 2 }'
    #[arg(long, value_name = "DATA+PARITY")]
    repair: Option<String>,
    /// Make every class reliable, so that lost packets are sent again
    #[arg(long)]
    reliable: bool,
}

#[derive(clap::Args)]
#[command(next_help_heading = "The link")]
struct Link {
    /// The largest outer packet, or `auto` [default: 1280]
    #[arg(long, value_name = "BYTES", value_parser = config::parse_mtu)]
    mtu: Option<Mtu>,
    /// Pace frames to this rate, such as 64kbit, or `auto` or `off` [default: auto]
    #[arg(long, value_parser = config::parse_rate)]
    rate: Option<Rate>,
    /// Limit the link to this rate each way, without telling the nodes
    #[arg(long, value_name = "RATE", value_parser = units::rate)]
    bottleneck: Option<u64>,
    /// The queue before the bottleneck, in bytes (64KiB) or in time at its rate (2s)
    /// [default: 1s, and at least four full frames]
    #[arg(long, value_name = "SIZE", requires = "bottleneck", value_parser = QueueSize::parse)]
    queue: Option<QueueSize>,
    /// The delay one way
    #[arg(long, value_name = "TIME", default_value = "0s")]
    #[arg(value_parser = units::duration(Duration::ZERO..=Duration::from_secs(10)))]
    latency: Duration,
    /// The chance of losing each message, either way: 0.02 or 2%
    #[arg(long, value_name = "P", default_value = "0", value_parser = units::probability(0.0..=1.0))]
    loss: f64,
    /// Decides which messages are lost
    #[arg(long, value_name = "N", default_value_t = 1)]
    seed: u64,
}

pub fn run(args: Args) -> Outcome {
    args.check_streams()?;
    let setup = args.setup()?;
    let mut reader = Reader::open(&args.file).map_err(Failure::failed)?;
    let report = play(&mut reader, &setup, args.write.as_deref())?;
    if let Some(warning) = reader.warning() {
        note(format_args!("warning: {warning}"));
    }
    if args.json {
        print_json(&report)?;
    } else if args.write.as_deref().is_some_and(is_standard) {
        note(text::render(&report));
    } else {
        print(text::render(&report))?;
    }
    match report.damaged {
        0 => Ok(()),
        damaged => Err(Failure::Failed(format!(
            "{damaged} packets came out damaged; this is a fault in Sheaf, so please report it"
        ))),
    }
}

fn play(reader: &mut Reader, setup: &Setup, output: Option<&Path>) -> Outcome<Report> {
    let unwritable = |error: io::Error| match (error.kind(), output.unwrap_or(Path::new(""))) {
        (io::ErrorKind::BrokenPipe, _) => Failure::OutputClosed,
        (_, path) => Failure::Failed(format!("cannot write {}: {error}", path.display())),
    };
    let mut replay =
        Replay::new(setup, output.map(Writer::create).transpose().map_err(unwritable)?);
    let progress = Progress::new("Replaying", reader.size());
    let mut packets = 0u64;
    while let Some(captured) = reader.read().map_err(Failure::failed)? {
        replay.push(captured).map_err(unwritable)?;
        packets += 1;
        if packets.is_multiple_of(1024) {
            progress.set(reader.position());
        }
    }
    replay.finish().map_err(unwritable)
}

impl Args {
    fn check_streams(&self) -> Outcome {
        let identity = |path: &Path| {
            let path = if is_standard(path) { Path::new("/dev/stdin") } else { path };
            fs::metadata(path).ok().filter(|it| it.is_file()).map(|it| (it.dev(), it.ino()))
        };
        let mut inputs = [Some(&self.file), self.gateway.config.as_ref()].into_iter().flatten();
        let fault = match self.write.as_deref() {
            _ if inputs.clone().filter(|path| is_standard(path)).count() > 1 => {
                "the capture and --config cannot both come from standard input; name a file"
            }
            Some(output) if is_standard(output) && self.json => {
                "--json and `--write -` cannot share standard output; give --write a file"
            }
            Some(output)
                if !is_standard(output)
                    && identity(output)
                        .is_some_and(|it| inputs.any(|path| identity(path) == Some(it))) =>
            {
                "--write would destroy an input; give it another file"
            }
            _ => return Ok(()),
        };
        Err(Failure::usage(fault))
    }

    fn setup(&self) -> Outcome<Setup> {
        let (Gateway { compress, repair, .. }, link) = (&self.gateway, &self.link);
        let base = self.gateway.setup(self.carry)?;
        let mut setup = Setup {
            mtu: link.mtu.unwrap_or(base.mtu),
            rate: link.rate.unwrap_or(base.rate),
            short_tags: self.gateway.short_tags || base.short_tags,
            latency: link.latency,
            loss: link.loss,
            seed: link.seed,
            ..base
        };
        if let Some(rate) = link.bottleneck {
            setup.bottleneck = Some(queue::bottleneck(rate, link.queue, setup.mtu)?);
        }
        let repair =
            repair.as_deref().map(config::parse_repair).transpose().map_err(Failure::usage)?;
        for class in &mut setup.classes {
            // Padding fills a frame whatever compression saves.
            let pads = matches!(class.policy, Policy::Slot(Slot { pad: true, .. }));
            class.compress = compress.filter(|_| !pads).unwrap_or(class.compress);
            class.repair = repair.or(class.repair);
            class.reliable |= self.gateway.reliable;
            config::check_slot_size(&class.policy, setup.mtu, setup.ipv6)
                .map_err(|(cause, remedy)| Failure::Usage(format!("{cause}; {remedy}")))?;
        }
        Ok(setup)
    }
}

impl Gateway {
    fn setup(&self, carry: Carry) -> Outcome<Setup> {
        let plain = Setup::new(Class { policy: self.policy()?, ..Class::default() }, carry);
        let Some(path) = &self.config else { return Ok(plain) };
        let Config { settings, .. } = config::load_without_key(path).map_err(Failure::usage)?;
        let setup = Setup { classes: settings.classes, limits: settings.limits, ..plain };
        let is_chosen = |peer: &&PeerSettings| self.peer.as_ref().is_none_or(|it| *it == peer.name);
        match (settings.peers.iter().find(is_chosen), &self.peer) {
            (Some(&PeerSettings { mtu, rate, keepalive, short_tags, ref endpoints, .. }), _) => {
                let ipv6 = endpoints.first().is_some_and(|address| address.is_ipv6());
                Ok(Setup { mtu, rate, keepalive, short_tags, ipv6, ..setup })
            }
            (None, None) => Ok(setup),
            (None, Some(name)) => Err(Failure::Usage(format!(
                "{} has no peer {name:?}; give --peer the `name` of one of its `peers`",
                path.display()
            ))),
        }
    }

    fn policy(&self) -> Outcome<Policy> {
        match &self.policy {
            Some(yaml) => config::parse_policy(yaml).map_err(Failure::usage),
            None => Ok(Policy::Threshold(Thresholds {
                max_wait: self.max_wait.or(Class::default().policy.max_wait()),
                max_size: self.max_size,
                max_packets: None,
            })),
        }
    }
}

fn is_standard(path: &Path) -> bool {
    path == Path::new("-")
}
