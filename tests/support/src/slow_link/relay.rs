//! The link's sockets and threads. Each socket has a thread that reads, and one thread delivers.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::thread;
use std::time::{Duration, Instant};

use super::queue::{Packet, Queue};
use super::{Datagram, Direction, LinkSettings, Outcome};
use crate::{Host, local_address};

/// How long a thread may take to notice that the link has stopped.
const STOP_CHECK: Duration = Duration::from_millis(100);

pub struct Relay {
    pub near: Arc<UdpSocket>,
    /// Wakes the delivery thread.
    pub changed: Condvar,
    hub: SocketAddr,
    state: Mutex<State>,
}

pub struct State {
    /// Indexed by [`Direction`].
    pub queues: [Queue; 2],
    pub mappings: Vec<Mapping>,
    pub blocked_ports: Vec<u16>,
    pub log: Vec<Datagram>,
    stopped: bool,
}

/// A source on the gateway's side, and the socket that stands for it towards the hub.
pub struct Mapping {
    pub near: SocketAddr,
    far: Arc<UdpSocket>,
}

impl Relay {
    pub fn start(hub: SocketAddr, settings: LinkSettings) -> Arc<Self> {
        let state = Mutex::new(State {
            queues: Direction::BOTH.map(|_| Queue::new(Instant::now(), settings)),
            mappings: Vec::new(),
            blocked_ports: Vec::new(),
            log: Vec::new(),
            stopped: false,
        });
        let relay = Arc::new(Self { near: open_socket(), changed: Condvar::new(), hub, state });
        relay.spawn_reader(&relay.near, |relay, source, payload| {
            relay.map(source);
            relay.enter(Direction::Up, source, payload);
        });
        let shared = Arc::clone(&relay);
        thread::spawn(move || shared.deliver());
        relay
    }

    pub fn stop(&self) {
        self.state().stopped = true;
    }

    /// The log stays readable after a panic, so that a failing test can print it.
    pub fn state(&self) -> MutexGuard<'_, State> {
        self.state.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn spawn_reader(
        self: &Arc<Self>,
        socket: &Arc<UdpSocket>,
        handle: impl Fn(&Arc<Self>, SocketAddr, &[u8]) + Send + 'static,
    ) {
        let (relay, socket) = (Arc::clone(self), Arc::clone(socket));
        thread::spawn(move || {
            let mut buffer = vec![0; 1 << 16];
            while !relay.state().stopped {
                if let Ok((length, source)) = socket.recv_from(&mut buffer) {
                    handle(&relay, source, &buffer[..length]);
                }
            }
        });
    }

    /// Opens a far socket for a source that has none.
    fn map(self: &Arc<Self>, near: SocketAddr) {
        let mut state = self.state();
        if state.mappings.iter().all(|mapping| mapping.near != near) {
            let far = open_socket();
            self.spawn_reader(&far, move |relay, _, payload| {
                relay.enter(Direction::Down, near, payload);
            });
            state.mappings.push(Mapping { near, far });
        }
    }

    fn enter(&self, direction: Direction, near: SocketAddr, payload: &[u8]) {
        let mut state = self.state();
        let packet = Packet { near, payload: payload.to_vec(), entered: Instant::now() };
        if state.blocked_ports.contains(&near.port()) {
            state.record(direction, &packet, Outcome::BlockedPort);
        } else if let Err((packet, outcome)) = state.queues[direction as usize].push(packet) {
            state.record(direction, &packet, outcome);
        }
        self.changed.notify_one();
    }

    fn deliver(&self) {
        let mut state = self.state();
        while !state.stopped {
            let now = Instant::now();
            for direction in Direction::BOTH {
                while let Some((packet, outcome)) = state.queues[direction as usize].pop(now) {
                    if outcome == Outcome::Delivered {
                        self.send(&state, direction, &packet);
                    }
                    state.record(direction, &packet, outcome);
                }
            }
            let arrivals = state.queues.iter().filter_map(Queue::next_arrival);
            let wake = arrivals.fold(now + STOP_CHECK, Instant::min);
            let pause = wake.saturating_duration_since(Instant::now());
            state = self.changed.wait_timeout(state, pause).expect("no thread has panicked").0;
        }
    }

    fn send(&self, state: &State, direction: Direction, packet: &Packet) {
        let (socket, to) = match direction {
            Direction::Up => {
                let mapping = state.mappings.iter().find(|mapping| mapping.near == packet.near);
                (&mapping.expect("every source is mapped").far, self.hub)
            }
            Direction::Down => (&self.near, packet.near),
        };
        socket.send_to(&packet.payload, to).expect("loopback takes a datagram");
    }
}

impl State {
    fn record(&mut self, direction: Direction, packet: &Packet, outcome: Outcome) {
        self.log.push(Datagram {
            direction,
            near: packet.near,
            size: packet.size(),
            first_byte: packet.payload.first().copied(),
            entered: packet.entered,
            left: Instant::now(),
            outcome,
        });
    }
}

fn open_socket() -> Arc<UdpSocket> {
    let socket = Host::local().udp(local_address());
    socket.set_read_timeout(Some(STOP_CHECK)).expect("the timeout is not zero");
    Arc::new(socket)
}
