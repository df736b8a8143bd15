//! The rule for a test that this machine cannot run: with `CI=true` it fails, and otherwise it
//! says that it was left out and why.

use std::io::{self, Write};
use std::{env, thread};

use crate::Host;

/// Something that a test cannot do without.
#[derive(Clone, Copy, Debug)]
pub enum Need {
    /// The right to make network namespaces, and `ip` to join them.
    Root,
    /// A program on the `PATH`, and the Debian package that has it.
    Tool(&'static str, &'static str),
    /// An environment variable, and what it should name.
    Variable(&'static str, &'static str),
}

impl Need {
    /// Why the need is not met.
    pub fn lack(self) -> Option<String> {
        match self {
            Self::Root => match Host::try_new() {
                Ok(_) => Self::Tool("ip", "iproute2").lack(),
                Err(error) => Some(format!("it needs root to make network namespaces ({error})")),
            },
            Self::Tool(program, package) => {
                let path = env::var_os("PATH").unwrap_or_default();
                let found = env::split_paths(&path).any(|folder| folder.join(program).is_file());
                (!found).then(|| format!("it needs `{program}` (Debian package {package})"))
            }
            Self::Variable(name, what) => {
                env::var_os(name).is_none().then(|| format!("it needs ${name} to name {what}"))
            }
        }
    }
}

/// Whether the calling test can run. See [`require!`](crate::require).
#[track_caller]
pub fn available(needs: &[Need]) -> bool {
    let Some(lack) = needs.iter().find_map(|need| need.lack()) else { return true };
    let test = thread::current().name().unwrap_or("a test").to_owned();
    assert!(!env::var("CI").is_ok_and(|ci| ci == "true"), "{test} cannot run: {lack}");
    // The test harness would swallow `eprintln!`.
    let line = format!("\nLEFT OUT {test}: {lack}\n");
    io::stderr().write_all(line.as_bytes()).expect("stderr is open");
    false
}

/// Returns from the calling test unless every [`Need`] is met.
#[macro_export]
macro_rules! require {
    ($($need:expr),+ $(,)?) => {
        if !$crate::available(&[$($need),+]) {
            return;
        }
    };
}
