//! The demonstration's devices, and the server that checks what they sent.

use std::collections::HashMap;
use std::io;
use std::net::{Ipv4Addr, SocketAddr, UdpSocket};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc::{Receiver, Sender};
use std::thread;
use std::time::Duration;

use socket2::SockRef;

use super::sensor::Sensor;
use crate::sys;
use crate::time::Time;
use crate::traffic::generate::{Load, Pattern};

pub const DEVICES: u32 = 50;
/// Packets a second, over all devices.
pub const RATE: f64 = 500.0;

/// A reading and when it was sent, which the server is told directly.
pub type Expected = (Vec<u8>, Time);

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
    server: &Sender<Expected>,
    stop: &AtomicBool,
    progress: impl Fn(Duration),
) -> io::Result<u32> {
    let devices = (0..DEVICES).map(|_| UdpSocket::bind((Ipv4Addr::LOCALHOST, 0)));
    let devices = devices.collect::<io::Result<Vec<_>>>()?;
    let mut sensors: Vec<_> = (0..DEVICES).map(Sensor::new).collect();
    let load = Load { flows: DEVICES, ..Load::new(Pattern::Poisson, RATE) };
    let (start, mut sent) = (sys::now(), 0);
    for arrival in load.arrivals().map_err(io::Error::other)?.during(span) {
        if stop.load(Ordering::Relaxed) {
            break;
        }
        let elapsed = arrival.time.since(Time::ZERO);
        thread::sleep((start + elapsed).since(sys::now()));
        let reading = sensors[arrival.flow as usize].read(elapsed);
        server.send((reading.clone(), sys::now())).map_err(io::Error::other)?;
        devices[arrival.flow as usize].send_to(&reading, gateway)?;
        sent += 1;
        progress(elapsed);
    }
    Ok(sent)
}

/// Takes readings until `stop` is set and none is left.
pub fn serve(
    socket: &UdpSocket,
    devices: &Receiver<Expected>,
    stop: &AtomicBool,
) -> io::Result<Arrived> {
    sys::socket::grow_receive_buffer(&SockRef::from(socket), 4 << 20)?;
    socket.set_read_timeout(Some(Duration::from_millis(50)))?;
    let (mut arrived, mut expected, mut buffer) = (Arrived::default(), HashMap::new(), [0; 2048]);
    loop {
        let stopping = stop.load(Ordering::Relaxed);
        match socket.recv(&mut buffer) {
            Ok(len) => {
                expected.extend(devices.try_iter());
                arrived.note(&buffer[..len], sys::now(), &mut expected);
            }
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
    fn note(&mut self, datagram: &[u8], now: Time, expected: &mut HashMap<Vec<u8>, Time>) {
        match expected.remove(datagram) {
            Some(sent) => self.delays.push(now.since(sent)),
            None => self.wrong += 1,
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_server_notices_a_cut_and_a_repeat() {
        let reading = Sensor::new(1).read(Duration::ZERO);
        let (mut arrived, mut expected) =
            (Arrived::default(), [(reading.clone(), Time::ZERO)].into());
        for (datagram, counts) in [(&reading[1..], (0, 1)), (&reading, (1, 1)), (&reading, (1, 2))]
        {
            arrived.note(datagram, Time::ZERO, &mut expected);
            assert_eq!((arrived.delays.len(), arrived.wrong), counts);
        }
    }
}
