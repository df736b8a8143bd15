//! The records of one file, with errors that name it.

use std::cell::Cell;
use std::io::{self, Read};
use std::rc::Rc;

use super::Error;
use super::container::{Container, Fault, Input, Record};

pub struct CaptureFile {
    name: String,
    container: Container,
    taken: Rc<Taken>,
    packets: u64,
    is_cut_off: bool,
}

impl CaptureFile {
    /// Messages call it `name`.
    pub fn open(name: &str, input: Input) -> Result<Self, Error> {
        let taken = Rc::<Taken>::default();
        let container = Container::open(name, Box::new(Metered(input, Rc::clone(&taken))))
            .map_err(|fault| match fault {
                Fault::Io(_) if taken.has_ended.get() => Error::HeaderCutOff(name.to_owned()),
                fault => failure(name, 0, fault),
            })?;
        Ok(Self { name: name.to_owned(), container, taken, packets: 0, is_cut_off: false })
    }

    /// Replaces `frame` with the next one. A file that stops in the middle of a frame ends there,
    /// with a [`CaptureFile::warning`].
    pub fn next(&mut self, frame: &mut Vec<u8>) -> Result<Option<Record>, Error> {
        match self.container.next(frame) {
            Ok(record) => {
                self.packets += u64::from(record.is_some());
                Ok(record)
            }
            Err(Fault::Io(_)) if self.taken.has_ended.get() => {
                self.is_cut_off = true;
                Ok(None)
            }
            Err(fault) => Err(failure(&self.name, self.packets, fault)),
        }
    }

    /// How many of the file's own bytes have been read.
    pub fn position(&self) -> u64 {
        self.taken.bytes.get()
    }

    /// What the user should know once the file has ended.
    pub fn warning(&self) -> Option<String> {
        let Self { name, packets, .. } = self;
        self.is_cut_off.then(|| {
            format!("{name} is cut off in the middle of a packet; using the {packets} before it")
        })
    }
}

fn failure(name: &str, packets: u64, fault: Fault) -> Error {
    let name = name.to_owned();
    let cause = match fault {
        Fault::Empty => return Error::Empty(name),
        Fault::Foreign(format) => return Error::NotACapture(name, format),
        Fault::Io(error) if error.raw_os_error().is_some() => {
            return Error::Unreadable(name, error);
        }
        // zstd gives its errors only as text.
        Fault::Io(error) if error.to_string().contains("too much memory") => {
            return Error::Window(name);
        }
        Fault::Io(error) => error.to_string(),
        Fault::Damaged(cause) => cause.to_owned(),
    };
    Error::Damaged { name, packets, cause }
}

/// How far the input has been read, beneath any decompression.
#[derive(Default)]
struct Taken {
    bytes: Cell<u64>,
    has_ended: Cell<bool>,
}

struct Metered(Input, Rc<Taken>);

impl Read for Metered {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.bytes.set(self.1.bytes.get() + count as u64);
        self.1.has_ended.set(count == 0 && !buffer.is_empty());
        Ok(count)
    }
}
