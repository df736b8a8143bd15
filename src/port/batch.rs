//! Datagrams on their way to one socket, sent with few system calls.

use std::io;
use std::iter::once;
use std::net::SocketAddr;
use std::sync::Arc;

use socket2::Socket;

use crate::engine::stats::IoStats;
use crate::host::Feature;
use crate::packet::{MAX_PACKET, MAX_PAYLOAD};
use crate::sys::{Envelope, Message, Sender};

/// The oldest kernels with UDP GSO accept no more segments in one message.
const MAX_SEGMENTS: usize = 64;

pub struct Batch {
    bytes: Vec<u8>,
    len: usize,
    /// The `len` at which the batch is full.
    limit: usize,
    runs: Vec<Run>,
    /// How many runs have been sent or have failed.
    done: usize,
    /// False if the kernel lacks segmentation offload, or once it has refused it.
    gso: bool,
    sender: Sender,
    stats: Arc<IoStats>,
}

/// Consecutive datagrams that GSO sends as one message. They have the same envelope and the same
/// length, except that the last may be shorter.
struct Run {
    envelope: Envelope,
    start: usize,
    end: usize,
    segment: usize,
    datagrams: usize,
    /// How many of the peer's packets each datagram is counted as.
    packets_each: u32,
    /// Sending the run as one message has failed, so its datagrams are sent one by one.
    without_gso: bool,
}

/// What became of a batch, in packets.
#[derive(Debug, Default)]
pub struct Sent {
    pub packets: u64,
    pub failed: u64,
    /// The latest failure, with its destination.
    pub error: Option<(SocketAddr, io::Error)>,
}

impl Sent {
    pub fn add(&mut self, later: Self) {
        self.packets += later.packets;
        self.failed += later.failed;
        self.error = later.error.or(self.error.take());
    }
}

impl Batch {
    pub fn new(limit: usize, stats: Arc<IoStats>) -> Self {
        Self {
            bytes: vec![0; limit + MAX_PACKET],
            len: 0,
            limit,
            runs: Vec::with_capacity(Sender::CAPACITY),
            done: 0,
            gso: Feature::UdpGso.is_present(),
            sender: Sender::new(),
            stats,
        }
    }

    pub fn is_empty(&self) -> bool {
        self.runs.is_empty()
    }

    pub fn is_full(&self) -> bool {
        self.len >= self.limit || self.runs.len() >= Sender::CAPACITY
    }

    /// Copies a datagram in, as [`Batch::commit`] describes. Fails if the batch is full or the
    /// datagram is longer than any packet.
    #[inline]
    pub fn push(
        &mut self,
        bytes: &[u8],
        envelope: Envelope,
        packets: u32,
        may_join: bool,
    ) -> io::Result<()> {
        if self.is_full() || bytes.len() > MAX_PACKET {
            return Err(io::Error::from_raw_os_error(libc::ENOBUFS));
        }
        self.space()[..bytes.len()].copy_from_slice(bytes);
        self.commit(bytes.len(), envelope, packets, may_join);
        Ok(())
    }

    /// Where to write the next datagram. Unless the batch is full, it has [`MAX_PACKET`] bytes.
    pub fn space(&mut self) -> &mut [u8] {
        &mut self.bytes[self.len..]
    }

    /// Adds the first `len` bytes of [`Batch::space`], which are counted as `packets` packets.
    #[inline]
    pub fn commit(&mut self, len: usize, envelope: Envelope, packets: u32, may_join: bool) {
        let (start, end) = (self.len, self.len + len);
        self.len = end;
        match self.runs.last_mut() {
            Some(run) if may_join && self.gso && run.can_append(len, &envelope, packets) => {
                run.end = end;
                run.datagrams += 1;
            }
            _ => {
                let segment = if may_join { len } else { 0 };
                let (datagrams, without_gso) = (1, false);
                self.runs.push(Run {
                    envelope,
                    start,
                    end,
                    segment,
                    datagrams,
                    packets_each: packets,
                    without_gso,
                });
            }
        }
    }

    /// Sends all that `socket` will take. The batch is then empty unless the socket pushed back.
    pub fn send(&mut self, socket: &Socket) -> Sent {
        let mut sent = Sent::default();
        let (mut retried, mut gso_error) = (false, None);
        while self.done < self.runs.len() {
            let error = match self.try_send(socket) {
                Ok(packets) => {
                    sent.packets += packets;
                    retried = false;
                    // The datagram failed with GSO and passed without it, so GSO was at fault.
                    gso_error.take().inspect(|error| self.disable_gso(error));
                    continue;
                }
                Err(error) if error.kind() == io::ErrorKind::WouldBlock => return sent,
                Err(error) => error,
            };
            let (run, code) = (&mut self.runs[self.done], error.raw_os_error().unwrap_or(0));
            gso_error = None;
            if run.envelope.connected && !retried {
                // A connected socket reports an ICMP error about an earlier datagram instead of
                // sending this one.
                retried = true;
            } else if run.datagrams > 1 && !run.without_gso {
                run.without_gso = true;
                gso_error = matches!(code, libc::EIO | libc::EINVAL).then_some(error);
            } else if run.envelope.from.is_some()
                && matches!(code, libc::EINVAL | libc::ENETUNREACH)
            {
                // The host has lost the address that it was reached on.
                run.envelope.from = None;
            } else {
                sent.error = Some((run.envelope.to, error));
                sent.failed += self.advance_one_datagram();
                retried = false;
            }
        }
        self.clear();
        sent
    }

