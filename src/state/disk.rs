//! The state directory as a whole: its lock, its version, and whether it can be written.

use std::fs::{self, DirBuilder, File, OpenOptions, TryLockError};
use std::io::{self, Read, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt, OpenOptionsExt};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use super::StateStats;
use super::clock::Clock;
use super::format::{Header, VERSION};
use super::names::FolderName;
use crate::engine::stats::DropReason;
use crate::time::Time;

/// A disk that has failed is tried again after this long.
const RETRY: Duration = Duration::from_secs(5);
const VERSION_FILE: &str = "version";
const PEERS_FOLDER: &str = "peers";

/// Why a state directory must be left alone.
#[derive(Debug, thiserror::Error)]
pub enum Unusable {
    #[error("another daemon is using {}", .0.display())]
    InUse(PathBuf),
    #[error("{} has format {}, from a later version of Sheaf than this", .0.display(), .1)]
    Newer(PathBuf, u16),
    #[error(transparent)]
    Failed(#[from] io::Error),
}

impl Unusable {
    pub fn remedy(&self) -> &'static str {
        match self {
            Self::InUse(_) => "give each daemon a `state_dir` of its own",
            Self::Newer(..) => "run that version again, or choose another `state_dir`",
            Self::Failed(_) => "check the disk's free space, its mount and the folder's owner",
        }
    }
}

pub struct Disk {
    pub path: PathBuf,
    /// The directory itself, so that even a read-only one can be locked.
    lock: Option<File>,
    /// `Some` while nothing is written.
    pub retry_at: Option<Time>,
    pub clock: Clock,
    /// The lowest and the highest order that a segment has had.
    pub lowest_order: i64,
    pub highest_order: i64,
    /// Files that are done with, and that the disk would not delete.
    undeleted: Vec<PathBuf>,
    pub stats: Arc<StateStats>,
}

impl Disk {
    pub fn new(path: &Path) -> Self {
        let (clock, stats) = Default::default();
        Self {
            path: path.to_owned(),
            lock: None,
            retry_at: None,
            clock,
            lowest_order: 0,
            highest_order: 0,
            undeleted: Vec::new(),
            stats,
        }
    }

    /// Makes the directory if it is missing, and takes it for this daemon.
    pub fn lock(&mut self) -> Result<(), Unusable> {
        make_folder(&self.path)?;
        let directory = File::open(&self.path)?;
        match directory.try_lock() {
            Err(TryLockError::WouldBlock) => return Err(Unusable::InUse(self.path.clone())),
            // Some network file systems have no locks.
            Ok(()) | Err(TryLockError::Error(_)) => {}
        }
        header_of(&self.path.join(VERSION_FILE))?;
        self.lock = Some(directory);
        Ok(())
    }

    pub fn unlock(&mut self) {
        self.lock = None;
    }

    pub fn is_locked(&self) -> bool {
        self.lock.is_some()
    }

    /// Whether the path no longer leads to the directory that was locked.
    pub fn has_vanished(&self) -> bool {
        let Some(Ok(locked)) = self.lock.as_ref().map(File::metadata) else { return false };
        match fs::metadata(&self.path) {
            Ok(found) => (found.dev(), found.ino()) != (locked.dev(), locked.ino()),
            Err(error) => unless_missing(error).is_ok(),
        }
    }

    pub fn is_writable(&self) -> bool {
        self.retry_at.is_none()
    }

    /// Writes the version file if it is missing, and shows that the directory can be written.
    pub fn write_version(&self) -> io::Result<()> {
        let (path, header) =
            (self.path.join(VERSION_FILE), Header { version: VERSION, clock_offset: 0 });
        if self.is_writable() && header_of(&path).is_ok_and(|it| it == Some(header)) {
            return OpenOptions::new().write(true).open(path).map(drop);
        }
        self.replace(&path, &header.to_vec())
    }

    /// Gives a small file new contents, or on failure leaves it as it was.
    pub fn replace(&self, path: &Path, bytes: &[u8]) -> io::Result<()> {
        let new = path.with_extension("new");
        let written = create(&new).and_then(|mut file| file.write_all(bytes).and(file.sync_data()));
        written.and_then(|()| fs::rename(&new, path)).inspect_err(|_| _ = fs::remove_file(&new))?;
        self.stats.written_bytes.add(bytes.len() as u64);
        Ok(())
    }

