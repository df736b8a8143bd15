//! `sheaf demo`.

use std::net::SocketAddr;
use std::time::Duration;

use super::output::{Failure, Outcome, print};
use super::progress::Progress;
use crate::config::units;
use crate::daemon::demo::{self, Scene};
use crate::monitor::text::{self, count, seconds};

#[derive(clap::Args)]
pub struct Args {
    /// How long the devices send; Ctrl-C ends it early
    #[arg(long = "for", value_name = "TIME", default_value = "10s", value_parser = span)]
    span: Duration,
    /// Where the gateway serves its status page and metrics; port 0 is any free one
    #[arg(long, value_name = "ADDR", default_value = "127.0.0.1:0")]
    admin: SocketAddr,
}

fn span(text: &str) -> Result<Duration, String> {
    units::duration(Duration::from_millis(100)..=Duration::from_secs(3600))(text)
}

pub fn run(args: Args) -> Outcome {
    super::run::log_to_stderr(tracing::Level::WARN);
    let bar = Progress::new("sending", Some(args.span.as_millis() as u64));
    let progress = move |elapsed: Duration| bar.set(elapsed.as_millis() as u64);
    // If the output is closed, the report will find out.
    let started = |scene: &Scene| drop(print(introduction(scene, args.span)));
    let demo::Outcome { sent, arrived, gateway } =
        demo::run(args.span, args.admin, started, progress).map_err(Failure::failed)?;

    print(format_args!("{}\n", text::render(&gateway)))?;
    let delays = &arrived.delays;
    if let Some(longest) = delays.last() {
        let [median, p99] = [50, 99].map(|percent| delays[delays.len() * percent / 100]);
        let [median, p99, longest] = [median, p99, *longest].map(|it| seconds(it.as_secs_f64()));
        print(format_args!(
            "Delay from device to server: median {median}, p99 {p99}, max {longest}"
        ))?;
    }
    let (sent, intact) = (u64::from(sent), delays.len() as u64);
    if intact != sent || arrived.wrong > 0 {
        let [sent, intact, wrong] = [sent, intact, arrived.wrong].map(count);
        return Err(Failure::Failed(format!(
            "of {sent} datagrams {intact} arrived intact, and {wrong} damaged or twice"
        )));
    }
    print(format_args!("All {} datagrams arrived intact.", count(sent)))
}

fn introduction(scene: &Scene, span: Duration) -> String {
    let Scene { gateway, hub, server, admin } = scene;
    let page = admin.map(|admin| format!("Watch the gateway at http://{admin}/\n"));
    format!(
        "{} devices > gateway {gateway} > hub {hub} > server {server}\n\
         They send {} small readings a second for {}, and each may wait {} for others.\n{}",
        demo::DEVICES,
        count(demo::RATE as u64),
        units::show_duration(span),
        units::show_duration(demo::MAX_WAIT),
        page.unwrap_or_default(),
    )
}
