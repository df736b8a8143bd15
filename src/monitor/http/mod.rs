//! The admin server: who may connect, for how long, and at what cost to the node.
//!
//! A connection carries one request. A newcomer is never turned away: when the server is full,
//! the connection with the least claim gives way, so clients that hang cannot lock out a scraper.

mod routes;

use std::cmp::Reverse;
use std::convert::Infallible;
use std::net::IpAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use hyper::server::conn::http1;
use hyper::service::service_fn;
use hyper_util::rt::{TokioIo, TokioTimer};
use tokio::net::{TcpListener, TcpStream};
use tokio::task::JoinHandle;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::Monitor;
use routes::Routes;

/// The descriptors that the admin port's clients can hold.
pub const MAX_CONNECTIONS: usize = 32;
/// Of the request line and headers together.
const MAX_REQUEST_BYTES: usize = 16 * 1024;
const REQUEST_TIME: Duration = Duration::from_secs(5);
/// Long enough to send a large hub's metrics over a slow link.
const CONNECTION_TIME: Duration = Duration::from_secs(30);
/// A flood gets this many connections in each [`ACCEPT_PERIOD`], and so a few percent of a core.
const ACCEPT_BURST: usize = 8;
const ACCEPT_PERIOD: Duration = Duration::from_millis(10);
/// After a failure to accept, which is for want of descriptors and would repeat at once.
const ACCEPT_RETRY: Duration = Duration::from_millis(100);

/// Closes when dropped.
struct Connection {
    client: IpAddr,
    has_asked: Arc<AtomicBool>,
    task: JoinHandle<()>,
}

impl Drop for Connection {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub async fn serve(monitor: Monitor, listener: TcpListener) {
    let routes = Arc::new(Routes::new(monitor));
    let mut open: Vec<Connection> = Vec::new();
    loop {
        let next_burst = Instant::now() + ACCEPT_PERIOD;
        for _ in 0..ACCEPT_BURST {
            let Ok((stream, client)) = listener.accept().await else {
                sleep(ACCEPT_RETRY).await;
                continue;
            };
            open.retain(|connection| !connection.task.is_finished());
            if open.len() >= MAX_CONNECTIONS {
                open.remove(least_claim(&open));
            }
            let has_asked = Arc::<AtomicBool>::default();
            let task = tokio::spawn(answer(stream, Arc::clone(&routes), Arc::clone(&has_asked)));
            open.push(Connection { client: client.ip(), has_asked, task });
        }
        sleep_until(next_burst).await;
    }
}

/// Of the client with the most connections, the oldest, and a silent one before one that is
/// being answered.
fn least_claim(open: &[Connection]) -> usize {
    let claim = |&index: &usize| {
        let connection = &open[index];
        let held = open.iter().filter(|other| other.client == connection.client).count();
        (Reverse(held), connection.has_asked.load(Relaxed))
    };
    // The newest have not yet had the time to speak.
    (0..open.len() - ACCEPT_BURST).min_by_key(claim).unwrap_or(0)
}

async fn answer(stream: TcpStream, routes: Arc<Routes>, has_asked: Arc<AtomicBool>) {
    let service = service_fn(|request: hyper::Request<_>| {
        has_asked.store(true, Relaxed);
        let (routes, (head, _body)) = (&routes, request.into_parts());
        async move { Ok::<_, Infallible>(routes.respond(&head.method, head.uri.path()).await) }
    });
    let connection = http1::Builder::new()
        .keep_alive(false)
        .half_close(true)
        .max_buf_size(MAX_REQUEST_BYTES)
        .timer(TokioTimer::new())
        .header_read_timeout(REQUEST_TIME)
        .serve_connection(TokioIo::new(stream), service);
    // A client's mistakes are its own, and logging them would let it fill the log.
    let _ = timeout(CONNECTION_TIME, connection).await;
}
