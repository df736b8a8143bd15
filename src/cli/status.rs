//! `sheaf status`

use std::error::Error;
use std::io::{self, IsTerminal};
use std::net::ToSocketAddrs;
use std::thread;
use std::time::Duration;

use bytes::Bytes;
use http_body_util::{BodyExt, Empty, Limited};
use hyper::{Request, header};
use hyper_util::rt::TokioIo;
use tokio::net::TcpStream;

use super::output::{Failure, Outcome, note, print, print_json};
use crate::config::Config;
use crate::monitor::{Status, text};

const PATIENCE: Duration = Duration::from_secs(10);
const REFRESH: Duration = Duration::from_secs(1);
/// Well above what a hub with every lane of thousands of peers in use sends.
const MAX_ANSWER_BYTES: usize = 128 << 20;
const CLEAR_SCREEN: &str = "\x1b[H\x1b[2J";

#[derive(clap::Args)]
pub struct Args {
    /// The `admin` address of the running node
    #[arg(long, value_name = "ADDR", value_parser = admin)]
    #[arg(default_value_t = Config::DEFAULT_ADMIN.to_string())]
    admin: String,
    /// Refresh every second until interrupted; with --json, print an object a line
    #[arg(long)]
    watch: bool,
    /// Print the node's /status.json
    #[arg(long)]
    json: bool,
}

pub fn run(args: Args) -> Outcome {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let runtime = runtime.map_err(Failure::failed)?;
    let ask = || runtime.block_on(ask(&args.admin));
    // A wrong address ends the command, but a node that restarts under watch does not.
    let mut answer = Ok(ask().map_err(Failure::Failed)?);
    let clear = if args.watch && io::stdout().is_terminal() { CLEAR_SCREEN } else { "" };
    loop {
        match answer {
            Ok(status) if args.json && args.watch => {
                print(serde_json::to_string(&status).map_err(Failure::failed)?)?;
            }
            Ok(status) if args.json => print_json(&status)?,
            Ok(status) => print(format_args!("{clear}{}", text::render(&status)))?,
            Err(problem) => note(problem),
        }
        if !args.watch {
            return Ok(());
        }
        thread::sleep(REFRESH);
        answer = ask();
    }
}

/// A host and a port, also when pasted from a browser.
fn admin(text: &str) -> Result<String, String> {
    let address = text.strip_prefix("http://").unwrap_or(text).trim_end_matches('/');
    match address.rsplit_once(':') {
        Some((host, port)) if !host.is_empty() && port.parse::<u16>().is_ok() => Ok(address.into()),
        _ => Err(format!("write a host and a port, such as {}", Config::DEFAULT_ADMIN)),
    }
}

async fn ask(admin: &str) -> Result<Status, String> {
    let answer = tokio::time::timeout(PATIENCE, get(admin)).await;
    let problem = match answer.unwrap_or_else(|_| Err("it did not answer in time".into())) {
        Ok(body) => match serde_json::from_slice(&body) {
            Ok(status) => return Ok(status),
            Err(error) => {
                format!("its answer is not the status of this version of Sheaf ({error})")
            }
        },
        Err(error) => error.to_string(),
    };
    Err(text::plain(&format!(
        "no status from {admin}: {problem}. Check that `sheaf run` is running, and that --admin \
         is the `admin` of its configuration"
    )))
}

async fn get(admin: &str) -> Result<Bytes, Box<dyn Error + Send + Sync>> {
    let addresses: Vec<_> = admin.to_socket_addrs()?.collect();
    let stream = TokioIo::new(TcpStream::connect(&addresses[..]).await?);
    let (mut client, connection) = hyper::client::conn::http1::handshake(stream).await?;
    tokio::spawn(connection);
    let request = Request::get("/status.json").header(header::HOST, admin);
    let response = client.send_request(request.body(Empty::<Bytes>::new())?).await?;
    if !response.status().is_success() {
        return Err(format!("it answered {}", response.status()).into());
    }
    Ok(Limited::new(response.into_body(), MAX_ANSWER_BYTES).collect().await?.to_bytes())
}
