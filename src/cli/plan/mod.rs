//! `sheaf plan`

mod html;
mod plot;
mod report;

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::output::{Failure, Outcome, note, print, print_json};
use super::progress::Progress;
use crate::config::{ModelSettings, units};
use crate::engine::Mtu;
use crate::model::overhead::Energy;
use crate::monitor::text::{count, plain};
use crate::offline::Carry;
use crate::offline::plan::{Question, Recording, Unplannable, plan};
use crate::port::Watch;
use crate::traffic::capture::Reader;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("traffic").required(true))]
#[command(after_help = "All of the traffic is taken to enter at the gateway. Nothing is sent.")]
pub struct Args {
    /// A pcap or pcapng file, plain or gzipped, or `-` for standard input
    #[arg(group = "traffic")]
    file: Option<PathBuf>,
    /// In place of a file, listen to the UDP that arrives here, without touching it
    #[arg(long, value_name = "NAME", group = "traffic")]
    interface: Option<String>,
    /// How long to listen [default: 1min]
    #[arg(long = "for", value_name = "TIME", conflicts_with = "file")]
    #[arg(value_parser = units::duration(Duration::from_millis(1)..=units::DAY))]
    span: Option<Duration>,
    /// The delay that Sheaf may add to 99 % of the packets
    #[arg(long, value_name = "TIME")]
    #[arg(value_parser = units::duration(Duration::from_micros(100)..=units::DAY))]
    delay_budget: Duration,
    /// What crosses the link
    #[arg(long, value_enum, default_value_t)]
    carry: Carry,
    /// Also write the plan, with plots, as one self-contained page
    #[arg(long, value_name = "FILE")]
    html: Option<PathBuf>,
    /// Print one JSON object, in seconds and bytes
    #[arg(long)]
    json: bool,
    #[command(flatten)]
    link: Link,
}

#[derive(Clone, Copy, clap::Args)]
#[command(next_help_heading = "The link")]
struct Link {
    /// The uplink's rate, such as 64kbit
    #[arg(long, value_parser = units::rate)]
    rate: Option<u64>,
    /// The largest outer packet
    #[arg(long, value_name = "BYTES", default_value_t = Mtu::START)]
    #[arg(value_parser = units::integer(Mtu::RANGE))]
    mtu: u16,
    /// The share of its messages that the link loses; with it, the plan chooses `reliable` or `repair`
    #[arg(long, value_name = "P", value_parser = units::probability(0.0..=0.5))]
    loss: Option<f64>,
    /// The share of the packets that may be lost, to the link or to a full buffer
    #[arg(long, value_name = "P", default_value = "0.1%")]
    #[arg(value_parser = units::probability(1e-9..=0.5))]
    max_loss: f64,
    /// The energy of each packet on the link [default: 197.2nJ]
    #[arg(long, value_name = "ENERGY", value_parser = units::energy)]
    energy_per_packet: Option<f64>,
    /// The energy of each byte on the link [default: 3.4nJ]
    #[arg(long, value_name = "ENERGY", value_parser = units::energy)]
    energy_per_byte: Option<f64>,
}

pub fn run(args: Args) -> Outcome {
    args.check_html()?;
    let mut recording = Recording::new(args.carry);
    let source = match (&args.file, &args.interface) {
        (Some(file), _) => read(file, &mut recording)?,
        (None, interface) => {
            let span = args.span.unwrap_or(Duration::from_secs(60));
            listen(interface.as_deref().unwrap_or_default(), span, &mut recording)?
        }
    };
    const STEPS: f64 = 1000.0;
    let progress = Progress::new("Trying policies", Some(STEPS as u64));
    let plan = plan(&recording, args.question(), &|done| progress.set((done * STEPS) as u64));
    let plan = plan.map_err(|why| unplannable(&source, &why))?;
    drop(progress);

    let page = args.html.as_ref().map(|path| (path, html::render(&plan, &source)));
    let mut written = Ok(());
    match page {
        Some((path, page)) if path == Path::new("-") => print(page)?,
        page => {
            // The page comes first, since a reader of the text may stop early.
            if let Some((path, page)) = page {
                written = std::fs::write(path, page).map_err(|error| unwritable(path, error));
            }
            if args.json { print_json(&plan)? } else { print(report::text(&plan))? }
        }
    }
    written?;
    plan.shortfall.map_or(Ok(()), |it| Err(Failure::Failed(report::shortfall(&it, &plan))))
}

