//! One `sheaf run`, with its key and configuration file.

use std::io::Write;
use std::net::SocketAddr;
use std::path::PathBuf;
use std::process::{Command, ExitStatus, Stdio};
use std::sync::OnceLock;
use std::{env, fs, thread};

use tempfile::TempDir;

use crate::{Host, Metrics, Process, Response, Signal, local_address, wait_until};

static BINARY: OnceLock<PathBuf> = OnceLock::new();

/// Chooses the binary to run in place of the one that Cargo built. Call it before any other use.
pub fn use_binary(path: PathBuf) {
    BINARY.set(path).expect("no binary has been chosen yet");
}

/// The `sheaf` command.
pub fn sheaf() -> Command {
    Command::new(BINARY.get_or_init(|| {
        // Tests are built into target/PROFILE/deps, and the binary into target/PROFILE.
        let built = || env::current_exe().expect("/proc is there").with_file_name("../sheaf");
        env::var_os("CARGO_BIN_EXE_sheaf").map_or_else(built, PathBuf::from)
    }))
}

/// A key pair from `sheaf keygen` and `sheaf pubkey`.
#[derive(Clone)]
pub struct Keys {
    pub private: String,
    pub public: String,
}

impl Keys {
    pub fn generate() -> Self {
        let answer = |command: &str, input: &str| {
            let child = sheaf().arg(command).stdin(Stdio::piped()).stdout(Stdio::piped()).spawn();
            let mut child = child.expect("sheaf is built");
            child.stdin.take().expect("piped").write_all(input.as_bytes()).expect("sheaf reads");
            let output = child.wait_with_output().expect("sheaf ends");
            assert!(output.status.success(), "sheaf {command} failed");
            String::from_utf8_lossy(&output.stdout).trim().to_owned()
        };
        let private = answer("keygen", "");
        Self { public: answer("pubkey", &private), private }
    }
}

/// A daemon that can be configured, started, reloaded and stopped, again and again.
pub struct Node {
    pub host: Host,
    /// Written by [`Node::configure`].
    pub keys: Keys,
    pub admin: SocketAddr,
    /// The `sheaf` to run, which is that of [`sheaf`] unless it is changed.
    pub binary: PathBuf,
    /// A program and its arguments that are to `exec` the daemon, such as `prlimit --nofile=256`.
    pub wrapper: Vec<String>,
    process: Option<Process>,
    folder: TempDir,
}

impl Node {
    pub fn new(host: &Host) -> Self {
        Self {
            host: host.clone(),
            keys: Keys::generate(),
            admin: local_address(),
            binary: sheaf().get_program().into(),
            wrapper: Vec::new(),
            process: None,
            folder: TempDir::new().expect("a temporary folder"),
        }
    }

    /// A path in the folder that holds the configuration.
    pub fn file(&self, name: &str) -> PathBuf {
        self.folder.path().join(name)
    }

    /// Writes `sheaf.yaml`: `key_file`, `admin`, and then `yaml`.
    pub fn configure(&self, yaml: &str) {
        let config = format!("key_file: sheaf.key\nadmin: '{}'\n{yaml}\n", self.admin);
        for (name, text) in [("sheaf.key", &self.keys.private), ("sheaf.yaml", &config)] {
            // The file is private, and a daemon that is reloading never sees half of it.
            let mut file = tempfile::NamedTempFile::new_in(&self.folder).expect("a file");
            file.write_all(text.as_bytes()).expect("room for a file");
            file.persist(self.file(name)).expect("a rename");
        }
    }

    /// Starts the daemon without waiting for it.
    pub fn spawn(&mut self) -> &mut Process {
        let mut command = Command::new(&self.binary);
        if let Some((program, arguments)) = self.wrapper.split_first() {
            command = Command::new(program);
            command.args(arguments).arg(&self.binary);
        }
        command.args(["run", "--config"]).arg(self.file("sheaf.yaml"));
        self.process.insert(self.host.spawn(&mut command))
    }

    /// Starts the daemon and waits until it answers.
    #[track_caller]
    pub fn start(&mut self) {
        let (host, admin) = (self.host.clone(), self.admin);
        let process = self.spawn();
        wait_until("the daemon answers", || {
            assert!(process.is_running(), "the daemon ended:\n{}", process.log());
            host.get(admin, "/healthz").is_ok()
        });
    }

    /// Sends `signal` and waits for the daemon to end. Its log stays until the next start.
    #[track_caller]
    pub fn stop(&mut self, signal: Signal) -> ExitStatus {
        let process = self.process.as_mut().expect("the daemon was started");
        process.signal(signal);
        process.wait()
    }

    pub fn process(&self) -> &Process {
        self.process.as_ref().expect("the daemon was started")
    }

    /// Gives up the running daemon, which can no longer reload.
    pub fn into_process(mut self) -> Process {
        self.process.take().expect("the daemon was started")
    }

    pub fn log(&self) -> String {
        self.process().log()
    }

    /// A page of the admin server.
    #[track_caller]
    pub fn get(&self, path: &str) -> Response {
        self.host.get(self.admin, path).expect("the admin server answers")
    }

    #[track_caller]
    pub fn metrics(&self) -> Metrics {
        Metrics(self.get("/metrics").body)
    }

    /// [`Metrics::sum`] of a fresh scrape.
    #[track_caller]
    pub fn metric(&self, selector: &str) -> f64 {
        self.metrics().sum(selector)
    }

    /// Waits until the series that match add up to `least` or more.
    #[track_caller]
    pub fn wait_for(&self, selector: &str, least: f64) {
        let reached = || self.metrics().values(selector).iter().sum::<f64>() >= least;
        wait_until(&format!("{selector} reaches {least}"), reached);
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        if thread::panicking() {
            let config = fs::read_to_string(self.file("sheaf.yaml")).unwrap_or_default();
            eprintln!("--- configuration\n{config:.2000}");
            if let Ok(page) = self.host.get(self.admin, "/metrics") {
                eprintln!("--- metrics\n{:.6000}", Metrics(page.body).to_string());
            }
        }
    }
}
