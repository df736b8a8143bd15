//! A gateway and a hub on loopback, with a server behind them.

use std::net::{SocketAddr, UdpSocket};
use std::path::{Path, PathBuf};
use std::process::Command;

use serde_json::Value;
use sheaf_lab::{Host, Pair, Process, local_address, sheaf, wait_until};

/// Would end a label, open a tag and start a line, were it not kept as text.
pub const HOSTILE_NAME: &str = "a\"} <img src=x onerror=alert(1)>\n\\b";

pub struct Site {
    pub pair: Pair,
    pub server: UdpSocket,
    /// Where devices send.
    pub port: SocketAddr,
}

impl Site {
    /// All traffic goes to one `mtms` class called `class`, and is reviewed every half second.
    pub fn start(class: &str) -> Self {
        let (port, to, mut pair) = (local_address(), local_address(), Pair::local());
        let class = Value::from(class);
        pair.configure_hub(&format!("allow: ['{to}']"), "");
        pair.configure_gateway(
            "mtu: 1500",
            &format!(
                "ports: [{{ type: udp, listen: '{port}', to: '{to}' }}]\n\
                 classes: [{{ name: {class}, policy: {{ type: mtms, max_wait: 20ms, max_size: 1200 }} }}]\n\
                 model: {{ window: 500ms }}"
            ),
        );
        pair.start();
        Self { pair, server: Host::local().udp(to), port }
    }

    /// Poisson traffic at 2,000 packets/s, until the handle is dropped.
    pub fn traffic(&self) -> Process {
        let flags = "generate poisson --rate 2000 --size 32 --flows 20 --for 120s --to".split(' ');
        Host::local().spawn(sheaf().args(flags).arg(self.port.to_string()))
    }

    /// Sends one datagram and waits for the server to get it.
    pub fn carry(&self, payload: &[u8]) {
        Host::local().udp(local_address()).send_to(payload, self.port).unwrap();
        let mut buffer = [0; 1500];
        let size = self.server.recv(&mut buffer).expect("the datagram arrives");
        assert_eq!(&buffer[..size], payload);
    }

    pub fn wait_for_predictions(&self) {
        let scored = || !self.pair.gateway.metrics().values("sheaf_model_error_ratio").is_empty();
        wait_until("a prediction is scored", scored);
    }
}

/// A file under `deploy/`.
pub fn shipped(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("deploy").join(path)
}

/// What a command prints, having succeeded.
#[track_caller]
pub fn stdout(command: &mut Command) -> String {
    let output = Host::local().output(command);
    let [out, err] = [&output.stdout, &output.stderr].map(|bytes| String::from_utf8_lossy(bytes));
    assert!(output.status.success(), "{command:?}\n{out}\n{err}");
    out.into_owned()
}
