//! Programs that only take packets from the kernel, or only hand them to it. What they cost, no
//! program that does the same can avoid.

use std::io::{IoSlice, IoSliceMut};
use std::net::UdpSocket;
use std::os::fd::AsRawFd;
use std::sync::Arc;
use std::thread;
use std::time::{Duration, Instant};

use clap::ValueEnum;
use etherparse::PacketBuilder;
use pnet_datalink::{Channel, NetworkInterface};
use sheaf_lab::Host;
use sheaf_lab::nix::sys::socket::{MsgFlags, MultiHeaders, SockaddrIn, recvmmsg, sendmmsg};
use socket2::{Domain, Protocol, Socket, Type};
use tun_rs::{DeviceBuilder, SyncDevice};

use crate::load::{DEVICE, FLOWS, PAYLOAD, PROXY, SERVER};
use crate::sys::Ring;

/// The device that a floor or a peer makes.
pub const TUN: &str = "tun0";
const TICK: Duration = Duration::from_millis(1);
/// After this long without a packet, a reader prints how many it has read.
pub const SILENCE: Duration = Duration::from_millis(50);
const BATCH: usize = 64;
/// As many as a `capture` port has by default.
const RING_SLOTS: usize = 4096;
/// Ethernet, IPv4 and UDP headers, and the payload.
const FRAME: usize = 14 + 20 + 8 + PAYLOAD;

#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum Floor {
    ReadUdp,
    ReadRing,
    ReadTun,
    /// No floor, but the usual way to capture in Rust. It wakes for each packet.
    ReadPnet,
    SendSocket,
    SendRaw,
    SendTun,
}

impl Floor {
    pub fn name(self) -> String {
        self.to_possible_value().expect("no variant is hidden").get_name().to_owned()
    }

    pub fn sends(self) -> bool {
        matches!(self, Self::SendSocket | Self::SendRaw | Self::SendTun)
    }

    /// Runs until killed. A sender sends `rate` packets a second.
    pub fn run(self, rate: u32) -> ! {
        match self {
            Self::ReadUdp => read_udp(),
            Self::ReadRing => read_ring(),
            Self::ReadTun => read_tun(),
            Self::ReadPnet => read_pnet(),
            Self::SendSocket => send_socket(rate),
            Self::SendRaw => send_raw(rate),
            Self::SendTun => send_tun(rate),
        }
    }
}

/// Calls `read`, which returns a number of packets, after each `pause`.
fn keep_reading(pause: Duration, mut read: impl FnMut() -> usize) -> ! {
    let (mut total, mut printed, mut heard) = (0, 0, Instant::now());
    println!("0");
    loop {
        thread::sleep(pause);
        match read() {
            0 if total > printed && heard.elapsed() >= SILENCE => {
                println!("{total}");
                printed = total;
            }
            0 => {}
            count => (total, heard) = (total + count, Instant::now()),
        }
    }
}

fn read_udp() -> ! {
    let socket = Host::local().udp(PROXY);
    let mut headers = MultiHeaders::<SockaddrIn>::preallocate(BATCH, None);
    let mut buffers = [[0; PAYLOAD]; BATCH];
    keep_reading(TICK, || {
        let mut total = 0;
        loop {
            let mut slices = buffers.each_mut().map(|buffer| [IoSliceMut::new(buffer)]);
            let flags = MsgFlags::MSG_DONTWAIT;
            let batch = recvmmsg(socket.as_raw_fd(), &mut headers, &mut slices, flags, None);
            let count = batch.map_or(0, Iterator::count);
            total += count;
            if count < BATCH {
                return total;
            }
        }
    })
}

