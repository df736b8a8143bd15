//! `sheaf replay`.

mod queue;
mod text;

use std::io;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::capture::{self, Keep, is_same_file, is_standard};
use super::output::{Failure, Outcome, note, print, print_json};
use super::progress::Progress;
use crate::aggregate::{Class, Compress, Policy, Slot, Thresholds};
use crate::config::{self, Config, units};
use crate::engine::{Mtu, PeerSettings, Rate};
use crate::offline::replay::{Replay, Report};
use crate::offline::{Carry, Setup};
use crate::traffic::capture::{Options, Reader, Source, Writer};
use crate::traffic::site::{self, Basis, Selection, Site, SiteOption};
use queue::QueueSize;

#[derive(clap::Args)]
#[command(
    after_help = "Without --site, every packet enters at the gateway. Nothing is sent anywhere."
)]
pub struct Args {
    /// The files of one capture, pcap or pcapng and plain or compressed, or `-` for standard input
    #[arg(required = true, value_name = "FILE")]
    files: Vec<PathBuf>,
    /// The networks behind the gateway, `auto` or `none`. Packets to them enter at the hub, and
    /// those that would not cross the link are left out
    #[arg(long, value_name = "NETWORKS")]
    site: Option<SiteOption>,
    #[command(flatten)]
    keep: Keep,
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
#[command(next_help_heading = "The gateway, and with --site the hub")]
struct Gateway {
    /// Take the classes and limits, and the settings of a peer's link, from a configuration
    #[arg(short, long, value_name = "FILE", conflicts_with_all = ["max_wait", "max_size", "policy"])]
    config: Option<PathBuf>,
    /// That peer [default: the first]
    #[arg(long, value_name = "NAME", requires = "config")]
    peer: Option<String>,
    /// Take the hub's classes from its own configuration [default: the gateway's classes]
    #[arg(long, value_name = "FILE", requires = "site")]
    hub_config: Option<PathBuf>,
    /// Close a frame this long after its first packet [default: 50ms]
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    max_wait: Option<Duration>,
    /// Close a frame at this many record bytes [default: what the MTU holds]
    #[arg(long, value_name = "BYTES", value_parser = units::frame_size)]
    max_size: Option<usize>,
    /// Any policy, as in a configuration: '{ type: adaptive, delay_budget: 1s }'
    #[arg(long, value_name = "YAML", conflicts_with_all = ["max_wait", "max_size"])]
    policy: Option<String>,
    /// The most that may wait in each class
    #[arg(long, value_name = "BYTES", value_parser = units::buffer)]
    buffer: Option<usize>,
    /// Let the gateway ping the hub after this much silence
    #[arg(long, value_name = "TIME", value_parser = units::keepalive)]
    keepalive: Option<Duration>,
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
    let mut setup = args.setup()?;
    let source = match args.site {
        Some(SiteOption::Auto) => Source::open(&args.files)?,
        _ => Source::open_once(&args.files)?,
    };
    let (options, selection) = args.select(&source)?;
    if selection.as_ref().is_none_or(|it| it.site.is_empty()) {
        setup.hub_classes = None;
    }
    let reader = Reader::new(&source, options)?;
    let progress = match source.size() {
        Some(_) => Progress::of_share("Replaying"),
        None => Progress::new("Replaying", None),
    };
    let report = play(reader, &setup, selection, args.write.as_deref(), progress)?;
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

fn play(
    mut reader: Reader,
    setup: &Setup,
    selection: Option<Selection>,
    output: Option<&Path>,
    progress: Progress,
) -> Outcome<Report> {
    let unwritable = |error: io::Error| match (error.kind(), output.unwrap_or(Path::new(""))) {
        (io::ErrorKind::BrokenPipe, _) => Failure::OutputClosed,
        (_, path) => Failure::Failed(format!("cannot write {}: {error}", path.display())),
    };
    let output = output.map(Writer::create).transpose().map_err(unwritable)?;
    let mut replay = Replay::new(setup, selection, output);
    reader.for_each(&|done| progress.set_share(done), |it| replay.push(it).map_err(unwritable))?;
    drop(progress);
    let remarks = reader.finish();
    capture::warn(&remarks.warnings);
    Ok(Report { unwrapped: remarks.unwrapped, ..replay.finish().map_err(unwritable)? })
}

impl Args {
    /// How to read the capture, and which of its packets to take. A first reading finds the site and
    /// tells tunnels from mirrors, unless the capture is a pipe that can be read only once.
    fn select(&self, source: &Source) -> Outcome<(Options, Option<Selection>)> {
        let Keep { broadcasts, keep_tunnels } = self.keep;
        let progress = Progress::of_share("Reading");
        let survey = match source.size() {
            Some(_) => site::survey(source, keep_tunnels, &|done| progress.set_share(done))?,
            None => site::Survey::default(),
        };
        drop(progress);
        let site = self.site.as_ref().map(|choice| Site::of(&survey, choice, broadcasts));
        if site.as_ref().is_some_and(|site| site.basis == Basis::Unknown) {
            note(
                "warning: the capture cannot tell the site from the servers, so all packets enter \
                 at the gateway; name the site with --site NETWORKS",
            );
        }
        if site.is_none() && !self.json && survey.has_replies() {
            note(
                "warning: packets go both ways, but all enter at the gateway and share frames, \
                 which overstates the saving; give --site auto",
            );
        }
        let keep_tunnels = keep_tunnels || survey.has_tunnels;
        let options = Options { keep_tunnels, as_on_wire: site.is_some() };
        Ok((options, site.map(|site| Selection { site: site.networks, broadcasts })))
    }

    fn check_streams(&self) -> Outcome {
        let configs = self.gateway.config.iter().chain(&self.gateway.hub_config);
        let mut inputs = self.files.iter().chain(configs);
        let fault = match self.write.as_deref() {
            _ if inputs.clone().filter(|path| is_standard(path)).count() > 1 => {
                "the capture and the configurations cannot share standard input; give `-` once"
            }
            Some(output) if is_standard(output) && self.json => {
                "--json and `--write -` cannot share standard output; give --write a file"
            }
            Some(output) if !is_standard(output) && inputs.any(|it| is_same_file(it, output)) => {
                "--write would destroy an input; give it another file"
            }
            _ => return Ok(()),
        };
        Err(Failure::usage(fault))
    }

    fn setup(&self) -> Outcome<Setup> {
        let (Gateway { compress, repair, .. }, link) = (&self.gateway, &self.link);
        let base = self.gateway.setup(self.carry)?;
        let hub_classes = match &self.gateway.hub_config {
            Some(path) => config::load_without_key(path).map_err(Failure::usage)?.settings.classes,
            None => base.classes.clone(),
        };
        let mut setup = Setup {
            hub_classes: Some(hub_classes),
            keepalive: self.gateway.keepalive.or(base.keepalive),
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
        for class in setup.classes.iter_mut().chain(setup.hub_classes.iter_mut().flatten()) {
            // Padding fills a frame whatever compression saves.
            let pads = matches!(class.policy, Policy::Slot(Slot { pad: true, .. }));
            class.compress = compress.filter(|_| !pads).unwrap_or(class.compress);
            class.buffer = self.gateway.buffer.unwrap_or(class.buffer);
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
