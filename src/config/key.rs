//! Making a private key, and finding a node's.

use std::fs::File;
use std::io::{self, Read};
use std::os::unix::fs::PermissionsExt;
use std::path::{Path, PathBuf};

use zeroize::Zeroizing;

use super::node::Map;
use super::{Problem, text};
use crate::link::{BadKey, PrivateKey};

const MAX_KEY_FILE: usize = 4096;

/// Where a node's key comes from.
pub enum KeySource<'a> {
    /// `key_file`, relative to `base`. If that is out of reach, the systemd credential of the
    /// same file name: so one configuration serves both root and the sandboxed service.
    Files {
        base: &'a Path,
        credentials: Option<&'a Path>,
    },
    Given(PrivateKey),
}

/// A new key from the system's generator.
pub fn random_key() -> PrivateKey {
    PrivateKey::from_random(rand::random())
}

/// Reads a key file's contents. Blank lines and `#` comments are ignored.
pub fn read_key(input: impl Read) -> io::Result<PrivateKey> {
    let bad_key = || io::Error::new(io::ErrorKind::InvalidData, BadKey);
    let text = match text::read(input, MAX_KEY_FILE) {
        Err(error) if error.kind() == io::ErrorKind::FileTooLarge => return Err(bad_key()),
        text => Zeroizing::new(text?),
    };
    let mut lines = text.lines().map(str::trim).filter(|l| !l.is_empty() && !l.starts_with('#'));
    match (lines.next(), lines.next()) {
        (Some(line), None) => line.parse().map_err(|_| bad_key()),
        _ => Err(bad_key()),
    }
}

pub fn read(
    root: &Map,
    source: KeySource,
    warnings: &mut Vec<Problem>,
) -> Result<PrivateKey, Problem> {
    let (base, credentials) = match source {
        KeySource::Files { base, credentials } => (base, credentials),
        KeySource::Given(key) => return Ok(key),
    };
    let path = base.join(root.require("key_file", key_path)?);
    let (place, shown) = (root.place_of("key_file"), path.display());
    let name = Path::new(path.file_name().unwrap_or_default());

    let file = File::open(&path).or_else(|error| {
        credentials.and_then(|directory| File::open(directory.join(name)).ok()).ok_or(error)
    });
    let file = file.map_err(|error| {
        let remedy = match (error.kind(), credentials) {
            (io::ErrorKind::NotFound, _) => {
                format!("correct the path, or make a key: (umask 077; sheaf keygen > {shown})")
            }
            (_, Some(_)) => format!(
                "hand it to the service: `systemctl edit sheaf@NAME`, and under [Service] add \
                 LoadCredential={}:{shown}",
                name.display()
            ),
            (_, None) => "run as a user who may read it".to_owned(),
        };
        place.problem(format!("cannot read the key file {shown}: {error}"), remedy)
    })?;
    if file.metadata().is_ok_and(|it| it.is_file() && it.permissions().mode() & 0o004 != 0) {
        let cause = format!("every user of this machine can read the key file {shown}");
        warnings.push(place.problem(cause, format!("chmod 600 {shown}")));
    }
    read_key(file).map_err(|error| {
        let remedy = "the file must hold the one line that `sheaf keygen` prints";
        place.problem(format!("cannot use the key file {shown}: {error}"), remedy)
    })
}

fn key_path(text: &str) -> Result<PathBuf, String> {
    if text.is_empty() || text.parse::<PrivateKey>().is_ok() {
        return Err("write the path of a file that holds the key from `sheaf keygen`".to_owned());
    }
    Ok(text.into())
}
