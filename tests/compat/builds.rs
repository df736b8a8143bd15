//! The builds of Sheaf that are compared.

use std::env;
use std::path::{Path, PathBuf};
use std::process::{Command, Output};

use sheaf_lab::{Host, Need};

const VARIABLE: &str = "SHEAF_RELEASES";
const RELEASES: Need = Need::Variable(VARIABLE, "the releases that `scripts/compat` builds");

pub struct Build {
    pub name: String,
    pub binary: PathBuf,
    /// The root of its source tree.
    pub source: PathBuf,
}

impl Build {
    pub fn present() -> Self {
        Self {
            name: "the present build".into(),
            binary: sheaf_lab::sheaf().get_program().into(),
            source: env!("CARGO_MANIFEST_DIR").into(),
        }
    }

    /// Runs a command in `folder`. The shell splits `arguments` into words.
    pub fn run(&self, folder: &Path, arguments: &str) -> Output {
        let mut command = Command::new("sh");
        command.args(["-c", &format!("exec \"$0\" {arguments}")]).arg(&self.binary);
        Host::local().output(command.current_dir(folder))
    }

    /// What a command prints, having succeeded.
    #[track_caller]
    pub fn stdout(&self, folder: &Path, arguments: &str) -> String {
        let Output { status, stdout, stderr } = self.run(folder, arguments);
        let stderr = String::from_utf8_lossy(&stderr);
        assert!(status.success(), "`sheaf {arguments}` fails in {}:\n{stderr}", self.name);
        String::from_utf8(stdout).unwrap()
    }
}

/// Every release. If they have not been built, there are none and the calling test is left out.
pub fn releases() -> Vec<Build> {
    if !sheaf_lab::available(&[RELEASES]) {
        return Vec::new();
    }
    let cache = PathBuf::from(env::var_os(VARIABLE).unwrap());
    let lines = include_str!("releases.txt").lines().filter(|line| !line.starts_with('#'));
    let release = |commit: &str| {
        let (binary, source) =
            (cache.join(commit).join("sheaf"), cache.join(commit).join("source"));
        assert!(binary.is_file(), "{} is missing: run scripts/compat", binary.display());
        Build { name: format!("release {commit:.7}"), binary, source }
    };
    let releases: Vec<_> =
        lines.filter_map(|line| line.split_whitespace().next()).map(release).collect();
    assert!(!releases.is_empty(), "releases.txt lists no release");
    releases
}
