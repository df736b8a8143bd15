//! A child process, its log, and what `/proc` says about it.

use std::fs;
use std::process::{Child, Command, ExitStatus, Stdio};
use std::thread;
use std::time::Duration;

use nix::sys::signal::{Signal, kill};
use nix::time::clock_getcpuclockid;
use nix::unistd::Pid;
use tempfile::{NamedTempFile, TempPath};

use crate::wait_until;

/// A running program, killed when dropped.
pub struct Process {
    command: String,
    child: Child,
    log: TempPath,
}

impl Process {
    pub(crate) fn spawn(command: &mut Command) -> Self {
        let log = NamedTempFile::new().expect("a temporary file");
        let writer = || log.as_file().try_clone().expect("a descriptor");
        let child = command.stdin(Stdio::null()).stdout(writer()).stderr(writer()).spawn();
        let command = format!("{command:?}");
        let child = child.unwrap_or_else(|error| panic!("{command}: {error}"));
        Self { command, child, log: log.into_temp_path() }
    }

    pub fn id(&self) -> u32 {
        self.child.id()
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.id().cast_signed())
    }

    pub fn signal(&self, signal: Signal) {
        kill(self.pid(), signal).expect("the process is ours");
    }

    /// Sends SIGSTOP, and waits until every thread has stopped.
    pub fn pause(&self) {
        self.signal(Signal::SIGSTOP);
        wait_until("it stops", || {
            self.threads("", "status").iter().all(|s| s.contains("(stopped)"))
        });
    }

    /// Its stdout and stderr so far.
    pub fn log(&self) -> String {
        String::from_utf8_lossy(&fs::read(&self.log).unwrap_or_default()).into_owned()
    }

    pub fn is_running(&mut self) -> bool {
        self.child.try_wait().expect("the process is ours").is_none()
    }

    /// Waits for it to end by itself.
    #[track_caller]
    pub fn wait(&mut self) -> ExitStatus {
        wait_until("the process ends", || !self.is_running());
        self.child.wait().expect("the process has ended")
    }

    /// The processor time of all its threads, past and present, in user space and the kernel.
    pub fn cpu_time(&self) -> Duration {
        let clock = clock_getcpuclockid(self.pid()).expect("the process runs");
        clock.now().expect("the process runs").into()
    }

    /// The processor time of the live threads whose names begin with `prefix`.
    pub fn thread_time(&self, prefix: &str) -> Duration {
        let threads = self.threads(prefix, "schedstat");
        threads.iter().filter_map(|times| field(times, "")).map(Duration::from_nanos).sum()
    }

    /// How often its threads have gone to sleep.
    pub fn wakeups(&self) -> u64 {
        self.thread_wakeups("").iter().sum()
    }

    /// How often each thread whose name begins with `prefix` has gone to sleep.
    pub fn thread_wakeups(&self, prefix: &str) -> Vec<u64> {
        let threads = self.threads(prefix, "status");
        threads.iter().filter_map(|status| field(status, "voluntary_ctxt_switches:")).collect()
    }

    /// A file of each live thread whose name begins with `prefix`.
    fn threads(&self, prefix: &str, file: &str) -> Vec<String> {
        let read = |task: fs::DirEntry| {
            let read = |name| fs::read_to_string(task.path().join(name)).ok();
            read("comm").filter(|name| name.starts_with(prefix)).and_then(|_| read(file))
        };
        self.list("task").filter_map(read).collect()
    }

    pub fn resident_bytes(&self) -> u64 {
        let status = fs::read_to_string(format!("/proc/{}/status", self.id()));
        1024 * field(&status.expect("the process runs"), "VmRSS:").expect("the process runs")
    }

    pub fn descriptors(&self) -> usize {
        self.list("fd").count()
    }

    fn list(&self, folder: &str) -> impl Iterator<Item = fs::DirEntry> {
        fs::read_dir(format!("/proc/{}/{folder}", self.id())).expect("the process runs").flatten()
    }
}

fn field(status: &str, name: &str) -> Option<u64> {
    status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

impl Drop for Process {
    fn drop(&mut self) {
        // It may have ended already.
        let _ = self.child.kill();
        let _ = self.child.wait();
        if thread::panicking() {
            eprintln!("--- log of {}\n{}", self.command, self.log());
        }
    }
}
