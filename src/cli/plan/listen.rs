//! `plan --interface`: a capture that is made on the spot.

use std::time::Duration;

use crate::cli::output::{Failure, Outcome, note};
use crate::cli::progress::Progress;
use crate::config::units::show_duration;
use crate::monitor::text::{count, plain, seconds};
use crate::port::Watch;
use crate::traffic::capture::{Source, Writer, temporary_file};

/// Listening stops when the packets take this much of the disk.
const MOST_BYTES: usize = 1 << 30;

/// Keeps what passes the interface in a temporary file.
pub fn listen(interface: &str, span: Duration) -> Outcome<Source> {
    let mut watch = Watch::open(interface).map_err(Failure::failed)?;
    let file = temporary_file()?;
    let mut writer = file.try_clone().and_then(Writer::cooked).map_err(Failure::failed)?;
    let name = format!("{} on {interface}", show_duration(span));
    note(format_args!("listening for {}", plain(&name)));

    let progress = Progress::of_share("Listening");
    let (mut bytes, mut written) = (0, Ok(()));
    while written.is_ok() && bytes < MOST_BYTES && watch.elapsed() < span {
        watch.poll(|stamp, packet_type, packet| {
            if written.is_ok() {
                written = writer.cooked_packet(stamp, packet_type, packet);
                bytes += packet.len();
            }
        });
        progress.set_share(watch.elapsed().div_duration_f64(span));
    }
    drop(progress);

    let cause = match written.and_then(|()| writer.finish()) {
        Err(error) => Some(format!("{error}; set TMPDIR to a folder with more room")),
        Ok(()) if bytes >= MOST_BYTES => {
            Some("that is 1 GiB; capture more with tcpdump".to_owned())
        }
        Ok(()) => None,
    };
    if let Some(cause) = cause {
        let after = seconds(watch.elapsed().as_secs_f64());
        note(format_args!("warning: stopped listening after {after}: {cause}"));
    }
    if let missed @ 1.. = watch.missed() {
        note(format_args!("warning: {} packets came too fast to be recorded", count(missed)));
    }
    Ok(Source::temporary(&name, file)?)
}