    /// The destination of the first datagram that is still to be sent.
    pub fn next_destination(&self) -> Option<SocketAddr> {
        self.runs.get(self.done).map(|run| run.envelope.to)
    }

    /// Empties the batch, and returns the packets that were still in it.
    pub fn clear(&mut self) -> u64 {
        let left = self.runs[self.done..].iter().map(Run::packets).sum();
        self.runs.clear();
        (self.len, self.done) = (0, 0);
        left
    }

    /// Makes one system call, and returns the packets that it sent.
    fn try_send(&mut self, socket: &Socket) -> io::Result<u64> {
        let runs = &self.runs[self.done..];
        if let [run @ Run { without_gso: true, .. }, ..] = runs {
            let bytes = &self.bytes[run.start..run.end.min(run.start + run.segment)];
            let message = Message { envelope: &run.envelope, bytes, segment: None };
            self.sender.send(socket, once(message))?;
            return Ok(self.advance_one_datagram());
        }
        let messages = runs.iter().map(|run| Message {
            envelope: &run.envelope,
            bytes: &self.bytes[run.start..run.end],
            segment: (run.datagrams > 1).then_some(run.segment as u16),
        });
        let count = self.sender.send(socket, messages)?;
        self.done += count;
        Ok(runs[..count].iter().map(Run::packets).sum())
    }

    /// Moves past one datagram, and returns how many packets it is counted as.
    fn advance_one_datagram(&mut self) -> u64 {
        let run = &mut self.runs[self.done];
        run.start += run.segment;
        run.datagrams -= 1;
        self.done += usize::from(run.datagrams == 0);
        run.packets_each.into()
    }

    fn disable_gso(&mut self, error: &io::Error) {
        self.stats.gso_fallbacks.add(1);
        if std::mem::take(&mut self.gso) {
            tracing::info!("the kernel refused UDP segmentation offload ({error}): doing without");
        }
    }
}

impl Run {
    #[inline]
    fn can_append(&self, len: usize, envelope: &Envelope, packets: u32) -> bool {
        let bytes = self.end - self.start;
        (1..=self.segment).contains(&len)
            && bytes == self.datagrams * self.segment
            && bytes + len <= MAX_PAYLOAD
            && self.datagrams < MAX_SEGMENTS
            && (self.packets_each, &self.envelope) == (packets, envelope)
    }

    fn packets(&self) -> u64 {
        self.datagrams as u64 * u64::from(self.packets_each)
    }
}

#[cfg(test)]
mod tests {
    use std::net::UdpSocket;
    use std::time::Duration;

    use super::*;
    use crate::sys::socket::set_option;

    const LENGTHS: [usize; 9] = [0, 40, 40, 40, 7, 40, 0, 50, 50];

    fn socket() -> UdpSocket {
        let socket = UdpSocket::bind("127.0.0.1:0").unwrap();
        socket.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
        socket
    }

    fn assert_carries(batch: &mut Batch, from: &Socket, envelope: Envelope, to: &UdpSocket) {
        for (index, len) in LENGTHS.into_iter().enumerate() {
            batch.space()[..len].fill(index as u8);
            batch.commit(len, envelope, 1, true);
        }
        let sent = batch.send(from);
        assert_eq!((sent.packets, sent.failed), (LENGTHS.len() as u64, 0), "{sent:?}");
        for (index, len) in LENGTHS.into_iter().enumerate() {
            let mut buffer = [0; 256];
            let received = to.recv(&mut buffer).unwrap();
            assert_eq!(buffer[..received], vec![index as u8; len]);
        }
    }

    #[test]
    fn a_batch_refuses_what_it_has_no_room_for() {
        let mut batch = Batch::new(4096, Arc::default());
        let envelope = Envelope::to(socket().local_addr().unwrap());
        let taken = [4095, MAX_PACKET + 1, MAX_PACKET, 1]
            .map(|len| batch.push(&vec![0; len], envelope, 1, true).is_ok());
        assert_eq!((taken, batch.clear()), ([true, false, true, false], 2));
    }

    #[test]
    fn boundaries_survive_segmentation_offload() {
        let (mut batch, to) = (Batch::new(4096, Arc::default()), socket());
        assert_carries(&mut batch, &socket().into(), Envelope::to(to.local_addr().unwrap()), &to);
        assert!(batch.gso);
    }

    #[test]
    fn a_batch_that_gso_refuses_is_sent_again_without_it() {
        let (mut batch, from, to) = (Batch::new(4096, Arc::default()), socket().into(), socket());
        // The kernel will not segment for a socket that sends no checksums.
        set_option(&from, libc::SOL_SOCKET, libc::SO_NO_CHECK, 1).unwrap();
        let envelope = Envelope::to(to.local_addr().unwrap());
        assert_carries(&mut batch, &from, envelope, &to);
        let fallbacks = batch.stats.gso_fallbacks.get();
        assert!(fallbacks > 0);
        assert_carries(&mut batch, &from, envelope, &to);
        assert_eq!(batch.stats.gso_fallbacks.get(), fallbacks);
    }

    #[test]
    fn a_pending_port_unreachable_costs_no_datagram() {
        let (from, to) = (socket(), socket());
        let address = to.local_addr().unwrap();
        // While it is connected elsewhere, the server's port is closed to this client.
        to.connect(address).unwrap();
        from.connect(address).unwrap();
        from.send(b"refused").unwrap();
        to.connect(from.local_addr().unwrap()).unwrap();
        let envelope = Envelope { connected: true, ..Envelope::to(address) };
        assert_carries(&mut Batch::new(4096, Arc::default()), &from.into(), envelope, &to);
    }
}
