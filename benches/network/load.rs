//! The load generator and the sink.
//!
//! Both are one thread with a processor to itself. It spins between packets, so they leave evenly
//! and not in bursts that would flatter whoever wakes for each. It polls the sink while it spins,
//! so no subject pays for waking it. Delay is taken from the kernel's receive stamp.

use std::io::{IoSlice, IoSliceMut};
use std::net::{Ipv4Addr, SocketAddrV4, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::LazyLock;
use std::time::{Duration, Instant, SystemTime};
use std::{array, thread};

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sheaf_lab::Chain;
use sheaf_lab::nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use sheaf_lab::nix::sys::socket::{
    ControlMessage, ControlMessageOwned, MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmsg,
    setsockopt, sockopt,
};
use sheaf_lab::nix::sys::time::TimeSpec;
use sheaf_lab::nix::{cmsg_space, unistd::Pid};

pub const PAYLOAD: usize = 32;
pub const FLOWS: usize = 200;
pub const DEVICE: Ipv4Addr = Ipv4Addr::new(10, 0, 1, 2);
/// Where a subject with a socket listens.
pub const PROXY: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 0, 1, 1), 5683);
pub const SERVER: SocketAddrV4 = SocketAddrV4::new(Ipv4Addr::new(10, 0, 3, 2), 5683);

const BATCH: usize = 32;

