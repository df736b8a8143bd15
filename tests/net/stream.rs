//! Numbered datagrams from a device to a server, sent and checked in the background.

use std::net::{SocketAddr, UdpSocket};
use std::sync::{Arc, Mutex, MutexGuard};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};

use sheaf_lab::wait_until;

#[derive(Clone, Copy)]
pub struct Shape {
    /// Packets a second, or fewer if the machine cannot keep up.
    pub rate: u32,
    /// Bytes of payload, at least 4.
    pub size: usize,
    /// How far the device may run ahead of the server. It keeps a daemon that the machine has
    /// stalled from overflowing a kernel buffer.
    pub window: usize,
}

impl Shape {
    pub const STEADY: Self = Self { rate: 1000, size: 32, window: usize::MAX };
    /// What fits the kernel buffers of a daemon without privileges.
    pub const GENTLE: Self = Self { rate: 5000, size: 32, window: 100 };
}

#[derive(Clone, Copy)]
pub struct Arrival {
    pub number: usize,
    pub from: SocketAddr,
    pub at: Instant,
    pub delay: Duration,
}

#[derive(Default)]
struct Tally {
    sent_at: Vec<Instant>,
    arrivals: Vec<Arrival>,
    damaged: usize,
    stopped: bool,
    dropped: bool,
}

pub struct Stream {
    tally: Arc<Mutex<Tally>>,
    thread: Option<JoinHandle<()>>,
}

impl Stream {
    pub fn start(device: UdpSocket, to: SocketAddr, server: UdpSocket, shape: Shape) -> Self {
        let tally = Arc::<Mutex<Tally>>::default();
        let shared = Arc::clone(&tally);
        let thread = thread::spawn(move || run(&device, to, &server, shape, &shared));
        Self { tally, thread: Some(thread) }
    }

    fn tally(&self) -> MutexGuard<'_, Tally> {
        self.tally.lock().unwrap()
    }

    pub fn sent(&self) -> usize {
        self.tally().sent_at.len()
    }

    pub fn received(&self) -> usize {
        self.tally().arrivals.len()
    }

    /// Waits until a packet arrives that has yet to be sent, and returns the first such.
    #[track_caller]
    pub fn flows(&self) -> Arrival {
        let (next, known) = (self.sent(), self.received());
        let fresh = || self.tally().arrivals[known..].iter().find(|a| a.number >= next).copied();
        wait_until("traffic flows", || fresh().is_some());
        fresh().unwrap()
    }

    /// Waits until `count` more packets have arrived.
    #[track_caller]
    pub fn carry(&self, count: usize) {
        let goal = self.received() + count;
        while self.received() < goal {
            self.flows();
        }
    }

    /// Stops sending, and goes on receiving.
    pub fn stop(&self) {
        self.tally().stopped = true;
    }

    /// Stops sending, and waits for the last packet.
    #[track_caller]
    pub fn finish(&self) {
        self.stop();
        let last = self.sent() - 1;
        let arrived = || self.tally().arrivals.iter().rev().any(|a| a.number == last);
        wait_until("the last packet arrives", arrived);
    }

    /// What has arrived, which must be undamaged and hold nothing twice.
    #[track_caller]
    pub fn arrivals(&self) -> Vec<Arrival> {
        let (arrivals, damaged) = {
            let tally = self.tally();
            (tally.arrivals.clone(), tally.damaged)
        };
        assert_eq!(damaged, 0, "packets were damaged, or belong to another flow");
        let mut numbers: Vec<_> = arrivals.iter().map(|arrival| arrival.number).collect();
        numbers.sort_unstable();
        assert!(numbers.is_sorted_by(|a, b| a < b), "a packet arrived twice");
        arrivals
    }

    /// The numbers of the packets that were sent and have not arrived.
    #[track_caller]
    pub fn missing(&self) -> Vec<usize> {
        let arrivals = self.arrivals();
        let mut arrived = vec![false; self.sent()];
        arrivals.iter().for_each(|arrival| arrived[arrival.number] = true);
        (0..arrived.len()).filter(|&number| !arrived[number]).collect()
    }

    /// Finishes, and asserts that every packet arrived, in order and from one source.
    #[track_caller]
    pub fn assert_whole(&self) {
        self.finish();
        let missing = self.missing();
        let (count, sent) = (missing.len(), self.sent());
        assert!(count == 0, "{count} of {sent} packets are missing, first {}", missing[0]);
        assert!(self.arrivals().is_sorted_by_key(|arrival| arrival.number), "packets overtook");
        self.assert_one_source();
    }

    #[track_caller]
    pub fn assert_one_source(&self) {
        let mut sources: Vec<_> = self.arrivals().iter().map(|arrival| arrival.from).collect();
        sources.dedup();
        assert_eq!(sources.len(), 1, "the server saw {sources:?}");
    }
}

impl Drop for Stream {
    fn drop(&mut self) {
        if let Ok(mut tally) = self.tally.lock() {
            tally.dropped = true;
        }
        let outcome = self.thread.take().unwrap().join();
        assert!(outcome.is_ok() || thread::panicking(), "the stream failed");
    }
}

fn run(device: &UdpSocket, to: SocketAddr, server: &UdpSocket, shape: Shape, tally: &Mutex<Tally>) {
    /// Time lost beyond this is not made up for with a burst.
    const CATCH_UP: Duration = Duration::from_millis(20);
    let flow = device.local_addr().unwrap().port();
    let payload = |number: usize| -> Vec<u8> {
        let pattern = [&(number as u32).to_be_bytes()[..], &flow.to_be_bytes()].concat();
        let mut payload = pattern.repeat(shape.size.div_ceil(pattern.len()));
        payload.truncate(shape.size);
        payload
    };
    let (mut due, mut heard, mut buffer) = (Instant::now(), 0, vec![0; 1 << 16]);
    server.set_nonblocking(true).unwrap();
    loop {
        thread::sleep(Duration::from_millis(2));
        let mut tally = tally.lock().unwrap();
        if tally.dropped {
            return server.set_nonblocking(false).unwrap();
        }
        while let Ok((length, from)) = server.recv_from(&mut buffer) {
            let number = u32::from_be_bytes(*buffer.first_chunk().unwrap()) as usize;
            match tally.sent_at.get(number).map(Instant::elapsed) {
                Some(delay) if buffer[..length] == payload(number) => {
                    tally.arrivals.push(Arrival { number, from, at: Instant::now(), delay });
                    heard = heard.max(number + 1);
                }
                _ => tally.damaged += 1,
            }
        }
        let now = Instant::now();
        due = due.max(now - CATCH_UP);
        while !tally.stopped && due <= now && tally.sent_at.len() - heard < shape.window {
            device.send_to(&payload(tally.sent_at.len()), to).unwrap();
            tally.sent_at.push(now);
            due += Duration::from_secs(1) / shape.rate;
        }
    }
}
