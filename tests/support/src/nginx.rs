//! nginx as a UDP proxy or balancer.

use std::fs;
use std::net::SocketAddr;
use std::process::Command;

use crate::{Host, Need, Process, wait_until};

pub const NGINX: Need = Need::Tool("nginx", "nginx-light, with libnginx-mod-stream");

impl Host {
    /// One process without logs, which keeps a session for each flow, empties its socket at once
    /// and gives new sessions to `upstreams` in turn.
    pub fn nginx(&self, listen: SocketAddr, upstreams: &[SocketAddr]) -> Process {
        let folder = tempfile::tempdir().expect("a temporary folder");
        let servers: String = upstreams.iter().map(|at| format!("server {at}; ")).collect();
        let config = format!(
            "load_module /usr/lib/nginx/modules/ngx_stream_module.so;
             daemon off; master_process off; pid nginx.pid;
             events {{ worker_connections 1000; multi_accept on; }}
             stream {{
                 upstream next {{ {servers} }}
                 server {{ listen {listen} udp rcvbuf=4m; proxy_pass next; }}
             }}"
        );
        fs::write(folder.path().join("nginx.conf"), config).expect("room for a file");
        let mut command = Command::new("nginx");
        command.args(["-e", "stderr", "-c", "nginx.conf", "-p"]).arg(folder.path());
        let process = self.spawn(&mut command);
        // It writes the file once it has opened its sockets.
        wait_until("nginx listens", || folder.path().join("nginx.pid").exists());
        process
    }
}
