//! A second socket for when the usual one is full of packets that cannot leave.
//!
//! A packet to a device that is switched off waits three seconds for ARP, and is charged to its
//! socket all that time. A few hundred of them would stop the replies to every other device. A new
//! socket has a new allowance, and the packets of a closed one still leave or time out.

use std::io;
use std::time::Duration;

use socket2::Socket;

use super::batch::{Batch, Sent};
use crate::sys;
use crate::time::Time;

/// How long the kernel holds a packet for a neighbour that does not answer.
const NEIGHBOUR_TIMEOUT: Duration = Duration::from_secs(3);
/// Sockets are replaced no faster than would let the kernel hold this much for one port.
const MOST_HELD: f64 = (64 << 20) as f64;

#[derive(Default)]
pub struct Spare {
    socket: Option<Socket>,
    replace_from: Time,
}

impl Spare {
    /// Sends a batch by `usual`, and what that has no room for by a socket from `open`.
    #[inline]
    pub fn send(
        &mut self,
        batch: &mut Batch,
        usual: &Socket,
        open: impl FnOnce() -> io::Result<Socket>,
    ) -> Sent {
        let mut sent = batch.send(usual);
        if !batch.is_empty() {
            self.send_rest(batch, &mut sent, open);
        }
        sent
    }

    #[cold]
    fn send_rest(
        &mut self,
        batch: &mut Batch,
        sent: &mut Sent,
        open: impl FnOnce() -> io::Result<Socket>,
    ) {
        if let Some(socket) = &self.socket {
            sent.add(batch.send(socket));
        }
        let now = sys::now();
        if batch.is_empty() || now < self.replace_from {
            return;
        }
        self.socket = open().ok();
        let buffer = self.socket.as_ref().and_then(|socket| socket.send_buffer_size().ok());
        let share = buffer.map_or(1.0, |bytes| (bytes as f64 / MOST_HELD).min(1.0));
        self.replace_from = now + NEIGHBOUR_TIMEOUT.mul_f64(share);
        if let Some(socket) = &self.socket {
            sent.add(batch.send(socket));
        }
    }
}
