//! Knowing when to ask the kernel what it has dropped.

/// The kernel drops only at a full queue, and all of that queue is then read before it is found
/// empty. So asking after each half of a queue read at a stretch misses no drop, needs no timer,
/// and costs a worker that keeps up nothing.
pub struct Overflow {
    half: usize,
    stretch: usize,
}

impl Overflow {
    /// For a queue of `capacity`, in any unit.
    pub fn new(capacity: usize) -> Self {
        Self { half: capacity / 2, stretch: 0 }
    }

    /// The most that a socket's buffer is charged for datagrams: drivers give each a page.
    pub fn socket_charge(datagrams: usize, bytes: usize) -> usize {
        datagrams * 4608 + bytes
    }

    /// Notes that `amount` was read, and says whether to ask now.
    pub fn suspected(&mut self, amount: usize, emptied: bool) -> bool {
        self.stretch += amount;
        let suspected = self.stretch >= self.half;
        if suspected || emptied {
            self.stretch = 0;
        }
        suspected
    }
}