static PROCESSORS: LazyLock<Vec<usize>> = LazyLock::new(|| {
    let allowed = sched_getaffinity(Pid::from_raw(0)).expect("our own affinity");
    (0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect()
});

pub fn lacks_processors() -> Option<String> {
    (PROCESSORS.len() < 2).then(|| "it needs two processors".to_owned())
}

/// Calls `start` so that the programs it starts keep off the generator's processor, and leaves
/// this thread on that processor.
pub fn apart<T>(start: impl FnOnce() -> T) -> T {
    let pin = |cpus: &[usize]| {
        let mut set = CpuSet::new();
        cpus.iter().for_each(|&cpu| set.set(cpu).expect("a processor that exists"));
        sched_setaffinity(Pid::from_raw(0), &set).expect("processors that we may use");
    };
    pin(&PROCESSORS[1..]);
    let started = start();
    pin(&PROCESSORS[..1]);
    started
}

/// When packets are sent. Rates are in packets a second.
#[derive(Clone, Copy, PartialEq)]
pub enum Pace {
    Even(u32),
    Poisson(u32),
    /// `size` at once, sleeping in between to leave the processor to others.
    Bursts {
        rate: u32,
        size: u32,
    },
    FlatOut,
    Silent,
}

impl Pace {
    /// The seconds from the `sent`-th packet to the next.
    fn gap(self, sent: u64, random: &mut ChaCha8Rng) -> f64 {
        match self {
            Self::Even(rate) => 1.0 / f64::from(rate),
            Self::Poisson(rate) => random.sample::<f64, _>(rand_distr::Exp1) / f64::from(rate),
            Self::Bursts { rate, size } if sent.is_multiple_of(size.into()) => {
                f64::from(size) / f64::from(rate)
            }
            Self::Bursts { .. } | Self::FlatOut | Self::Silent => 0.0,
        }
    }
}

/// Devices and a server. Each socket sends to each route in turn, which makes a flow.
pub struct Load {
    sockets: Vec<UdpSocket>,
    /// A source address and a destination.
    routes: Vec<(Ipv4Addr, SocketAddrV4)>,
    next_flow: usize,
    random: ChaCha8Rng,
    sink: UdpSocket,
    headers: MultiHeaders<()>,
    /// After this long without a packet, whatever is missing is lost.
    pub patience: Duration,
    /// Packets stamped before this are left over from an earlier run.
    began: u64,
    pub sent: u64,
    /// Of each packet received, in microseconds.
    pub delays: Vec<f32>,
}

impl Load {
    pub fn new(chain: &Chain, sockets: usize, routes: Vec<(Ipv4Addr, SocketAddrV4)>) -> Self {
        let open = |_| UdpSocket::bind("0.0.0.0:0").expect("a descriptor for each flow");
        let sink = chain.server.udp(SERVER);
        setsockopt(&sink, sockopt::ReceiveTimestampns, &true).expect("receive stamps");
        Self {
            sockets: chain.device.enter(|| (0..sockets).map(open).collect()),
            routes,
            next_flow: 0,
            random: ChaCha8Rng::seed_from_u64(1),
            sink,
            headers: MultiHeaders::preallocate(BATCH, Some(cmsg_space!(TimeSpec))),
            patience: Duration::from_millis(250),
            began: 0,
            sent: 0,
            delays: Vec::new(),
        }
    }

    /// Sends for `length`, and counts afresh.
    pub fn run(&mut self, pace: Pace, length: Duration) {
        // The packets of a floor that sends have no stamp.
        self.began = if pace == Pace::Silent { 0 } else { now_in_nanoseconds() };
        self.sent = 0;
        self.delays.clear();
        let (start, length) = (Instant::now(), length.as_secs_f64());
        let (mut due, mut unpolled) = (0.0, 0);
        loop {
            let now = start.elapsed().as_secs_f64();
            if now >= length {
                return;
            }
            if pace != Pace::Silent && due <= now && unpolled < BATCH / 2 {
                self.send();
                due += pace.gap(self.sent, &mut self.random);
                unpolled += 1;
                continue;
            }
            unpolled = 0;
            if self.poll() == 0 && due > now && matches!(pace, Pace::Bursts { .. }) {
                thread::sleep(Duration::from_secs_f64(due - now));
            } else if due > now || pace == Pace::Silent {
                // Constant polling would fight the sender for the sink's cache lines.
                let until = if due > now { due.min(now + 200e-6) } else { now + 20e-6 };
                while start.elapsed().as_secs_f64() < until {}
            }
        }
    }

    /// Waits for the packets still on their way.
    pub fn drain(&mut self) {
        let mut heard = Instant::now();
        while (self.delays.len() as u64) < self.sent && heard.elapsed() < self.patience {
            match self.poll() {
                0 => thread::sleep(Duration::from_millis(1)),
                _ => heard = Instant::now(),
            }
        }
    }

    /// A payload is a send time and a reading that changes little, as telemetry does.
    fn send(&mut self) {
        let socket = &self.sockets[self.next_flow % self.sockets.len()];
        let (source, to) = self.routes[self.next_flow / self.sockets.len() % self.routes.len()];
        let mut payload: [u8; PAYLOAD] = *b"........{\"id\":..,\"temp\":21.0000}";
        payload[..8].copy_from_slice(&now_in_nanoseconds().to_le_bytes());
        payload[14..16].copy_from_slice(&((self.next_flow % FLOWS) as u16).to_le_bytes());
        payload[27] = self.random.random_range(b'0'..=b'9');
        let address = |ip: Ipv4Addr| libc::in_addr { s_addr: ip.to_bits().to_be() };
        let from = libc::in_pktinfo {
            ipi_ifindex: 0,
            ipi_spec_dst: address(source),
            ipi_addr: address(Ipv4Addr::UNSPECIFIED),
        };
        let (data, control) = ([IoSlice::new(&payload)], [ControlMessage::Ipv4PacketInfo(&from)]);
        sendmsg(
            socket.as_raw_fd(),
            &data,
            &control,
            MsgFlags::empty(),
            Some(&SockaddrIn::from(to)),
        )
        .expect("the device can send");
        self.next_flow += 1;
        self.sent += 1;
    }

    fn poll(&mut self) -> usize {
        let mut buffers = [[0; PAYLOAD]; BATCH];
        let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
        let (sink, flags) = (self.sink.as_raw_fd(), MsgFlags::MSG_DONTWAIT);
        let Ok(messages) = recvmmsg(sink, &mut self.headers, &mut slices, flags, None) else {
            return 0;
        };
        let before = self.delays.len();
        self.delays.extend(messages.filter_map(|message| {
            let stamp = message.cmsgs().ok().and_then(|mut control| control.next());
            let Some(ControlMessageOwned::ScmTimestampns(arrived)) = stamp else {
                panic!("the kernel gave no receive stamp");
            };
            let payload = message.iovs().next().expect("a payload");
            let sent = u64::from_le_bytes(array::from_fn(|i| payload[i]));
            let delay = (Duration::from(arrived).as_nanos() as u64).saturating_sub(sent);
            (sent >= self.began).then_some(delay as f32 / 1e3)
        }));
        self.delays.len() - before
    }
}

/// By the wall clock, as the kernel's stamps are.
fn now_in_nanoseconds() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().expect("a clock past 1970").as_nanos() as u64
}
