//! Running cases in turn, and what one trial yields.

use std::time::{Duration, Instant};
use std::{fmt, thread};

use sheaf_lab::{Chain, Process, holds_within};

use crate::Options;
use crate::load::{self, DEVICE, FLOWS, Load, Pace};
use crate::report::Results;
use crate::subject::{Running, Subject, packets_read};

/// Long enough for a handshake and a packet of each flow at 2,000 a second.
const WARM_UP: Duration = Duration::from_millis(200);
/// Halvings in the search for the highest rate without loss.
const SEARCH_STEPS: u32 = 5;
/// A rate counts as sustained only while its backlog stays under this, in microseconds.
const BACKLOG: f64 = 50e3;

#[derive(Clone, Copy, PartialEq)]
pub enum Traffic {
    /// Packets a second, over 200 flows.
    Rate(u32),
    OneFlow(u32),
    Saturation,
    /// None, after some.
    Idle,
}

impl fmt::Display for Traffic {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Rate(rate) => write!(f, "{rate} packets/s"),
            Self::OneFlow(rate) => write!(f, "{rate} packets/s, one flow"),
            Self::Saturation => f.write_str("Highest rate without loss"),
            Self::Idle => f.write_str("Idle (CPU in µs a second)"),
        }
    }
}

pub type Case = (Traffic, Subject);

/// What a trial measured. Times are in microseconds, and what does not apply is NaN.
#[derive(Clone, Copy)]
pub struct Figures {
    /// Packets delivered a second.
    pub rate: f64,
    /// The generator could send no faster, so the subject's own limit is higher than `rate`.
    pub unsaturated: bool,
    pub lost: f64,
    /// For each packet delivered, or for each second when there was none.
    pub gateway_cpu: f64,
    pub hub_cpu: f64,
    pub uplink_bytes: f64,
    pub delay_p50: f64,
    pub delay_p99: f64,
    pub gateway_mib: f64,
    pub hub_mib: f64,
}

/// Runs each case once a round, so that a change in the machine's speed touches all alike.
pub fn interleave(cases: impl Iterator<Item = Case>, options: &Options) -> Results {
    let mut results = Results::new(cases.filter(|(_, subject)| subject.is_wanted(options)));
    let chain = Chain::build();
    // A new TUN device would announce itself over IPv6, through a tunnel that is not yet ready.
    for router in [&chain.gateway, &chain.hub] {
        router.sysctl("ipv6/conf/default/disable_ipv6", "1");
    }
    for round in 1..=options.rounds {
        for ((traffic, subject), trials) in &mut results.0 {
            eprintln!("round {round} of {}: {subject}, {traffic}", options.rounds);
            trials.push(run(&chain, *traffic, *subject, options));
        }
    }
    results
}

fn run(chain: &Chain, traffic: Traffic, subject: Subject, options: &Options) -> Figures {
    let (rate, flows) = match traffic {
        Traffic::Rate(rate) => (rate, FLOWS),
        Traffic::OneFlow(rate) => (rate, 1),
        Traffic::Saturation | Traffic::Idle => (50_000, FLOWS),
    };
    let load = Load::new(chain, flows, vec![(DEVICE, subject.destination())]);
    let running = load::apart(|| subject.start(chain, rate, options));
    let mut rig = Rig { chain, load, running, reads_only: false };
    if let Subject::Floor(floor) = subject {
        if floor.sends() {
            rig.load.run(Pace::Silent, WARM_UP);
            let figures = rig.measure(Pace::Silent, options.seconds);
            return Figures { lost: f64::NAN, ..figures.without_path() };
        }
        rig.reads_only = true;
    }
    rig.warm_up(Pace::Even(rate.max(2000)), WARM_UP);
    match traffic {
        Traffic::Saturation => rig.saturate(options.seconds / 2),
        Traffic::Idle => {
            // The link's last reports, and the monitor's last samples, are not idleness.
            thread::sleep(Duration::from_secs(3));
            rig.measure(Pace::Silent, options.seconds * 2).without_path()
        }
        // A 99th percentile needs some hundreds of packets.
        _ if rate < 1000 => rig.measure(Pace::Even(rate), options.seconds * 3),
        _ => rig.measure(Pace::Even(rate), options.seconds),
    }
}

