//! The files that a user named, kept so that each reading gives the same packets.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Read, Write};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};
use std::rc::Rc;

use super::Error;
use super::container::Input;
use super::file::CaptureFile;

/// What is read of a pipe to see that it holds a capture, before the rest is copied to disk.
const SAMPLE: u64 = 8 << 20;

pub struct Source {
    parts: Vec<Part>,
}

/// One file of a source.
pub(super) struct Part {
    pub name: String,
    bytes: Bytes,
}

enum Bytes {
    /// With the length that it had at first, since it may still be growing.
    File(PathBuf, u64),
    Temporary(Rc<File>, u64),
    /// Taken by the first reading.
    Pipe(RefCell<Option<Input>>),
}

impl Source {
    /// `-` is standard input. Pipes are copied to temporary files.
    pub fn open(paths: &[PathBuf]) -> Result<Self, Error> {
        if paths.iter().filter(|path| *path == Path::new("-")).count() > 1 {
            return Err(Error::ReadTwice);
        }
        let parts: Vec<_> = paths.iter().map(|path| Part::open(path)).collect::<Result<_, _>>()?;
        Ok(Self { parts: parts.into_iter().map(Part::copy_if_pipe).collect::<Result<_, _>>()? })
    }

    /// For a caller that can do with one reading. A single pipe is not copied.
    pub fn open_once(paths: &[PathBuf]) -> Result<Self, Error> {
        match paths {
            [only] => Ok(Self { parts: vec![Part::open(only)?] }),
            _ => Self::open(paths),
        }
    }

    /// A capture that was written to a [`temporary_file`].
    pub fn temporary(name: &str, file: File) -> Result<Self, Error> {
        Ok(Self { parts: vec![Part::temporary(name, file)?] })
    }

    /// The file's name, or the first with the number of the others.
    pub fn name(&self) -> String {
        match &self.parts[..] {
            [] => String::new(),
            [only] => only.name.clone(),
            [first, _] => format!("{} and 1 more file", first.name),
            [first, others @ ..] => format!("{} and {} more files", first.name, others.len()),
        }
    }

    /// The bytes of all the files, unless the source is a pipe that can be read only once.
    pub fn size(&self) -> Option<u64> {
        let size = |part: &Part| match part.bytes {
            Bytes::File(_, size) | Bytes::Temporary(_, size) => Some(size),
            Bytes::Pipe(_) => None,
        };
        self.parts.iter().map(size).sum()
    }

    pub(super) fn parts(&self) -> &[Part] {
        &self.parts
    }
}

impl Part {
    fn open(path: &Path) -> Result<Self, Error> {
        let pipe = |input: Input| Bytes::Pipe(RefCell::new(Some(input)));
        if path == Path::new("-") {
            return Ok(Self { name: "standard input".into(), bytes: pipe(Box::new(io::stdin())) });
        }
        let name = path.display().to_string();
        let opened = File::open(path).and_then(|file| Ok((file.metadata()?, file)));
        let bytes = match opened {
            Err(error) => return Err(Error::Unreadable(name, error)),
            Ok((about, _)) if about.is_dir() => return Err(Error::Folder(name)),
            Ok((about, _)) if about.is_file() => Bytes::File(path.to_owned(), about.len()),
            Ok((_, file)) => pipe(Box::new(file)),
        };
        Ok(Self { name, bytes })
    }

    fn temporary(name: &str, file: File) -> Result<Self, Error> {
        let size = file.metadata().map_err(no_room)?.len();
        Ok(Self { name: name.to_owned(), bytes: Bytes::Temporary(Rc::new(file), size) })
    }

    /// Copies a pipe to a temporary file.
    fn copy_if_pipe(self) -> Result<Self, Error> {
        if !matches!(self.bytes, Bytes::Pipe(_)) {
            return Ok(self);
        }
        let unreadable = |error| Error::Unreadable(self.name.clone(), error);
        let (mut pipe, mut sample) = (self.input()?, Vec::new());
        pipe.by_ref().take(SAMPLE).read_to_end(&mut sample).map_err(unreadable)?;
        let opened = CaptureFile::open(&self.name, Box::new(io::Cursor::new(sample.clone())));
        if let Err(error @ Error::NotACapture(..)) = opened {
            return Err(error);
        }
        let mut file = temporary_file()?;
        file.write_all(&sample).and_then(|()| io::copy(&mut pipe, &mut file)).map_err(no_room)?;
        Self::temporary(&self.name, file)
    }

    /// Starts to read it from the beginning.
    pub fn read(&self) -> Result<CaptureFile, Error> {
        CaptureFile::open(&self.name, self.input()?)
    }

    fn input(&self) -> Result<Input, Error> {
        match &self.bytes {
            Bytes::File(path, size) => match File::open(path) {
                Ok(file) => Ok(Box::new(file.take(*size))),
                Err(error) => Err(Error::Unreadable(self.name.clone(), error)),
            },
            Bytes::Temporary(file, _) => Ok(Box::new(SharedFile(Rc::clone(file), 0))),
            Bytes::Pipe(pipe) => pipe.take().ok_or(Error::ReadTwice),
        }
    }
}

/// Reads a file from a position of its own.
struct SharedFile(Rc<File>, u64);

impl Read for SharedFile {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read_at(buffer, self.1)?;
        self.1 += count as u64;
        Ok(count)
    }
}

/// A file without a name, which is gone when it is closed.
pub fn temporary_file() -> Result<File, Error> {
    tempfile::tempfile_in(temporary_folder()).or_else(|error| match std::env::var_os("TMPDIR") {
        Some(_) => Err(no_room(error)),
        None => tempfile::tempfile().map_err(|_| no_room(error)),
    })
}

/// `/tmp` is only the second choice, since it is often held in memory.
fn temporary_folder() -> PathBuf {
    std::env::var_os("TMPDIR").map_or("/var/tmp".into(), PathBuf::from)
}

fn no_room(error: io::Error) -> Error {
    Error::NoRoom(temporary_folder(), error)
}
