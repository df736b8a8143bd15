//! What to configure for some traffic, and what that saves.
//!
//! A capture is never held in memory. [`plan`] reads it once to find the site and once to describe it,
//! and then tries policies on the real engines. If the capture is long, they run on an excerpt, and
//! the chosen one gets a further reading, which gives the figures that the plan promises.

mod choice;
mod conversations;
mod cost;
mod describe;
mod input;
mod kinds;
mod ports;
mod protection;
mod recording;
mod settings;
mod sweep;
#[cfg(test)]
mod tests;
mod trial;
mod verdict;

use std::cell::Cell;
use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use serde::Serialize;

use super::{Carry, LaneReport, Setup};
use crate::model::overhead::Energy;
use crate::traffic::Direction;
use crate::traffic::capture::{self, Options, Skip, Source};
use crate::traffic::site::{self, Basis, Networks, Selection, Site, SiteOption};
use choice::Search;
pub use choice::Shortfall;
pub use conversations::RoundTrip;
pub use cost::{Buffers, Month, Monthly};
pub use describe::{Description, Periodic};
use input::{Input, Summary};
pub use kinds::Kind;
pub use ports::{Port, PortTrial};
pub use protection::{Protection, ReliableTrial, RepairTrial};
pub use sweep::Candidate;
use sweep::Sweep;
use trial::Runner;
pub use trial::Trial;
pub use verdict::{Doubt, LEAST_PACKETS, Verdict};

/// A capture, and what the user says of it.
pub struct Capture<'a> {
    pub source: &'a Source,
    pub site: SiteOption,
    pub broadcasts: bool,
    pub keep_tunnels: bool,
}

#[derive(Clone, Copy, Debug)]
pub struct Question {
    /// For 99 % of the packets of each direction, until their frame goes onto the link.
    pub delay_budget: Duration,
    pub carry: Carry,
    /// Bits a second, each way.
    pub rate: Option<u64>,
    pub mtu: u16,
    /// The share of its messages that the link loses.
    pub loss: Option<f64>,
    /// The share of the packets that may be lost, to the link or to a full buffer.
    pub max_loss: f64,
    /// In joules.
    pub energy: Energy,
}

/// What a plan is busy with, in order.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Stage {
    FindingSite,
    Reading,
    TryingPolicies,
    RunningChoice,
}

#[derive(Debug)]
pub enum Unplannable {
    Unreadable(capture::Error),
    /// The port takes no packet. With why they were left out.
    NothingToCarry(BTreeMap<Skip, u64>),
    /// No packet goes between the given site and the rest. With the two hosts that talk the most.
    WrongSite([IpAddr; 2]),
}

impl From<capture::Error> for Unplannable {
    fn from(error: capture::Error) -> Self {
        Self::Unreadable(error)
    }
}

/// Bytes are of IP packets, and times seconds.
#[derive(Clone, Debug, Serialize)]
pub struct Plan {
    pub verdict: Verdict,
    /// Whether that is [`Verdict::Worthwhile`].
    pub worthwhile: bool,
    pub beats_vpn: bool,
    pub doubt: Option<Doubt>,
    /// If it is there, the rest of the plan is for its `least_rate`.
    pub shortfall: Option<Shortfall>,
    /// Empty if all packets were taken as one direction.
    pub site: Networks,
    pub site_basis: Basis,
    /// The other side, if the site was worked out.
    pub servers: Networks,
    /// The chosen class on the whole capture, over a link that loses nothing.
    #[serde(flatten)]
    pub promised: Trial,
    pub within_budget: bool,
    /// `None` unless packets go both ways.
    pub round_trip: Option<RoundTrip>,
    #[serde(flatten)]
    pub protection: Protection,
    /// For the gateway, if the hub must be able to speak first.
    pub keepalive: Option<f64>,
    pub carry: Carry,
    /// The kind that the figures assume, and what each kind would give.
    pub port: Port,
    pub ports: Vec<PortTrial>,
    pub delay_budget: f64,
    pub rate: Option<u64>,
    pub mtu: u16,
    /// To paste into the gateway's configuration, and into the hub's.
    pub yaml: String,
    pub hub_yaml: String,
    pub replay_args: Vec<String>,
    pub month: Monthly,
    pub buffers: Buffers,
    pub traffic: Description,
    /// Empty if all the traffic is of one kind.
    pub kinds: Vec<Kind>,
    pub candidates: Vec<Candidate>,
    /// About the files.
    pub warnings: Vec<String>,
    /// The direction with more packets.
    #[serde(skip)]
    pub lane: Option<LaneReport>,
    /// The two hosts that talk the most, with the one that spoke first in front.
    #[serde(skip)]
    pub busiest_pair: Option<[IpAddr; 2]>,
}

impl Plan {
    /// Whether enough of the traffic is known to multiply it up to a month.
    pub fn stands_for_a_month(&self) -> bool {
        matches!(self.doubt, None | Some(Doubt::CutShort))
    }
}