/// A running subject, with its devices and server.
pub struct Rig<'a> {
    pub chain: &'a Chain,
    pub load: Load,
    pub running: Running,
    /// The subject passes nothing on, and counts the packets itself.
    pub reads_only: bool,
}

impl Rig<'_> {
    /// Sends until a whole `length` of traffic gets through, or it is plain that none will.
    pub fn warm_up(&mut self, pace: Pace, length: Duration) {
        holds_within(length * 10, || self.measure(pace, length).lost == 0.0);
    }

    pub fn measure(&mut self, pace: Pace, length: Duration) -> Figures {
        let ends = [&self.running.gateway, &self.running.hub].map(Option::as_ref);
        let each = |read: fn(&Process) -> f64| ends.map(|end| end.map_or(f64::NAN, read));
        let cpu = || each(|process| process.cpu_time().as_secs_f64() * 1e6);
        let reader = ends[0].filter(|_| self.reads_only);

        let (read_before, bytes_before) = (reader.map(packets_read), self.chain.uplink_bytes());
        let (cpu_before, start) = (cpu(), Instant::now());
        self.load.run(pace, length);
        // A floor goes on waking after the last packet; anything else may still have work.
        if reader.is_none() {
            self.load.drain();
        }
        let (cpu_after, elapsed) = (cpu(), start.elapsed());

        let delays = &mut self.load.delays;
        let read = reader.map(packets_read).zip(read_before).map(|(after, before)| after - before);
        let delivered = read.unwrap_or(delays.len() as u64) as f64;
        let divisor = if delivered > 0.0 { delivered } else { elapsed.as_secs_f64() };
        delays.sort_unstable_by(f32::total_cmp);
        let percentile =
            |p: usize| delays.get(delays.len() * p / 100).map_or(f64::NAN, |&d| d.into());
        let [gateway_mib, hub_mib] = each(|process| process.resident_bytes() as f64 / 1048576.0);
        let figures = Figures {
            rate: delivered / length.as_secs_f64(),
            unsaturated: false,
            lost: self.load.sent as f64 - delivered,
            gateway_cpu: (cpu_after[0] - cpu_before[0]) / divisor,
            hub_cpu: (cpu_after[1] - cpu_before[1]) / divisor,
            uplink_bytes: (self.chain.uplink_bytes() - bytes_before) as f64 / divisor,
            delay_p50: percentile(50),
            delay_p99: percentile(99),
            gateway_mib,
            hub_mib,
        };
        if self.reads_only { figures.without_path() } else { figures }
    }

    /// The trial at the highest rate that was sustained, or else the last one.
    fn saturate(&mut self, length: Duration) -> Figures {
        let sustained = |trial: &Figures| trial.lost == 0.0 && trial.delay_p99 < BACKLOG;
        let mut best = self.measure(Pace::FlatOut, length);
        if sustained(&best) {
            return Figures { unsaturated: true, ..best };
        }
        let (mut low, mut high) = (0.0, self.load.sent as f64 / length.as_secs_f64());
        for _ in 0..SEARCH_STEPS {
            let rate = f64::midpoint(low, high);
            let trial = self.measure(Pace::Even(rate as u32), length);
            if sustained(&trial) || !sustained(&best) {
                best = trial;
            }
            *(if sustained(&trial) { &mut low } else { &mut high }) = rate;
        }
        best
    }
}

impl Figures {
    /// For a trial in which no packet went from device to server.
    fn without_path(self) -> Self {
        Self { uplink_bytes: f64::NAN, delay_p50: f64::NAN, delay_p99: f64::NAN, ..self }
    }
}
