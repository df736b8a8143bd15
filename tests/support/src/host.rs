//! Hosts: this machine's loopback, or a network namespace.

use std::fs::{self, File};
use std::io;
use std::net::{Ipv4Addr, SocketAddr, TcpListener, ToSocketAddrs, UdpSocket};
use std::os::fd::AsRawFd;
use std::process::{self, Command, Output};
use std::sync::Arc;
use std::sync::atomic::{AtomicU16, Ordering};
use std::{panic, thread};

use nix::sched::{CloneFlags, setns, unshare};
use nix::sys::socket::{setsockopt, sockopt};

use crate::{PATIENCE, Process, holds_within, wait_until};

/// A loopback address and port that nothing else uses, for UDP or TCP.
///
/// The address comes from the process id, so test binaries that run at once never collide.
pub fn local_address() -> SocketAddr {
    static PORT: AtomicU16 = AtomicU16::new(20_000);
    let ip = Ipv4Addr::from_bits(0x7f40_0000 | process::id());
    loop {
        let address = SocketAddr::from((ip, PORT.fetch_add(1, Ordering::Relaxed)));
        // Another program may hold the port on the wildcard address.
        let wildcard = (Ipv4Addr::LOCALHOST, address.port());
        if UdpSocket::bind(wildcard).is_ok() && TcpListener::bind(wildcard).is_ok() {
            return address;
        }
    }
}

/// Where sockets are opened and programs run.
///
/// A namespace has no name, only a descriptor. So it cannot collide with another, and the kernel
/// removes it with its last user however the test ends.
#[derive(Clone)]
pub struct Host(Option<Arc<File>>);

impl Host {
    /// The machine itself, of which only loopback may be used.
    pub fn local() -> Self {
        Self(None)
    }

    /// A new namespace with loopback up, and IPv6 addresses usable at once.
    pub fn isolated() -> Self {
        let host = Self::try_new().expect("a network namespace needs root");
        host.sysctl("ipv6/conf/default/accept_dad", "0");
        host.sysctl("ipv6/conf/default/router_solicitations", "0");
        host.run("ip link set lo up");
        host
    }

    pub(crate) fn try_new() -> io::Result<Self> {
        let namespace = thread::spawn(|| {
            unshare(CloneFlags::CLONE_NEWNET)?;
            File::open("/proc/thread-self/ns/net")
        });
        Ok(Self(Some(Arc::new(namespace.join().expect("no panic")?))))
    }

    /// Runs `work` inside. Sockets that it opens and programs that it starts stay there.
    pub fn enter<T: Send>(&self, work: impl FnOnce() -> T + Send) -> T {
        let Some(namespace) = &self.0 else { return work() };
        thread::scope(|scope| {
            let inside = scope.spawn(|| {
                setns(namespace, CloneFlags::CLONE_NEWNET).expect("the namespace can be entered");
                work()
            });
            inside.join().unwrap_or_else(|cause| panic::resume_unwind(cause))
        })
    }

    /// Runs a shell script that sets up the namespace, and returns what it printed.
    #[track_caller]
    pub fn run(&self, script: &str) -> String {
        assert!(self.0.is_some(), "the machine's own network is never changed");
        let output = self.output(Command::new("sh").args(["-ec", script]));
        assert!(output.status.success(), "{script}\n{}", String::from_utf8_lossy(&output.stderr));
        String::from_utf8_lossy(&output.stdout).into_owned()
    }

    /// Runs a program to its end.
    pub fn output(&self, command: &mut Command) -> Output {
        self.enter(|| command.output()).unwrap_or_else(|error| panic!("{command:?}: {error}"))
    }

    /// Starts a program, keeping what it prints.
    pub fn spawn(&self, command: &mut Command) -> Process {
        self.enter(|| Process::spawn(command))
    }

    /// Sets a key under the namespace's `/proc/sys/net`.
    pub fn sysctl(&self, key: &str, value: &str) {
        assert!(self.0.is_some(), "the machine's own network is never changed");
        self.enter(|| fs::write(format!("/proc/sys/net/{key}"), value))
            .unwrap_or_else(|error| panic!("{key}: {error}"));
    }

    /// Reads a file under the host's `/proc/net`.
    pub fn proc_net(&self, name: &str) -> String {
        self.enter(|| fs::read_to_string(format!("/proc/thread-self/net/{name}")))
            .unwrap_or_else(|error| panic!("{name}: {error}"))
    }

    /// One of the kernel's IPv4 counters, such as `("Udp", "NoPorts")`.
    pub fn counter(&self, protocol: &str, name: &str) -> u64 {
        let table = self.proc_net("snmp");
        let mut rows =
            table.lines().filter_map(|row| row.strip_prefix(protocol)?.strip_prefix(": "));
        let [names, values] = [(); 2].map(|()| rows.next().expect("a known protocol").split(' '));
        let (_, value) =
            names.zip(values).find(|&(found, _)| found == name).expect("a known counter");
        value.parse().expect("a count")
    }

    /// Whether a UDP socket is bound to `port`.
    pub fn listens_on(&self, port: u16) -> bool {
        let suffix = format!(":{port:04X}");
        let table = self.proc_net("udp") + &self.proc_net("udp6");
        table.lines().filter_map(|row| row.split_whitespace().nth(1)).any(|a| a.ends_with(&suffix))
    }

    /// Joins two namespaces with a veth pair, whose offloads stay on. Each end is an interface's
    /// name followed by its addresses: `"lan0 10.0.1.1/24 fd00:1::1/64"`.
    pub fn connect(&self, near: &str, other: &Self, far: &str) {
        let name = |end: &str| end.split(' ').next().unwrap_or_default().to_owned();
        let namespace = other.0.as_ref().expect("the other host is a namespace").as_raw_fd();
        let namespace = format!("/proc/{}/fd/{namespace}", process::id());
        let (near_name, far_name) = (name(near), name(far));
        self.run(&format!("ip link add {near_name} type veth peer {far_name} netns {namespace}"));
        for (host, end) in [(self, near), (other, far)] {
            let name = name(end);
            let addresses = end.split(' ').skip(1).map(|a| format!("ip addr add {a} dev {name}\n"));
            host.run(&format!("{}ip link set {name} up", addresses.collect::<String>()));
        }
        // The kernel notices a carrier up to a second late, and drops packets until then.
        for (host, name) in [(self, near_name), (other, far_name)] {
            let show = format!("ip link show {name}");
            wait_until("the link is up", || host.run(&show).contains("state UP"));
        }
    }

    /// A UDP socket with a large buffer, whose reads give up after [`PATIENCE`].
    pub fn udp(&self, address: impl ToSocketAddrs + Send) -> UdpSocket {
        const BUFFER: usize = 16 << 20;
        let socket = self.enter(move || {
            // A program that another test is starting holds a copy of every socket until its `exec`.
            let mut bound = UdpSocket::bind(&address);
            holds_within(PATIENCE, || {
                let is_in_use =
                    bound.as_ref().is_err_and(|it| it.kind() == io::ErrorKind::AddrInUse);
                if is_in_use {
                    bound = UdpSocket::bind(&address);
                }
                !is_in_use
            });
            bound
        });
        let socket = socket.expect("the address is free");
        socket.set_read_timeout(Some(PATIENCE)).expect("the timeout is not zero");
        setsockopt(&socket, sockopt::RcvBufForce, &BUFFER)
            .or_else(|_| setsockopt(&socket, sockopt::RcvBuf, &BUFFER))
            .expect("the kernel caps a size that is too large");
        socket
    }
}
