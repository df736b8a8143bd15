//! `sheaf generate`

use std::io;
use std::net::{Ipv4Addr, Ipv6Addr, SocketAddr, ToSocketAddrs, UdpSocket};
use std::path::{Path, PathBuf};
use std::time::{Duration, Instant};

use clap::ValueEnum;
use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;

use super::output::{Failure, Outcome, note};
use super::progress::Progress;
use crate::config::units;
use crate::engine::Datagram;
use crate::monitor::text::{bytes, count, seconds};
use crate::packet::MAX_PAYLOAD;
use crate::time::Time;
use crate::traffic::capture::Writer;
use crate::traffic::generate::{Arrival, Load, Pattern, Sizes};

/// A larger file is more likely a slip than a wish.
const MOST_WRITTEN: f64 = 1e9;

#[derive(clap::Args)]
#[command(allow_negative_numbers = true)]
#[command(group = clap::ArgGroup::new("output").required(true))]
pub struct Args {
    kind: Kind,
    /// Mean packets a second, over all flows
    #[arg(long, default_value_t = 100.0)]
    rate: f64,
    /// Payload bytes: 32, a range such as 20-200, or a weighted mix such as 20:4,50:3,200:1
    #[arg(long, default_value = "32")]
    size: Sizes,
    /// How many sources send, each from its own port
    #[arg(long, default_value_t = 1)]
    flows: u32,
    /// How long the traffic lasts
    #[arg(long = "for", value_name = "TIME", default_value = "10s")]
    #[arg(value_parser = units::duration(Duration::from_micros(1)..=366 * units::DAY))]
    span: Duration,
    /// The same seed gives the same times, sizes and payloads
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// Send UDP datagrams to this host and port, in real time
    #[arg(long, value_name = "ADDR", group = "output", value_parser = destination)]
    to: Option<SocketAddr>,
    /// Write a pcap file, or standard output for `-`
    #[arg(long, value_name = "FILE", group = "output")]
    write: Option<PathBuf>,
    #[command(flatten)]
    shape: Shape,
}

#[derive(Clone, Copy, PartialEq, Eq, ValueEnum)]
enum Kind {
    /// Independent arrivals
    Poisson,
    /// A fleet in which each flow sends once a period, which is flows / rate
    Periodic,
    /// Runs of close packets from one flow, of random length
    Bursts,
    /// Poisson arrivals that switch between a calm rate and a busy one
    Mmpp,
    /// Self-similar traffic (fractional Brownian motion)
    Fbm,
}

#[derive(clap::Args)]
#[command(next_help_heading = "Options of one kind")]
struct Shape {
    /// poisson: gamma gaps of this variability; below 1 is smoother, above 1 burstier [default: 1]
    #[arg(long)]
    scv: Option<f64>,
    /// periodic: all flows send at the same moment, not each at a random phase
    #[arg(long, alias = "synchronized")]
    synchronised: bool,
    /// periodic: each packet is late by up to this [default: 0s]
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    jitter: Option<Duration>,
    /// bursts: the mean packets in a burst [default: 8]
    #[arg(long, value_name = "PACKETS")]
    burst: Option<f64>,
    /// bursts: the time between a burst's packets [default: 1ms, or a tenth of the mean gap]
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    spacing: Option<Duration>,
    /// mmpp: the busy rate over the calm one [default: 16]
    #[arg(long)]
    ratio: Option<f64>,
    /// mmpp: the mean length of a busy spell [default: 25 mean gaps]
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    busy: Option<Duration>,
    /// mmpp: the mean length of a calm spell [default: 100 mean gaps]
    #[arg(long, value_name = "TIME", value_parser = units::wait)]
    calm: Option<Duration>,
    /// fbm: from 0.5 (no memory) to below 1 [default: 0.8]
    #[arg(long)]
    hurst: Option<f64>,
    /// fbm: the deviation of one second's packets over their mean [default: 0.2]
    #[arg(long)]
    variation: Option<f64>,
}

fn destination(text: &str) -> Result<SocketAddr, String> {
    let advice = "write a host and a port, such as 127.0.0.1:5683 or [::1]:5683";
    let mut addresses = text.to_socket_addrs().map_err(|error| format!("{error}; {advice}"))?;
    addresses.find(|address| address.port() > 0).ok_or_else(|| advice.to_owned())
}

