//! The monitor thread.

use std::io;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::{self, Thread};

use super::Node;
use super::tap::Alarm;

/// Stops the thread when dropped.
pub(super) struct Handle {
    thread: Thread,
    stop: Arc<AtomicBool>,
}

impl Handle {
    pub fn spawn(node: Arc<Node>) -> io::Result<Self> {
        let stop = Arc::new(AtomicBool::new(false));
        let stopped = Arc::clone(&stop);
        let builder = thread::Builder::new().name("monitor".to_owned());
        let thread = builder.spawn(move || run(&node, &stopped))?.thread().clone();
        Ok(Self { thread, stop })
    }

    pub fn thread(&self) -> &Thread {
        &self.thread
    }
}

impl Drop for Handle {
    fn drop(&mut self) {
        self.stop.store(true, Ordering::Relaxed);
        self.thread.unpark();
    }
}

fn run(node: &Node, stop: &AtomicBool) {
    while !stop.load(Ordering::Relaxed) {
        for worker in &mut node.state().workers {
            worker.alarm.set(Alarm::FILLING);
            while worker.ring.as_mut().is_some_and(|ring| ring.pop().is_ok()) {}
        }
        thread::park();
    }
}
