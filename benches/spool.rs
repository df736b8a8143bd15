//! Fills a gateway's spool on loopback, restarts the gateway, and drains the spool.
//!
//! `cargo bench --bench spool` runs both sizes, and `-- 100MB` one. The files go under `TMPDIR`,
//! which must be on a real disk for the kernel to count what is written.

use std::net::UdpSocket;
use std::time::{Duration, Instant};
use std::{env, fs, thread};

use sheaf_lab::{Host, Node, Pair, Signal, local_address, use_binary};

/// The spool's size, and the payload of the datagrams that fill it.
const CASES: [(&str, u64, usize); 2] = [("100MB", 100_000_000, 64), ("1GB", 1_000_000_000, 400)];
const PACKETS_A_SECOND: u64 = 20_000;
/// Two IPv4 addresses and ports, and the rest of a record.
const ADDRESS_LEN: usize = 12;
const RECORD_OVERHEAD: usize = 15;

fn main() {
    use_binary(env!("CARGO_BIN_EXE_sheaf").into());
    let chosen: Vec<String> = env::args().skip(1).filter(|it| !it.starts_with('-')).collect();
    println!(
        "| Spool | Payload | Packets | Missing | Written | Start after SIGKILL | Drained a second | Peak memory |"
    );
    println!("|---|--:|--:|--:|--:|--:|--:|--:|");
    for (name, size, payload) in CASES {
        if chosen.is_empty() || chosen.iter().any(|it| it == name) {
            run(name, size, payload);
        }
    }
}

fn run(name: &str, size: u64, payload: usize) {
    let (mut pair, port, to) = (Pair::local(), local_address(), local_address());
    let yaml = format!(
        "ports: [{{ type: udp, listen: '{port}', to: '{to}' }}]\n\
         state_dir: state\nclasses: [{{ name: all, spool: {size} }}]"
    );
    pair.configure_gateway("", &yaml);
    pair.configure_hub(&format!("allow: ['{to}']"), "");
    // A thousandth is left for the files' headers.
    let packets = (size - size / 1000) / (payload + ADDRESS_LEN + RECORD_OVERHEAD) as u64;

    pair.gateway.start();
    let device = Host::local().udp(local_address());
    device.connect(port).expect("the gateway's port");
    fill(&device, packets, payload);
    thread::sleep(Duration::from_secs(3));
    let written = process_figure(&pair.gateway, "io", "write_bytes:");
    let filling_memory = process_figure(&pair.gateway, "status", "VmHWM:");
    pair.gateway.stop(Signal::SIGKILL);

    let began = Instant::now();
    pair.gateway.start();
    let start = began.elapsed();
    let server = Host::local().udp(to);
    socket2::SockRef::from(&server).set_recv_buffer_size(4 << 20).expect("a buffer");
    pair.hub.start();
    let (arrived, time) = drain(&server, packets);
    let memory = filling_memory.max(process_figure(&pair.gateway, "status", "VmHWM:"));

    let ratio = written as f64 / (packets * (payload + ADDRESS_LEN) as u64) as f64;
    println!(
        "| {name} | {payload} B | {packets} | {} | {ratio:.2} | {start:.0?} | {:.0} | {:.1} MiB |",
        packets - arrived,
        arrived as f64 / time.as_secs_f64(),
        memory as f64 / 1024.0,
    );
}

fn fill(device: &UdpSocket, packets: u64, payload: usize) {
    let (began, mut datagram) = (Instant::now(), vec![b'.'; payload]);
    for number in 0..packets {
        if number % 20 == 0 {
            let due = Duration::from_secs_f64(number as f64 / PACKETS_A_SECOND as f64);
            thread::sleep(due.saturating_sub(began.elapsed()));
        }
        datagram[..8].copy_from_slice(&number.to_be_bytes());
        device.send(&datagram).expect("the gateway listens");
    }
}

/// How many different packets arrive, and the time from the first to the last.
fn drain(server: &UdpSocket, packets: u64) -> (u64, Duration) {
    server.set_read_timeout(Some(Duration::from_secs(10))).expect("a timeout");
    let (mut seen, mut arrived, mut number) = (vec![false; packets as usize], 0, [0; 8]);
    let mut times: Option<(Instant, Instant)> = None;
    while arrived < packets && server.recv(&mut number).is_ok() {
        arrived +=
            u64::from(!std::mem::replace(&mut seen[u64::from_be_bytes(number) as usize], true));
        let now = Instant::now();
        times = Some((times.map_or(now, |(first, _)| first), now));
    }
    (arrived, times.map_or(Duration::ZERO, |(first, last)| last - first))
}

/// The number after `key` in one of the daemon's files in `/proc`.
fn process_figure(node: &Node, file: &str, key: &str) -> u64 {
    let text = fs::read_to_string(format!("/proc/{}/{file}", node.process().id())).expect("/proc");
    let line = text.lines().find_map(|line| line.strip_prefix(key)).expect("the figure");
    line.split_whitespace().next().and_then(|it| it.parse().ok()).expect("a number")
}
