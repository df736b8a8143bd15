//! Single datagrams.

use std::io::IoSlice;
use std::net::{SocketAddr, UdpSocket};
use std::os::fd::AsRawFd;
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sheaf_lab::PATIENCE;
use sheaf_lab::nix::sys::socket::{ControlMessage, MsgFlags, SockaddrStorage, sendmsg};

pub fn address(text: &str) -> SocketAddr {
    text.parse().unwrap()
}

/// Bytes that depend on `seed` and do not compress.
pub fn noise(seed: u64, length: usize) -> Vec<u8> {
    let mut bytes = vec![0; length];
    ChaCha8Rng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

#[track_caller]
pub fn receive(socket: &UdpSocket) -> (Vec<u8>, SocketAddr) {
    let mut buffer = vec![0; 1 << 16];
    let (length, from) = socket.recv_from(&mut buffer).expect("a datagram arrives");
    buffer.truncate(length);
    (buffer, from)
}

/// Asserts that the next datagram is `payload`, and returns its source.
#[track_caller]
pub fn expect(socket: &UdpSocket, payload: &[u8]) -> SocketAddr {
    let (found, from) = receive(socket);
    let show = |bytes: &[u8]| format!("{} bytes: {:.60}", bytes.len(), bytes.escape_ascii());
    assert!(found == payload, "expected {}\nreceived {}", show(payload), show(&found));
    from
}

/// Whether a datagram arrives within `limit`. It is read and thrown away.
pub fn hears(socket: &UdpSocket, limit: Duration) -> bool {
    socket.set_read_timeout(Some(limit)).unwrap();
    let heard = socket.recv(&mut [0]).is_ok();
    socket.set_read_timeout(Some(PATIENCE)).unwrap();
    heard
}

#[track_caller]
pub fn assert_silent(socket: &UdpSocket) {
    assert!(!hears(socket, Duration::from_millis(200)), "a datagram arrived that should not have");
}

/// Sends a request to `to`, which `server` must receive next, and a reply, which must come back
/// from `to`. Returns the source that the server saw.
#[track_caller]
pub fn round_trip(device: &UdpSocket, to: SocketAddr, server: &UdpSocket) -> SocketAddr {
    static SERIAL: AtomicU32 = AtomicU32::new(0);
    let serial = SERIAL.fetch_add(1, Ordering::Relaxed);
    let (request, reply) = (format!("request {serial}"), format!("reply {serial}"));
    device.send_to(request.as_bytes(), to).unwrap();
    let seen = expect(server, request.as_bytes());
    server.send_to(reply.as_bytes(), seen).unwrap();
    assert_eq!(expect(device, reply.as_bytes()), to);
    seen
}

/// Sends five and a half segments as one UDP GSO buffer, and returns them.
pub fn send_segments(device: &UdpSocket, to: SocketAddr) -> Vec<Vec<u8>> {
    const SEGMENT: u16 = 100;
    let buffer = noise(1, 550);
    let (data, control) = ([IoSlice::new(&buffer)], [ControlMessage::UdpGsoSegments(&SEGMENT)]);
    let to = SockaddrStorage::from(to);
    sendmsg(device.as_raw_fd(), &data, &control, MsgFlags::empty(), Some(&to)).unwrap();
    buffer.chunks(SEGMENT.into()).map(<[u8]>::to_vec).collect()
}

/// Asserts that a UDP GSO buffer arrives as its datagrams.
#[track_caller]
pub fn assert_segments_survive(device: &UdpSocket, to: SocketAddr, server: &UdpSocket) {
    for segment in send_segments(device, to) {
        expect(server, &segment);
    }
}
