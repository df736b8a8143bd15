//! `model` and `generate`.

use std::collections::HashSet;
use std::net::UdpSocket;
use std::time::Duration;

use super::Shell;

#[test]
fn a_model_reads_standard_input_and_calls_overload_an_answer() {
    let shell = Shell::new();
    let answer = shell.pipe("model md1 --input - --json", br#"{"load": 0.5}"#).json();
    assert_eq!(answer["mean_wait"], 0.5);
    assert!(shell.run("model md1 --load 1.2").ok().stdout.starts_with("unstable: load (1.2)"));
    shell.pipe("model md1 --input -", b"\nload: -1").fails(2, "<stdin>:2:7: `load` must be");
    shell.run("model md1 --input absent.json").fails(2, "absent.json: cannot read");
}

#[test]
fn every_kind_of_traffic_is_seeded_and_keeps_its_rate() {
    let shell = Shell::new();
    for kind in ["poisson", "periodic", "bursts", "mmpp", "fbm --variation 0.05"] {
        let generate = |seed| {
            let line = format!("generate {kind} --rate 2000 --flows 9 --seed {seed} --write -");
            shell.run(&line).ok().bytes
        };
        let capture = generate(1);
        assert!(capture == generate(1) && capture != generate(2), "{kind}");
        let carried = shell.pipe("replay - --json", &capture).json()["carried"].as_f64().unwrap();
        assert!((carried / 20_000.0 - 1.0).abs() < 0.15, "{kind}: {carried}");
    }
}

#[test]
fn each_flow_sends_from_a_port_of_its_own() {
    let server = UdpSocket::bind("127.0.0.1:0").unwrap();
    server.set_read_timeout(Some(Duration::from_secs(10))).unwrap();
    let to = server.local_addr().unwrap();
    let line = format!("generate periodic --rate 300 --flows 3 --size 7 --for 100ms --to {to}");
    assert!(Shell::new().run(&line).ok().stderr.starts_with("sent 30 packets"));
    let received: HashSet<_> = (0..30).map(|_| server.recv_from(&mut [0; 99]).unwrap()).collect();
    assert!(received.len() == 3 && received.iter().all(|(size, _)| *size == 7));
}

#[test]
fn traffic_that_cannot_be_made_is_refused_by_name() {
    let shell = Shell::new();
    shell.run("generate poisson --rate -1 --write out").fails(2, "`rate` must be");
    shell.run("generate poisson --hurst 0.7 --write out").fails(2, "only for `sheaf generate fbm`");
    shell.run("generate poisson --rate 1e8 --for 1h --write out").fails(2, "--rate and --for");
    shell.run("generate poisson").fails(2, "--write");
}
