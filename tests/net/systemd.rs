//! What the daemon tells a service manager, which the test plays.

use std::os::unix::net::UnixDatagram;
use std::time::Instant;

use sheaf_lab::{PATIENCE, Signal};

use crate::site::{Local, QUICK};

/// Reads notifications until one holds `wanted`, and returns it.
#[track_caller]
fn await_notice(manager: &UnixDatagram, wanted: &str) -> String {
    let (start, mut buffer) = (Instant::now(), [0; 4096]);
    while start.elapsed() < PATIENCE {
        let len = manager.recv(&mut buffer).expect(wanted);
        let notice = String::from_utf8_lossy(&buffer[..len]);
        if notice.contains(wanted) {
            return notice.into_owned();
        }
    }
    panic!("{wanted} never came");
}

#[test]
fn the_manager_hears_of_readiness_liveness_reloads_and_the_end() {
    let mut local = Local::build(QUICK);
    let path = local.pair.gateway.file("notify");
    let manager = UnixDatagram::bind(&path).unwrap();
    manager.set_read_timeout(Some(PATIENCE)).unwrap();
    let script = r#"NOTIFY_SOCKET=$0 WATCHDOG_USEC=300000 WATCHDOG_PID=$$ exec "$@""#;
    local.pair.gateway.wrapper =
        ["sh", "-c", script, path.to_str().unwrap()].map(str::to_owned).to_vec();
    local.pair.hub.start();
    local.pair.gateway.spawn();

    await_notice(&manager, "READY=1");
    local.round_trip();
    for _ in 0..3 {
        await_notice(&manager, "WATCHDOG=1");
    }

    let gateway = &mut local.pair.gateway;
    gateway.configure("peers: broken");
    gateway.process().signal(Signal::SIGHUP);
    assert!(await_notice(&manager, "RELOADING=1").contains("MONOTONIC_USEC="));
    assert!(await_notice(&manager, "READY=1").contains("STATUS=the reload failed"));

    gateway.process().signal(Signal::SIGTERM);
    await_notice(&manager, "STOPPING=1");
}
