//! `sheaf init`.

use std::fs::{self, OpenOptions};
use std::io::{self, Write};
use std::net::SocketAddr;
use std::os::unix::fs::OpenOptionsExt;
use std::path::{Path, PathBuf};

use super::output::{Failure, Outcome, print};
use crate::config::{self, Endpoint, Starter, address};

#[derive(clap::Args)]
pub struct Args {
    /// Where to write gateway.yaml, gateway.key, hub.yaml and hub.key; nothing is overwritten
    #[arg(value_name = "DIR")]
    directory: PathBuf,
    /// Where the gateway reaches the hub; on loopback, the pair runs on one machine
    #[arg(long, value_name = "HOST:PORT", default_value = "127.0.0.1:7420", value_parser = address::endpoint)]
    hub: Endpoint,
    /// The server, as the hub reaches it
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:5683", value_parser = address::remote)]
    to: SocketAddr,
    /// Where devices send [default: 0.0.0.0 with the port of --to; on one machine 127.0.0.1:15683]
    #[arg(long, value_name = "ADDR", value_parser = address::local)]
    listen: Option<SocketAddr>,
}

pub fn run(Args { directory, hub, to, listen }: Args) -> Outcome {
    let starter = Starter::new(hub, to, listen);
    let (gateway_key, hub_key) = (config::random_key(), config::random_key());
    let files = [
        ("gateway.yaml", 0o644, starter.gateway(&hub_key.public_key())),
        ("gateway.key", 0o600, format!("{}\n", *gateway_key.reveal())),
        ("hub.yaml", 0o644, starter.hub(&gateway_key.public_key())),
        ("hub.key", 0o600, format!("{}\n", *hub_key.reveal())),
    ];
    fs::create_dir_all(&directory).map_err(|error| failure(&directory, &error))?;
    let mut made = Vec::new();
    for (name, mode, text) in files {
        let path = directory.join(name);
        let file = OpenOptions::new().write(true).create_new(true).mode(mode).open(&path);
        let written = file.and_then(|mut file| {
            made.push(path.clone());
            file.write_all(text.as_bytes())
        });
        if let Err(error) = written {
            // Half a pair would not match the files that were there.
            made.iter().for_each(|path| drop(fs::remove_file(path)));
            return Err(failure(&path, &error));
        }
    }
    let [gateway, hub] = ["gateway.yaml", "hub.yaml"].map(|name| directory.join(name));
    print(format_args!(
        "Wrote a gateway and a hub, each with its key. Keep each key beside its YAML file, and run:\n\
         \n  sheaf run --config {}\n  sheaf run --config {}\n\n\
         Datagrams sent to {} on the gateway then reach {to} through the hub.",
        hub.display(),
        gateway.display(),
        starter.listen,
    ))
}

fn failure(path: &Path, error: &io::Error) -> Failure {
    let remedy = match error.kind() {
        io::ErrorKind::AlreadyExists => {
            "nothing was changed; choose another directory, or remove it"
        }
        _ => "choose a directory that this user can write to",
    };
    Failure::Failed(format!("cannot write {}: {error}; {remedy}", path.display()))
}