    pub fn delete(&mut self, now: Time, path: PathBuf) {
        if let Err(error) = fs::remove_file(&path).or_else(unless_missing) {
            self.undeleted.push(path);
            self.on_failed(now, error);
        }
    }

    /// Tries again what [`Disk::delete`] could not do, or the next run would send those packets again.
    pub fn finish_deleting(&mut self) -> io::Result<()> {
        while let Some(path) = self.undeleted.last() {
            fs::remove_file(path).or_else(unless_missing)?;
            self.undeleted.pop();
        }
        Ok(())
    }

    pub fn header(&self) -> Vec<u8> {
        Header { version: VERSION, clock_offset: self.clock.offset }.to_vec()
    }

    pub fn folder(&self, name: &FolderName) -> PathBuf {
        self.path.join(PEERS_FOLDER).join(name.to_string())
    }

    pub fn folders(&self) -> io::Result<Vec<FolderName>> {
        let names = list(&self.path.join(PEERS_FOLDER))?;
        Ok(names.iter().filter_map(|name| FolderName::parse(name)).collect())
    }

    /// Stops writing for a while.
    pub fn on_failed(&mut self, now: Time, error: impl Into<Unusable>) {
        let error = error.into();
        let cause = format!("cannot use {}: {error}", self.path.display());
        if self.retry_at.replace(now + RETRY).is_none() {
            let remedy = error.remedy();
            tracing::warn!(
                "{cause}; spools keep only a `buffer` in memory until it works; {remedy}"
            );
            self.stats.errors.add(1);
        }
        self.stats.set_error(Some(cause));
    }

    pub fn on_recovered(&mut self) {
        tracing::info!("{} works again", self.path.display());
        self.retry_at = None;
        self.stats.set_error(None);
    }

    pub fn drop_packets(&self, reason: DropReason, count: u32) {
        self.stats.node.dropped(reason).add(count.into());
    }
}

/// `None` if the file is missing or its header is damaged.
pub fn header_of(path: &Path) -> Result<Option<Header>, Unusable> {
    let mut bytes = [0; Header::LEN];
    let is_read =
        path.is_file() && File::open(path).and_then(|mut it| it.read_exact(&mut bytes)).is_ok();
    match Header::parse(&bytes).filter(|_| is_read) {
        Some(Header { version, .. }) if version > VERSION => {
            Err(Unusable::Newer(path.to_owned(), version))
        }
        header => Ok(header),
    }
}

/// The names in a folder, of which a missing one has none.
pub fn list(folder: &Path) -> io::Result<Vec<String>> {
    let entries = match fs::read_dir(folder) {
        Err(error)
            if matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory) =>
        {
            return Ok(Vec::new());
        }
        entries => entries?,
    };
    entries.map(|entry| Ok(entry?.file_name().to_string_lossy().into_owned())).collect()
}

/// Makes an empty file that only this user can read, and its folder.
pub fn create(path: &Path) -> io::Result<File> {
    path.parent().map_or(Ok(()), make_folder)?;
    OpenOptions::new().write(true).create(true).truncate(true).mode(0o600).open(path)
}

/// Each new folder is synced into its parent, or a power cut could take it with all its files.
fn make_folder(path: &Path) -> io::Result<()> {
    if path.is_dir() || path.as_os_str().is_empty() {
        return Ok(());
    }
    path.parent().map_or(Ok(()), make_folder)?;
    DirBuilder::new().mode(0o700).create(path)?;
    sync_parent(path)
}

pub fn unless_missing(error: io::Error) -> io::Result<()> {
    if error.kind() == io::ErrorKind::NotFound { Ok(()) } else { Err(error) }
}

/// Makes a file's name outlast a power cut.
pub fn sync_parent(path: &Path) -> io::Result<()> {
    let parent = path.parent().filter(|it| !it.as_os_str().is_empty());
    File::open(parent.unwrap_or(Path::new(".")))?.sync_all()
}
