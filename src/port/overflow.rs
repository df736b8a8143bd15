//! Deciding when to read the kernel's count of dropped packets.

/// The kernel drops only when a queue is full, and the whole queue is then read before it is found
/// empty. So it is enough to check the count whenever half a queue has been read without emptying
/// it. That misses no drop, needs no timer, and costs nothing while the worker keeps up.
pub struct Overflow {
    threshold: usize,
    read_since_check: usize,
}

impl Overflow {
    /// For a queue of `capacity`, in any unit.
    pub fn new(capacity: usize) -> Self {
        Self { threshold: capacity / 2, read_since_check: 0 }
    }

    /// The most that a socket's buffer is charged for datagrams: drivers give each a page.
    pub fn socket_charge(datagrams: usize, bytes: usize) -> usize {
        datagrams * 4608 + bytes
    }

    /// Notes that `amount` was read, and returns whether to check the count of drops now.
    pub fn should_check(&mut self, amount: usize, emptied: bool) -> bool {
        self.read_since_check += amount;
        let should_check = self.read_since_check >= self.threshold;
        if should_check || emptied {
            self.read_since_check = 0;
        }
        should_check
    }
}