impl Args {
    fn question(&self) -> Question {
        let (Link { rate, mtu, loss, max_loss, .. }, usual) = (self.link, ModelSettings::default());
        let energy = Energy {
            per_packet: self.link.energy_per_packet.unwrap_or(usual.energy_per_packet),
            per_byte: self.link.energy_per_byte.unwrap_or(usual.energy_per_byte),
        };
        Question { delay_budget: self.delay_budget, rate, mtu, loss, max_loss, energy }
    }

    /// Finds a mistake before the work, which may have taken a day of listening.
    fn check_html(&self) -> Outcome {
        let Some(path) = self.html.as_deref() else { return Ok(()) };
        if path == Path::new("-") {
            let clash = "--json and `--html -` cannot share standard output; give --html a file";
            return if self.json { Err(Failure::usage(clash)) } else { Ok(()) };
        }
        let identity = |path: &Path| path.metadata().ok().map(|it| (it.dev(), it.ino()));
        if self.file.as_deref().and_then(identity).is_some_and(|it| identity(path) == Some(it)) {
            return Err(Failure::usage("--html would destroy the capture; give it another file"));
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        folder.map(Path::metadata).transpose().map(drop).map_err(|error| unwritable(path, error))
    }
}

fn unwritable(path: &Path, error: std::io::Error) -> Failure {
    Failure::Failed(format!("cannot write {}: {error}", path.display()))
}

fn unplannable(source: &str, why: &Unplannable) -> Failure {
    let remedy = match why {
        Unplannable::TooLarge => "plan a part, which `editcap -c 1000000 IN OUT` cuts out",
        _ => "capture on the devices' side of the gateway, while they send, and with whole packets",
    };
    Failure::Failed(format!("cannot plan from {}: {why}; {remedy}", plain(source)))
}

/// Returns the file's name.
fn read(file: &Path, recording: &mut Recording) -> Outcome<String> {
    let mut reader = Reader::open(file).map_err(Failure::failed)?;
    let (name, progress) = (reader.name().to_owned(), Progress::new("Reading", reader.size()));
    while let Some(captured) = reader.read().map_err(Failure::failed)? {
        recording.push(captured.time, captured.packet).map_err(|why| unplannable(&name, &why))?;
        if recording.len() % 1024 == 1 {
            progress.set(reader.position());
        }
    }
    drop(progress);
    reader.warning().inspect(|warning| note(format_args!("warning: {warning}")));
    Ok(name)
}

/// Returns words for what was heard.
fn listen(interface: &str, span: Duration, recording: &mut Recording) -> Outcome<String> {
    let mut watch = Watch::open(interface).map_err(Failure::failed)?;
    let source = format!("{} on {interface}", units::show_duration(span));
    note(format_args!("listening for {}", plain(&source)));
    let progress = Progress::new("Listening", Some(span.as_millis() as u64));
    let mut has_room = true;
    while has_room && watch.elapsed() < span {
        watch.poll(|time, packet| has_room &= recording.push(time, Ok(packet)).is_ok());
        progress.set(watch.elapsed().as_millis() as u64);
    }
    drop(progress);
    if !has_room {
        note(format_args!("warning: stopped listening early: {}", Unplannable::TooLarge));
    }
    if let missed @ 1.. = watch.missed() {
        note(format_args!("warning: {} packets came too fast to be recorded", count(missed)));
    }
    Ok(source)
}