fn read_ring() -> ! {
    // Unbound, it captures on every interface, of which only one has traffic.
    let protocol = Protocol::from(i32::from((libc::ETH_P_ALL as u16).to_be()));
    let socket = Socket::new(Domain::PACKET, Type::RAW.nonblocking(), Some(protocol));
    let socket = Arc::new(socket.expect("a packet socket"));
    let mut ring = Ring::new(socket, RING_SLOTS).expect("a ring");
    keep_reading(TICK, || {
        let lengths = std::iter::from_fn(|| ring.next(|frame| frame.packet.map(|ip| ip.len())));
        lengths.filter(|&length| length == Some(FRAME - 14)).count()
    })
}

fn read_tun() -> ! {
    let device = tun();
    device.set_nonblocking(true).expect("a mode that TUN has");
    let mut buffer = [0; 1500];
    keep_reading(TICK, || {
        let lengths = std::iter::from_fn(|| device.recv(&mut buffer).ok());
        lengths.filter(|&length| length == FRAME - 14).count()
    })
}

fn read_pnet() -> ! {
    let config = pnet_datalink::Config { read_timeout: Some(SILENCE), ..Default::default() };
    let Ok(Channel::Ethernet(_, mut frames)) = pnet_datalink::channel(&lan(), config) else {
        panic!("pnet cannot capture");
    };
    keep_reading(Duration::ZERO, || frames.next().is_ok_and(|frame| frame.len() == FRAME).into())
}

/// Once a tick, calls `send` with each flow whose packet is due.
fn keep_sending(rate: u32, mut send: impl FnMut(&[usize])) -> ! {
    let (start, mut sent, mut flows) = (Instant::now(), 0, Vec::new());
    println!("0");
    loop {
        thread::sleep(TICK);
        let due = (start.elapsed().as_secs_f64() * f64::from(rate)) as usize;
        flows.clear();
        flows.extend((sent..due).map(|packet| packet % FLOWS));
        flows.chunks(BATCH).for_each(&mut send);
        sent = due;
    }
}

fn send_socket(rate: u32) -> ! {
    let open = |_| {
        let socket = UdpSocket::bind("0.0.0.0:0").expect("a descriptor for each flow");
        socket.connect(SERVER).expect("a route to the server");
        socket
    };
    let sockets: Vec<_> = (0..FLOWS).map(open).collect();
    keep_sending(rate, |flows| {
        for &flow in flows {
            sockets[flow].send(&[0; PAYLOAD]).expect("the server listens");
        }
    })
}

fn send_raw(rate: u32) -> ! {
    let protocol = Protocol::from(libc::IPPROTO_RAW);
    let socket = Socket::new(Domain::IPV4, Type::RAW, Some(protocol)).expect("a raw socket");
    let (packets, server) = (packets(), [Some(SockaddrIn::from(SERVER)); BATCH]);
    let slices: Vec<_> = packets.iter().map(|packet| [IoSlice::new(packet)]).collect();
    let mut headers = MultiHeaders::preallocate(BATCH, None);
    keep_sending(rate, |flows| {
        let batch = flows.iter().map(|&flow| &slices[flow]);
        sendmmsg(socket.as_raw_fd(), &mut headers, batch, server, [], MsgFlags::empty())
            .expect("a route to the server");
    })
}

fn send_tun(rate: u32) -> ! {
    let (device, packets) = (tun(), packets());
    keep_sending(rate, |flows| {
        for &flow in flows {
            device.send(&packets[flow]).expect("the device is up");
        }
    })
}

/// One IP packet of each flow.
fn packets() -> Vec<Vec<u8>> {
    let build = |flow| {
        let mut packet = Vec::new();
        PacketBuilder::ipv4(DEVICE.octets(), SERVER.ip().octets(), 64)
            .udp(10_000 + flow as u16, SERVER.port())
            .write(&mut packet, &[0; PAYLOAD])
            .expect("a packet of a legal size");
        packet
    };
    (0..FLOWS).map(build).collect()
}

fn tun() -> SyncDevice {
    DeviceBuilder::new().name(TUN).build_sync().expect("a TUN device")
}

fn lan() -> NetworkInterface {
    pnet_datalink::interfaces().into_iter().find(|nic| nic.name == "lan0").expect("lan0")
}