/// `progress` is told the share of each stage that is done.
pub fn plan(
    capture: &Capture,
    question: Question,
    progress: &dyn Fn(Stage, f64),
) -> Result<Plan, Unplannable> {
    let &Capture { source, broadcasts, keep_tunnels, .. } = capture;
    let survey = site::survey(source, keep_tunnels, &|done| progress(Stage::FindingSite, done))?;
    let (site, busiest_pair) =
        (Site::of(&survey, &capture.site, broadcasts), survey.busiest_pair());
    let input = Input {
        source,
        options: Options { keep_tunnels: survey.has_tunnels, as_on_wire: true },
        selection: Selection { site: site.networks.clone(), broadcasts },
        carry: question.carry,
    };
    drop(survey);
    let summary = input.summarise(&|done| progress(Stage::Reading, done))?;
    check_has_traffic(&summary, &site, busiest_pair)?;
    let Summary {
        skipped,
        remarks,
        describer,
        conversations,
        recording,
        all_crossing,
        port_bytes,
        end,
    } = summary;
    let traffic = describer.finish(skipped, &remarks, end, question.rate);

    let (runs, expected) = (Cell::new(0), Sweep::TRIALS + Protection::TRIALS);
    let count_run = || {
        runs.set(runs.get() + 1);
        progress(Stage::TryingPolicies, (runs.get() as f64 / expected as f64).min(0.99));
    };
    let mut sweep = Sweep {
        recording: &recording,
        question,
        has_site: !site.networks.is_empty(),
        may_compress: 2 * traffic.cut_bytes <= port_bytes.of(Port::of(question.carry)),
        keepalive: conversations.keepalive().filter(|_| !site.networks.is_empty()),
        repair: None,
        reliable: false,
        progress: &count_run,
    };
    let Search { protection, candidates, shortfall } = choice::search(&mut sweep);

    let run_whole = |setup: &Setup| {
        if !recording.is_excerpt {
            return Ok(sweep.play(setup, &recording, |_| true));
        }
        let mut runner = Runner::new(setup);
        input.read(&|done| progress(Stage::RunningChoice, done), |classified, _| {
            classified.into_iter().for_each(|crossing| runner.send(crossing));
        })?;
        Ok(runner.finish(end))
    };
    let (setup, run, buffers) = choice::confirm(&sweep, &candidates, run_whole)?;
    let (promised, sweep) = (&run.trial, Sweep { progress: &|| (), ..sweep });
    let kinds = conversations.kinds.share_out(promised.link_bytes(), |is_wanted| {
        let trial = sweep.play(&setup, &recording, |it| is_wanted(it.kind)).trial;
        (trial.native_bytes, trial.link_bytes())
    });
    let all_crossing = all_crossing.as_ref().unwrap_or(&recording);
    let ports = ports::compare(&sweep, &setup, promised, all_crossing, port_bytes);

    let delay_budget = question.delay_budget.as_secs_f64();
    let (doubt, within_budget) =
        (Doubt::about(&traffic, promised, delay_budget), sweep.meets_budget(promised));
    let month = Monthly::of(promised, protection.resend_share, question.energy);
    let verdict = Verdict::of(month, within_budget, shortfall.is_none(), doubt);
    Ok(Plan {
        verdict,
        worthwhile: verdict == Verdict::Worthwhile,
        beats_vpn: month.sheaf.bytes < month.vpn.bytes,
        doubt,
        shortfall,
        site: site.networks,
        site_basis: site.basis,
        servers: site.servers,
        within_budget,
        round_trip: promised.directions.added_round_trip().map(|it| conversations.round_trip(it)),
        protection,
        keepalive: sweep.keepalive.map(|every| every.as_secs_f64()),
        carry: question.carry,
        port: Port::of(question.carry),
        ports,
        delay_budget,
        rate: sweep.question.rate,
        mtu: question.mtu,
        yaml: settings::yaml(&setup, Direction::ToHub),
        hub_yaml: settings::yaml(&setup, Direction::ToSite),
        replay_args: settings::replay_args(&setup, &input),
        month,
        buffers,
        traffic,
        kinds,
        candidates,
        warnings: remarks.warnings,
        lane: run.lane(promised.busier()),
        busiest_pair,
        promised: run.trial,
    })
}

/// A capture of nothing but broadcasts passes, since "nothing would cross" is a true answer for it.
fn check_has_traffic(
    summary: &Summary,
    site: &Site,
    busiest_pair: Option<[IpAddr; 2]>,
) -> Result<(), Unplannable> {
    let nothing_crosses = summary.port_bytes.all() == 0;
    match busiest_pair {
        _ if summary.recording.len() > 0 => Ok(()),
        Some(hosts) if nothing_crosses && site.basis == Basis::Given => {
            Err(Unplannable::WrongSite(hosts))
        }
        _ if nothing_crosses && summary.skipped.contains_key(&Skip::Broadcast) => Ok(()),
        _ => Err(Unplannable::NothingToCarry(summary.skipped.clone())),
    }
}