impl Shape {
    fn pattern(&self, kind: Kind, rate: f64) -> Outcome<Pattern> {
        let given = [
            ("scv", self.scv.is_some(), Kind::Poisson),
            ("synchronised", self.synchronised, Kind::Periodic),
            ("jitter", self.jitter.is_some(), Kind::Periodic),
            ("burst", self.burst.is_some(), Kind::Bursts),
            ("spacing", self.spacing.is_some(), Kind::Bursts),
            ("ratio", self.ratio.is_some(), Kind::Mmpp),
            ("busy", self.busy.is_some(), Kind::Mmpp),
            ("calm", self.calm.is_some(), Kind::Mmpp),
            ("hurst", self.hurst.is_some(), Kind::Fbm),
            ("variation", self.variation.is_some(), Kind::Fbm),
        ];
        if let Some((flag, _, owner)) = given.iter().find(|&&(_, given, of)| given && of != kind) {
            let owner = owner.to_possible_value().unwrap_or_default();
            let owner = owner.get_name();
            return Err(Failure::Usage(format!("--{flag} is only for `sheaf generate {owner}`")));
        }
        // A rate that makes no sense is refused with the load.
        let gaps = |count: f64| Duration::try_from_secs_f64(count / rate).unwrap_or_default();
        Ok(match kind {
            Kind::Poisson => self.scv.map_or(Pattern::Poisson, |scv| Pattern::Gamma { scv }),
            Kind::Periodic => Pattern::Periodic {
                synchronised: self.synchronised,
                jitter: self.jitter.unwrap_or_default(),
            },
            Kind::Bursts => Pattern::Bursts {
                packets: self.burst.unwrap_or(8.0),
                spacing: self.spacing.unwrap_or(gaps(0.1).min(Duration::from_millis(1))),
            },
            Kind::Mmpp => Pattern::Mmpp {
                ratio: self.ratio.unwrap_or(16.0),
                busy: self.busy.unwrap_or(gaps(25.0)),
                calm: self.calm.unwrap_or(gaps(100.0)),
            },
            Kind::Fbm => Pattern::Fbm {
                hurst: self.hurst.unwrap_or(0.8),
                variation: self.variation.unwrap_or(0.2),
            },
        })
    }
}

pub fn run(args: Args) -> Outcome {
    let Args { kind, rate, size: sizes, flows, span, seed, to, write, shape } = args;
    let load = Load { pattern: shape.pattern(kind, rate)?, rate, sizes, flows, seed };
    let arrivals = load.arrivals().map_err(Failure::usage)?.during(span);
    let mut output = match (to, write) {
        (Some(to), _) => Output::sockets(to, flows)?,
        (None, path) => Output::file(path.unwrap_or_default(), rate * span.as_secs_f64())?,
    };

    let progress = Progress::new("generating", Some(span.as_millis() as u64));
    let (mut random, mut buffer) = (ChaCha8Rng::seed_from_u64(!seed), vec![0; MAX_PAYLOAD]);
    let (mut packets, mut payload_bytes, stride) = (0, 0, (rate / 10.0).ceil() as u64);
    for arrival in arrivals {
        let payload = &mut buffer[..arrival.size];
        random.fill_bytes(payload);
        output.emit(arrival, payload)?;
        (packets, payload_bytes) = (packets + 1, payload_bytes + arrival.size);
        if packets % stride == 0 {
            progress.set(arrival.time.since(Time::ZERO).as_millis() as u64);
        }
    }
    drop(progress);
    let (verb, took) = output.finish(span)?;
    let (packets, payload) = (count(packets), bytes(payload_bytes as f64));
    note(format_args!("{verb} {packets} packets with {payload} of payload over {}", seconds(took)));
    Ok(())
}

enum Output {
    Sockets { sockets: Vec<UdpSocket>, to: SocketAddr, start: Instant },
    File { writer: Writer, path: PathBuf },
}

impl Output {
    fn sockets(to: SocketAddr, flows: u32) -> Outcome<Self> {
        let any = match to {
            to if to.ip().is_loopback() => to.ip(),
            SocketAddr::V4(_) => Ipv4Addr::UNSPECIFIED.into(),
            SocketAddr::V6(_) => Ipv6Addr::UNSPECIFIED.into(),
        };
        let open = |flow| {
            UdpSocket::bind((any, 0)).map_err(|error| {
                Failure::Failed(format!(
                    "cannot open a socket for flow {flow} of {flows}: {error}; \
                     lower --flows, or raise `ulimit -n`"
                ))
            })
        };
        let sockets = (1..=flows).map(open).collect::<Outcome<_>>()?;
        Ok(Self::Sockets { sockets, to, start: Instant::now() })
    }

    fn file(path: PathBuf, packets: f64) -> Outcome<Self> {
        if packets > MOST_WRITTEN {
            let excess = format!("--rate and --for make {packets:.1e} packets");
            return Err(Failure::Usage(format!("{excess}; a file takes up to {MOST_WRITTEN:e}")));
        }
        let writer = Writer::create(&path).map_err(|error| unwritable(&path, &error))?;
        Ok(Self::File { writer, path })
    }

    fn emit(&mut self, arrival: Arrival, payload: &[u8]) -> Outcome {
        let due = arrival.time.since(Time::ZERO);
        match self {
            Self::Sockets { sockets, to, start } => {
                std::thread::sleep(due.saturating_sub(start.elapsed()));
                let sent = sockets[arrival.flow as usize].send_to(payload, *to).map(drop);
                sent.map_err(|error| Failure::Failed(format!("cannot send to {to}: {error}")))
            }
            Self::File { writer, path } => {
                let datagram = Datagram { flow: arrival.flow_key(), dscp: 0, payload };
                writer.datagram(due, datagram).map_err(|error| unwritable(path, &error))
            }
        }
    }

    /// What was done, and over how many seconds.
    fn finish(self, span: Duration) -> Outcome<(&'static str, f64)> {
        match self {
            Self::Sockets { start, .. } => Ok(("sent", start.elapsed().as_secs_f64())),
            Self::File { writer, path } => {
                writer.finish().map_err(|error| unwritable(&path, &error))?;
                Ok(("wrote", span.as_secs_f64()))
            }
        }
    }
}

fn unwritable(path: &Path, error: &io::Error) -> Failure {
    match error.kind() {
        io::ErrorKind::BrokenPipe => Failure::OutputClosed,
        _ => Failure::Failed(format!("cannot write {}: {error}", path.display())),
    }
}
