//! `sheaf plan`

mod html;
mod listen;
mod plot;
mod report;
mod summary;

use std::cell::RefCell;
use std::path::{Path, PathBuf};
use std::time::Duration;

use super::capture::{self, Keep, is_same_file, is_standard};
use super::output::{Failure, Outcome, print, print_json};
use super::progress::Progress;
use crate::config::{ModelSettings, units};
use crate::engine::Mtu;
use crate::model::overhead::Energy;
use crate::monitor::text::plain;
use crate::offline::Carry;
use crate::offline::plan::{Capture, Plan, Question, Stage, Unplannable, plan};
use crate::traffic::capture::Source;
use crate::traffic::site::SiteOption;

#[derive(clap::Args)]
#[command(group = clap::ArgGroup::new("traffic").required(true))]
#[command(after_help = "Nothing is sent. To make a capture on a gateway:\n  \
                        sudo timeout 10m tcpdump -i lan0 -w site.pcap")]
pub struct Args {
    /// The files of one capture, pcap or pcapng and plain or compressed, or `-` for standard input
    #[arg(group = "traffic", value_name = "FILE")]
    files: Vec<PathBuf>,
    /// In place of files, listen to what passes this interface, without touching it
    #[arg(long, value_name = "NAME", group = "traffic")]
    interface: Option<String>,
    /// How long to listen [default: 1min]
    #[arg(long = "for", value_name = "TIME", conflicts_with = "files")]
    #[arg(value_parser = units::duration(Duration::from_millis(1)..=units::DAY))]
    span: Option<Duration>,
    /// The delay that Sheaf may add to 99 % of the packets, in each direction
    #[arg(long, value_name = "TIME")]
    #[arg(value_parser = units::duration(Duration::from_micros(100)..=units::DAY))]
    delay_budget: Duration,
    /// The networks behind the gateway, with commas between them; `auto` to work them out; or
    /// `none` to take all packets as one direction
    #[arg(long, value_name = "NETWORKS", default_value = "auto")]
    site: SiteOption,
    #[command(flatten)]
    keep: Keep,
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
    /// The link's rate each way, such as 64kbit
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
    let source = match &args.interface {
        Some(interface) => listen::listen(interface, args.span.unwrap_or(Duration::from_secs(60)))?,
        None => Source::open(&args.files)?,
    };
    let plan = plan_with_progress(&args, &source).map_err(|why| unplannable(&source, why))?;
    capture::warn(&plan.warnings);

    let page = args.html.as_ref().map(|path| (path, html::render(&plan, &source.name())));
    let mut written = Ok(());
    match page {
        Some((path, page)) if is_standard(path) => print(page)?,
        page => {
            // The page comes first, since a reader of the text may stop early.
            if let Some((path, page)) = page {
                written = std::fs::write(path, page).map_err(|error| unwritable(path, error));
            }
            if args.json { print_json(&plan)? } else { print(report::text(&plan))? }
        }
    }
    written?;
    plan.shortfall.map_or(Ok(()), |it| Err(Failure::Failed(summary::shortfall(&it, &plan))))
}

fn plan_with_progress(args: &Args, source: &Source) -> Result<Plan, Unplannable> {
    let Keep { broadcasts, keep_tunnels } = args.keep;
    let capture = Capture { source, site: args.site.clone(), broadcasts, keep_tunnels };
    let shown: RefCell<Option<(Stage, Progress)>> = RefCell::default();
    plan(&capture, args.question(), &|stage, done| {
        let mut shown = shown.borrow_mut();
        shown.take_if(|(last, _)| *last != stage);
        let what = match stage {
            Stage::FindingSite => "1/4 Finding the site",
            Stage::Reading => "2/4 Reading",
            Stage::TryingPolicies => "3/4 Trying policies",
            Stage::RunningChoice => "4/4 Running the best",
        };
        shown.get_or_insert_with(|| (stage, Progress::of_share(what))).1.set_share(done);
    })
}

impl Args {
    fn question(&self) -> Question {
        let (Link { rate, mtu, loss, max_loss, .. }, usual) = (self.link, ModelSettings::default());
        let energy = Energy {
            per_packet: self.link.energy_per_packet.unwrap_or(usual.energy_per_packet),
            per_byte: self.link.energy_per_byte.unwrap_or(usual.energy_per_byte),
        };
        Question {
            delay_budget: self.delay_budget,
            carry: self.carry,
            rate,
            mtu,
            loss,
            max_loss,
            energy,
        }
    }

    /// Finds a mistake before the work, which may have taken a day of listening.
    fn check_html(&self) -> Outcome {
        let Some(path) = self.html.as_deref() else { return Ok(()) };
        if is_standard(path) {
            let clash = "--json and `--html -` cannot share standard output; give --html a file";
            return if self.json { Err(Failure::usage(clash)) } else { Ok(()) };
        }
        if self.files.iter().any(|file| is_same_file(file, path)) {
            return Err(Failure::usage("--html would destroy the capture; give it another file"));
        }
        let folder = path.parent().filter(|folder| !folder.as_os_str().is_empty());
        folder.map(Path::metadata).transpose().map(drop).map_err(|error| unwritable(path, error))
    }
}

fn unwritable(path: &Path, error: std::io::Error) -> Failure {
    Failure::Failed(format!("cannot write {}: {error}", path.display()))
}

fn unplannable(source: &Source, why: Unplannable) -> Failure {
    const WHERE: &str = "capture on the devices' side of the gateway, while they send";
    let cause_and_remedy = match why {
        Unplannable::Unreadable(error) => return error.into(),
        Unplannable::NothingToCarry(skipped) if skipped.is_empty() => {
            format!("it holds no packets; {WHERE}")
        }
        Unplannable::NothingToCarry(skipped) => {
            let remedies = skipped.iter().filter_map(|(&it, n)| Some((n, capture::remedy(it)?)));
            let remedy = remedies.max().map_or(WHERE, |(_, remedy)| remedy);
            format!("all its packets are left out ({}); {remedy}", capture::reasons(&skipped))
        }
        Unplannable::WrongSite([one, other]) => format!(
            "no packet goes between --site and another host. The busiest hosts are {one} and \
             {other}; give networks that hold only one of them, or leave --site out"
        ),
    };
    Failure::Failed(format!("cannot plan from {}: {cause_and_remedy}", plain(&source.name())))
}
