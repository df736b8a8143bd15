//! The counters that ports and sockets write, and that the monitor reads.

use super::Counter;

/// The counters of one port on one worker.
#[derive(Debug, Default)]
pub struct PortStats {
    /// Packets that reached the port, those that the kernel then dropped included.
    pub packets_in: Counter,
}

/// The counters of one worker's sockets.
#[derive(Debug, Default)]
pub struct IoStats {
    /// Delivery sockets open now.
    pub sockets_open: Counter,
    /// Delivery sockets closed to make room for a new flow's.
    pub sockets_evicted: Counter,
    /// Batches sent again because the kernel refused segmentation offload.
    pub gso_fallbacks: Counter,
    /// Times that the uplink's socket pushed back.
    pub uplink_blocked: Counter,
    /// Messages that the kernel refused to send on the uplink.
    pub uplink_errors: Counter,
    /// Times that the worker woke.
    pub wakeups: Counter,
}
