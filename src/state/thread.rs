//! The thread that owns the store, and each worker's way to it.

use std::io;
use std::sync::mpsc::{self, RecvTimeoutError};

use tokio::sync::oneshot;

use super::{Remember, Store};
use crate::engine::spool::{SpoolReply, SpoolRequest};
use crate::link::PublicKey;
use crate::sys;

type Reply = Box<dyn Fn(SpoolReply) + Send>;

enum Message {
    Spool { worker: usize, request: SpoolRequest },
    Remember { peer: String, key: PublicKey, what: Remember },
}

/// A worker's end. No call waits.
pub struct Client {
    worker: usize,
    queue: mpsc::Sender<Message>,
}

impl Client {
    pub fn request(&self, request: SpoolRequest) {
        self.send(Message::Spool { worker: self.worker, request });
    }

    pub fn remember(&self, peer: String, key: PublicKey, what: Remember) {
        self.send(Message::Remember { peer, key, what });
    }

    fn send(&self, message: Message) {
        // The thread outlives every client.
        let _ = self.queue.send(message);
    }
}

/// It ends when the last [`Client`] is gone.
pub struct Thread {
    ended: oneshot::Receiver<()>,
}

impl Thread {
    /// Takes a function for each worker that gives it a reply, and gives a client for each.
    pub fn spawn(store: Store, replies: Vec<Reply>) -> io::Result<(Self, Vec<Client>)> {
        let ((queue, messages), (end, ended)) = (mpsc::channel(), oneshot::channel());
        let clients =
            (0..replies.len()).map(|worker| Client { worker, queue: queue.clone() }).collect();
        std::thread::Builder::new().name("state".to_owned()).spawn(move || {
            run(store, &messages, &replies);
            let _ = end.send(());
        })?;
        Ok((Self { ended }, clients))
    }

    /// Resolves once all is synced.
    pub async fn ended(self) {
        let _ = self.ended.await;
    }
}

fn run(mut store: Store, messages: &mpsc::Receiver<Message>, replies: &[Reply]) {
    loop {
        match messages.recv_timeout(store.deadline().since(sys::now())) {
            Ok(Message::Spool { worker, request }) => store.handle(sys::now(), worker, request),
            Ok(Message::Remember { peer, key, what }) => {
                store.remember(sys::now(), &peer, &key, &what)
            }
            Err(RecvTimeoutError::Timeout) => {}
            Err(RecvTimeoutError::Disconnected) => return store.close(sys::now()),
        }
        if store.deadline() <= sys::now() {
            store.tick(sys::now());
        }
        while let Some((worker, reply)) = store.take_reply() {
            replies[worker](reply);
        }
    }
}
