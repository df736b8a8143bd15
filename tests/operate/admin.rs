//! The admin port's limits.

use std::io::{Read, Write};
use std::net::{SocketAddr, TcpStream};
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::{fs, thread};

use sheaf_lab::{Host, PATIENCE, Signal, wait_until};

use crate::site::Site;

/// Sends `request`, and returns what comes back before the server hangs up.
fn exchange(admin: SocketAddr, request: &[u8]) -> String {
    let mut stream = TcpStream::connect(admin).unwrap();
    stream.set_read_timeout(Some(PATIENCE)).unwrap();
    // A server that has heard enough resets the connection, in either direction.
    let _ = stream.write_all(request);
    let mut answer = Vec::new();
    if let Err(error) = stream.read_to_end(&mut answer) {
        assert_eq!(error.kind(), std::io::ErrorKind::ConnectionReset);
    }
    String::from_utf8_lossy(&answer).into_owned()
}

#[test]
fn only_short_reads_of_known_paths_are_answered() {
    let site = Site::start("telemetry");
    let code =
        |request: &str| exchange(site.pair.gateway.admin, request.as_bytes())[9..12].to_owned();
    assert_eq!(code("GET /healthz?x=1 HTTP/1.1\r\n\r\n"), "200");
    assert_eq!(code("HEAD /metrics HTTP/1.1\r\n\r\n"), "200");
    assert_eq!(code("POST /metrics HTTP/1.1\r\nContent-Length: 9999999999\r\n\r\n"), "405");
    assert_eq!(code("GET /../sheaf.key HTTP/1.1\r\n\r\n"), "404");
    assert_eq!(code("\0\0\0\r\n\r\n"), "400");
    assert_eq!(code(&format!("GET / HTTP/1.1\r\nX: {}", "x".repeat(17 * 1024))), "431");
}

#[test]
fn a_client_that_never_finishes_its_request_is_cut_off() {
    let site = Site::start("telemetry");
    assert!(!exchange(site.pair.gateway.admin, b"GET /metrics HTT").contains("200"));
}

#[test]
fn hanging_and_flooding_clients_stop_neither_packets_nor_a_scraper() {
    let site = Site::start("telemetry");
    let gateway = &site.pair.gateway;
    let (admin, descriptors) = (gateway.admin, gateway.process().descriptors());
    let _hanging: Vec<_> = (0..100).map(|_| TcpStream::connect(admin).unwrap()).collect();
    assert_eq!(gateway.get("/healthz").status, 200);
    assert!(gateway.process().descriptors() <= descriptors + 33);

    let done = AtomicBool::new(false);
    thread::scope(|scope| {
        let flood = || {
            (0..2000).take_while(|_| !done.load(Relaxed)).for_each(|_| {
                assert_eq!(Host::local().get(admin, "/metrics").unwrap().status, 200);
            })
        };
        (0..4).for_each(|_| drop(scope.spawn(flood)));
        (0..30).for_each(|number| site.carry(&[number]));
        done.store(true, Relaxed);
    });
    assert_eq!(gateway.metric("sheaf_packets_in_total"), 30.0);
    assert_eq!(gateway.metric("sheaf_packets_dropped_total"), 0.0);
}

#[test]
fn a_failed_reload_is_shown_without_a_key_that_was_pasted_into_the_file() {
    let site = Site::start("telemetry");
    let gateway = &site.pair.gateway;
    let (file, secret) = (gateway.file("sheaf.yaml"), &gateway.keys.private);
    let good = fs::read_to_string(&file).unwrap();
    let mistakes = [
        good.replace("sheaf.key", secret),
        format!("{good}workers: {secret}"),
        format!("{good}{secret}: 1"),
    ];
    for (failures, text) in (1..).zip(mistakes) {
        fs::write(&file, text).unwrap();
        gateway.process().signal(Signal::SIGHUP);
        gateway.wait_for("sheaf_reloads_total{result=\"failed\"}", failures.into());
        assert_eq!(gateway.metric("sheaf_reload_ok"), 0.0);
        for path in ["/", "/metrics", "/status.json"] {
            let body = gateway.get(path).body;
            assert!(!body.contains(&secret[..16]), "{body}");
        }
    }
    fs::write(&file, good).unwrap();
    gateway.process().signal(Signal::SIGHUP);
    wait_until("the reload succeeds", || gateway.metric("sheaf_reload_ok") == 1.0);
}
