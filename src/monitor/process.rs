//! What the process costs, as `/proc` tells it.

use std::fs;

use super::status::Process;

/// `USER_HZ`, which is part of the kernel's interface and 100 wherever Sheaf runs.
const TICKS_PER_SECOND: f64 = 100.0;

/// A figure is `None` where `/proc` is hidden or no descriptor is free to read it.
pub(super) fn read() -> Process {
    let read = |path| fs::read_to_string(path).ok();
    Process {
        cpu_seconds: read("/proc/self/stat").and_then(|stat| cpu_seconds(&stat)),
        resident_bytes: read("/proc/self/status").and_then(|status| resident_bytes(&status)),
        open_descriptors: open_descriptors(),
    }
}

fn cpu_seconds(stat: &str) -> Option<f64> {
    // The command's name, in brackets, may hold spaces and brackets of its own.
    let (_, fields) = stat.rsplit_once(')')?;
    let user_and_system = fields.split_whitespace().skip(11).take(2);
    let ticks: u64 = user_and_system.map(|ticks| ticks.parse::<u64>().ok()).sum::<Option<_>>()?;
    Some(ticks as f64 / TICKS_PER_SECOND)
}

fn resident_bytes(status: &str) -> Option<u64> {
    let line = status.lines().find_map(|line| line.strip_prefix("VmRSS:"))?;
    Some(line.split_whitespace().next()?.parse::<u64>().ok()? * 1024)
}

fn open_descriptors() -> Option<u64> {
    // Since Linux 6.2 the directory's size is the count, which spares listing a hub's sockets.
    match fs::metadata("/proc/self/fd").ok()?.len() {
        0 => Some(fs::read_dir("/proc/self/fd").ok()?.count() as u64),
        count => Some(count),
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_command_name_with_brackets_does_not_shift_the_fields() {
        let stat = "7 (a) b (c) S 1 7 7 0 -1 4194560 90 0 0 0 150 25 0 0 20 0 3 0 99";
        assert_eq!(cpu_seconds(stat), Some(1.75));
    }
}
