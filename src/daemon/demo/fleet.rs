//! The demonstration's devices, and the server that checks what they sent.

use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread;
use std::time::Duration;

use rand::{Rng, SeedableRng};
use rand_chacha::ChaCha8Rng;
use socket2::SockRef;

use crate::sys;
use crate::time::Time;
use crate::traffic::generate::{Load, Pattern};

pub const DEVICES: u32 = 50;
/// Packets a second, over all devices.
pub const RATE: f64 = 1000.0;
/// A reading starts with its number and the time at which it was sent.
const HEADER_BYTES: usize = 12;

/// What the server has seen.
#[derive(Debug, Default)]
pub struct Arrived {
    /// From device to server, for each reading that came intact, in ascending order.
    pub delays: Vec<Duration>,
    /// Datagrams that were damaged, or had come before.
    pub wrong: u64,
}

/// Sends readings to `gateway` for `span` or until `stop`, and returns how many.
pub fn send(
    gateway: SocketAddr,
    span: Duration,
    stop: &AtomicBool,
    progress: impl Fn(Duration),
) -> io::Result<u32> {
    let devices = (0..DEVICES).map(|_| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)));
    let devices = devices.collect::<io::Result<Vec<_>>>()?;
    let sizes = "20-48".parse().map_err(io::Error::other)?;
    let load = Load { flows: DEVICES, sizes, ..Load::new(Pattern::Poisson, RATE) };
    let (start, mut sent) = (sys::now(), 0);
    for arrival in load.arrivals().map_err(io::Error::other)?.during(span) {
        if stop.load(Ordering::Relaxed) {
            break;
        }
        let elapsed = arrival.time.since(Time::ZERO);
        thread::sleep((start + elapsed).since(sys::now()));
        devices[arrival.flow as usize]
            .send_to(&reading(sent, sys::now(), arrival.size), gateway)?;
        sent += 1;
        progress(elapsed);
    }
    Ok(sent)
}

/// Takes readings until `stop` is set and none is left.
pub fn serve(socket: &UdpSocket, stop: &AtomicBool) -> io::Result<Arrived> {
    sys::socket::grow_receive_buffer(&SockRef::from(socket), 4 << 20)?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    let (mut arrived, mut seen, mut buffer) = (Arrived::default(), Vec::new(), [0; 2048]);
    loop {
        let stopping = stop.load(Ordering::Relaxed);
        match socket.recv(&mut buffer) {
            Ok(len) => arrived.note(&buffer[..len], sys::now(), &mut seen),
            Err(error) if error.kind() == io::ErrorKind::WouldBlock && stopping => break,
            Err(error) if error.kind() == io::ErrorKind::WouldBlock => {}
            Err(error) if error.kind() == io::ErrorKind::Interrupted => {}
            Err(error) => return Err(error),
        }
    }
    arrived.delays.sort_unstable();
    Ok(arrived)
}

impl Arrived {
    fn note(&mut self, datagram: &[u8], now: Time, seen: &mut Vec<bool>) {
        let Some((number, sent)) = verify(datagram) else { return self.wrong += 1 };
        seen.resize(seen.len().max(number + 1), false);
        if std::mem::replace(&mut seen[number], true) {
            self.wrong += 1;
        } else {
            self.delays.push(now.since(sent));
        }
    }
}

/// The bytes after the header follow from it and from the size, so any damage shows.
fn reading(number: u32, sent: Time, size: usize) -> Vec<u8> {
    let mut bytes = [&number.to_be_bytes()[..], &sent.as_nanos().to_be_bytes()].concat();
    let mut seed = [size as u8; 32];
    seed[..HEADER_BYTES].copy_from_slice(&bytes);
    bytes.resize(size.max(HEADER_BYTES), 0);
    ChaCha8Rng::from_seed(seed).fill_bytes(&mut bytes[HEADER_BYTES..]);
    bytes
}

fn verify(datagram: &[u8]) -> Option<(usize, Time)> {
    let (&number, rest) = datagram.split_first_chunk()?;
    let (&sent, noise) = rest.split_first_chunk()?;
    let (number, sent) = (u32::from_be_bytes(number), Time::from_nanos(u64::from_be_bytes(sent)));
    let intact = !noise.is_empty() && datagram == reading(number, sent, datagram.len());
    intact.then_some((number as usize, sent))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_server_notices_a_changed_bit_a_cut_and_a_repeat() {
        let (mut arrived, mut seen) = (Arrived::default(), Vec::new());
        let whole = reading(3, Time::ZERO, 20);
        for at in 0..whole.len() {
            let mut changed = whole.clone();
            changed[at] ^= 1;
            arrived.note(&changed, Time::ZERO, &mut seen);
            arrived.note(&whole[..at], Time::ZERO, &mut seen);
        }
        assert_eq!((arrived.delays.len(), arrived.wrong), (0, 40));
        (0..2).for_each(|_| arrived.note(&whole, Time::ZERO, &mut seen));
        assert_eq!((arrived.delays.len(), arrived.wrong), (1, 41));
    }
}
