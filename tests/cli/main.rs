//! The commands as a user runs them: what they print, where, and how they exit.

mod captures;
mod models;
mod plan;
mod replay;
mod setup;

use std::io::Write;
use std::process::{Command, Stdio};

use tempfile::TempDir;

/// An empty working directory.
struct Shell(TempDir);

struct Ran {
    code: i32,
    bytes: Vec<u8>,
    stdout: String,
    stderr: String,
}

impl Shell {
    fn new() -> Self {
        Self(tempfile::tempdir().unwrap())
    }

    fn write(&self, name: &str, contents: impl AsRef<[u8]>) {
        std::fs::write(self.0.path().join(name), contents).unwrap();
    }

    fn read(&self, name: &str) -> Vec<u8> {
        std::fs::read(self.0.path().join(name)).unwrap()
    }

    /// Runs other programs, which must succeed.
    #[track_caller]
    fn sh(&self, script: &str) {
        let output =
            Command::new("sh").args(["-ec", script]).current_dir(&self.0).output().unwrap();
        assert!(output.status.success(), "{script}: {}", String::from_utf8_lossy(&output.stderr));
    }

    fn run(&self, line: &str) -> Ran {
        self.pipe(line, b"")
    }

    /// Runs `sheaf` with the words of `line`, which may be grouped in single quotes.
    fn pipe(&self, line: &str, input: &[u8]) -> Ran {
        let words = line.split('\'').enumerate().flat_map(|(index, part)| match index % 2 {
            0 => part.split_whitespace().collect(),
            _ => vec![part],
        });
        let mut command = sheaf_lab::sheaf();
        command.args(words).current_dir(&self.0);
        command.stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        let mut child = command.spawn().unwrap();
        let mut stdin = child.stdin.take().unwrap();
        let output = std::thread::scope(|scope| {
            // A command that refuses its arguments reads nothing.
            scope.spawn(move || drop(stdin.write_all(input)));
            child.wait_with_output().unwrap()
        });
        let [stdout, stderr] =
            [&output.stdout, &output.stderr].map(|it| String::from_utf8_lossy(it).into_owned());
        Ran { code: output.status.code().unwrap(), bytes: output.stdout, stdout, stderr }
    }
}

impl Ran {
    #[track_caller]
    fn ok(self) -> Self {
        assert_eq!(self.code, 0, "{}", self.stderr);
        self
    }

    #[track_caller]
    fn json(self) -> serde_json::Value {
        serde_json::from_str(&self.ok().stdout).unwrap()
    }

    /// Checks for one message with `words`, and no result.
    #[track_caller]
    fn fails(self, code: i32, words: &str) {
        assert_eq!((self.code, self.stdout.as_str()), (code, ""), "{}", self.stderr);
        assert!(self.stderr.contains(words), "{}", self.stderr);
        assert_eq!(self.stderr.matches("error: ").count(), 1, "{}", self.stderr);
    }
}

#[test]
fn bad_usage_exits_with_2() {
    let shell = Shell::new();
    shell.run("chek").fails(2, "'check'");
    shell.run("check").fails(2, "--config <FILE>");
    assert_eq!(shell.run("").code, 2);
}

#[test]
fn the_demo_delivers_every_reading_for_under_half_of_the_bytes() {
    let text = Shell::new().run("demo --for 2s").ok().stdout;
    assert!(text.trim_end().ends_with("datagrams arrived intact."), "{text}");
    let saved = text.lines().find(|line| line.starts_with("Saved")).expect(&text);
    let percent: f64 = saved.split(['(', '%']).nth(1).expect(saved).trim().parse().unwrap();
    assert!(percent > 50.0, "{saved}");
}

#[test]
fn every_command_has_help_a_man_page_and_completions() {
    let shell = Shell::new();
    shell.run("man pages").ok();
    let scripts =
        ["bash", "zsh", "fish"].map(|it| shell.run(&format!("completions {it}")).ok().stdout);
    for command in "run check keygen pubkey init demo status replay plan generate model".split(' ')
    {
        let help = shell.run(&format!("{command} --help")).ok().stdout;
        assert!(help.contains(&format!("Usage: sheaf {command}")), "{help}");
        assert!(shell.read(&format!("pages/sheaf-{command}.1")).len() > 100);
        assert!(scripts.iter().all(|script| script.contains(command)), "{command}");
    }
}

#[test]
fn a_closed_pipe_is_no_error_but_a_full_disk_is() {
    let (reader, writer) = std::io::pipe().unwrap();
    drop(reader);
    let closed = sheaf_lab::sheaf().args(["completions", "bash"]).stdout(writer).output().unwrap();
    assert_eq!((closed.status.code(), closed.stderr.len()), (Some(0), 0));

    let disk = std::fs::File::create("/dev/full").unwrap();
    let full = sheaf_lab::sheaf().arg("keygen").stdout(disk).output().unwrap();
    assert_eq!(full.status.code(), Some(1));
}
