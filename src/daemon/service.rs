//! A node as a service: signals, reloads, and what it tells systemd.

use std::path::Path;
use std::time::Duration;

use sd_notify::NotifyState;
use tokio::signal::unix::{SignalKind, signal};
use tokio::time::{Instant, sleep_until};

use super::dns::Change;
use super::node::{self, Node};
use super::{Error, requirements, restart};
use crate::config::{self, Config};
use crate::host::Changes;
use crate::port::Refusal;

/// Changes to the host's network come in flurries, of which only the outcome matters.
const SETTLE: Duration = Duration::from_millis(20);
/// Reading a router's tables takes a while, so the pause afterwards is this many times as long.
const REST_FACTOR: u32 = 10;
const COUNT_DROPS_EVERY: Duration = Duration::from_secs(1);

/// Runs a node until SIGTERM or SIGINT. SIGHUP reads `path` again.
pub fn run(config: Config, path: &Path) -> Result<(), Error> {
    super::block_on(serve(config, path))
}

async fn serve(config: Config, path: &Path) -> Result<(), Error> {
    let mut hangup = signal(SignalKind::hangup())?;
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    // Past a limit on the size of files a write then fails, as on a full disk, and does not kill.
    let _too_large = signal(SignalKind::from_raw(libc::SIGXFSZ))?;
    // Before the ports look at the interfaces, so that no change slips between.
    let mut changes = watch_host(&config, None)?;
    log_warnings(&config);
    let mut node = Node::start(config).await?;
    announce(&node);
    notify(&[NotifyState::Ready]);

    let watchdog = sd_notify::watchdog_enabled().map(|timeout| timeout / 3);
    let (mut feed_at, mut sync_at) = (watchdog.map(|_| Instant::now()), None);
    let (mut rested_at, mut count_at) = (Instant::now(), Instant::now());
    loop {
        let sync_due = sync_at.or(node.retry_at());
        tokio::select! {
            _ = terminate.recv() => break,
            _ = interrupt.recv() => break,
            _ = hangup.recv() => reload(&mut node, path, &mut changes).await,
            change = node.names.next_change(&node.monitor, &node.config) => match change {
                Change::Moved(host) => node.moved(&host),
                Change::Needs => node.sync_with_host(),
            },
            Some(()) = next_change(changes.as_ref()) => {
                let soon = rested_at.max(Instant::now() + SETTLE);
                sync_at = Some(soon.min(sync_at.unwrap_or(soon)));
            }
            Some(()) = alarm(sync_due) => {
                let began = Instant::now();
                node.sync_with_host();
                sync_at = None;
                rested_at = Instant::now() + REST_FACTOR * began.elapsed();
            }
            () = sleep_until(count_at), if node.has_silent_drops() => {
                count_at = Instant::now() + COUNT_DROPS_EVERY;
                node.count_drops();
            }
            Some(()) = alarm(feed_at) => {
                feed_at = watchdog.map(|period| Instant::now() + period);
                tokio::spawn(feed_watchdog(node.workers_answer()));
            }
            ended = node.ended.recv() => {
                return Err(ended.and_then(Result::err).unwrap_or_else(node::gone).into());
            }
        }
    }
    notify(&[NotifyState::Stopping]);
    tracing::info!("stopping");
    Ok(node.stop().await?)
}

async fn next_change(changes: Option<&Changes>) -> Option<()> {
    changes?.next().await;
    Some(())
}

async fn alarm(at: Option<Instant>) -> Option<()> {
    sleep_until(at?).await;
    Some(())
}

/// A worker that hangs starves the watchdog, and systemd restarts the daemon.
async fn feed_watchdog(workers_answer: impl Future<Output = bool>) {
    if workers_answer.await {
        notify(&[NotifyState::Watchdog]);
    }
}

async fn reload(node: &mut Node, path: &Path, changes: &mut Option<Changes>) {
    if let Ok(now) = NotifyState::monotonic_usec_now() {
        notify(&[NotifyState::Reloading, now]);
    }
    let outcome = try_reload(node, path, changes).await;
    let status = match &outcome {
        Ok(()) => "reloaded".to_owned(),
        Err(cause) => format!("the reload failed, and the old configuration stays: {cause}"),
    };
    if outcome.is_ok() {
        tracing::info!("{status}");
    } else {
        tracing::error!("{status}");
    }
    node.monitor.reloaded(outcome.map(|()| node.config.model));
    notify(&[NotifyState::Ready, NotifyState::Status(&status)]);
}

async fn try_reload(
    node: &mut Node,
    path: &Path,
    changes: &mut Option<Changes>,
) -> Result<(), String> {
    if path == Path::new("-") {
        return Err("standard input cannot be read twice; give `--config` a file".to_owned());
    }
    let config = config::load(path).map_err(|problem| problem.summary())?;
    let fixed = restart::needed_for(&node.config, &config);
    if !fixed.is_empty() {
        return Err(format!("only a restart can change {}", fixed.join(" and ")));
    }
    log_warnings(&config);
    let apply = async {
        *changes = watch_host(&config, changes.take())?;
        node.reconfigure(config).await
    };
    apply.await.map_err(|error| error.summary())
}

/// A node with only plain `udp` ports does without netlink, which a sandbox may forbid.
fn watch_host(config: &Config, changes: Option<Changes>) -> Result<Option<Changes>, Error> {
    match changes {
        None if requirements::follows_host(config) => {
            Ok(Some(Changes::watch().map_err(|error| Refusal {
                cause: format!("cannot watch the host's interfaces and routes: {error}"),
                remedy: "add AF_NETLINK to the service's `RestrictAddressFamilies=`".to_owned(),
            })?))
        }
        _ => Ok(changes),
    }
}

fn log_warnings(config: &Config) {
    config.warnings.iter().for_each(|warning| tracing::warn!("{}", warning.summary()));
}

fn announce(node: &Node) {
    let (version, key) = (env!("CARGO_PKG_VERSION"), node.config.settings.key.public_key());
    tracing::info!("sheaf {version} with public key {key} takes frames on {}", node.uplink);
    if let Some(admin) = node.admin {
        tracing::info!("the status page is at http://{admin}/");
    }
}

fn notify(state: &[NotifyState]) {
    if let Err(error) = sd_notify::notify(state) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}
