//! A capture as a stream of IP packets on a steady clock.

use std::fs::File;
use std::io::{self, ErrorKind, Read};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};

use super::container::Container;
use super::timeline::Timeline;
use super::{Captured, Skip, link};

/// Why a capture cannot be read. Each message names the file and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    #[error("{0} is empty; make a capture with `tcpdump -i INTERFACE -w FILE udp`")]
    Empty(String),
    #[error(
        "{0} is not a pcap or pcapng file, plain or gzipped; unpack it, or convert it with \
         `editcap -F pcapng IN OUT`"
    )]
    NotACapture(String),
    #[error(
        "{name} is damaged after {packets} packets ({cause}); copy it again, or keep what is \
         sound with `editcap IN OUT`"
    )]
    Damaged { name: String, packets: u64, cause: String },
    #[error("{0} has link type {1}; capture again with one of {known}", known = link::KNOWN)]
    LinkType(String, u16),
}

/// Holds one packet at a time, whatever the size of the file.
pub struct Reader {
    name: String,
    container: Container,
    frame: Vec<u8>,
    timeline: Timeline,
    size: Option<u64>,
    taken: Arc<Taken>,
    packets: u64,
    /// How many packets were of an unknown link type, and the last such type.
    unknown: (u64, u16),
    cut_off: bool,
}

impl Reader {
    /// Opens a file, or standard input for `-`.
    pub fn open(path: &Path) -> Result<Self, Error> {
        if path == Path::new("-") {
            return Self::new("standard input", io::stdin());
        }
        let name = path.display().to_string();
        let file = File::open(path).map_err(|error| Error::Unreadable(name.clone(), error))?;
        let size = file.metadata().ok().filter(|it| it.is_file()).map(|it| it.len());
        Ok(Self { size, ..Self::new(&name, file)? })
    }

    /// Reads from anywhere. Messages call it `name`.
    pub fn new(name: &str, input: impl Read + Send + 'static) -> Result<Self, Error> {
        let (name, taken) = (name.to_owned(), Arc::<Taken>::default());
        let container = match Container::open(Box::new(Metered(input, Arc::clone(&taken)))) {
            Ok(container) => container,
            Err(error) if error.kind() != ErrorKind::Unsupported => {
                return Err(failure(name, 0, error));
            }
            Err(_) if taken.bytes.load(Relaxed) == 0 => return Err(Error::Empty(name)),
            Err(_) => return Err(Error::NotACapture(name)),
        };
        Ok(Self {
            name,
            container,
            frame: Vec::new(),
            timeline: Timeline::default(),
            size: None,
            taken,
            packets: 0,
            unknown: (0, 0),
            cut_off: false,
        })
    }

    /// The next packet. A file that stops in the middle of one ends there, with a
    /// [`Reader::warning`].
    pub fn read(&mut self) -> Result<Option<Captured<'_>>, Error> {
        let header = match self.container.next(&mut self.frame) {
            Ok(header) => header,
            // An absurd length gives the same error, but before the input has ended.
            Err(error)
                if error.kind() == ErrorKind::UnexpectedEof && self.taken.all.load(Relaxed) =>
            {
                self.cut_off = true;
                None
            }
            Err(error) => return Err(failure(self.name.clone(), self.packets, error)),
        };
        let Some(header) = header else {
            return match self.unknown {
                (all @ 1.., number) if all == self.packets => {
                    Err(Error::LinkType(self.name.clone(), number))
                }
                _ => Ok(None),
            };
        };
        self.packets += 1;
        let packet = link::ip_packet(header.link_type, &self.frame);
        if matches!(packet, Err(Skip::LinkType)) {
            self.unknown = (self.unknown.0 + 1, header.link_type);
        }
        let time = self.timeline.place(header.stamp);
        Ok(Some(Captured { time, origin: self.timeline.origin.unwrap_or_default(), packet }))
    }

    pub fn name(&self) -> &str {
        &self.name
    }

    /// The bytes of the file, unless it is a pipe.
    pub fn size(&self) -> Option<u64> {
        self.size
    }

    /// How many of those bytes have been taken.
    pub fn position(&self) -> u64 {
        self.taken.bytes.load(Relaxed)
    }

    /// What the user should know once the file has ended.
    pub fn warning(&self) -> Option<String> {
        let Self { name, packets, .. } = self;
        self.cut_off.then(|| {
            format!("{name} is cut off in the middle of a packet; using the {packets} before it")
        })
    }
}

fn failure(name: String, packets: u64, error: io::Error) -> Error {
    let cause = match error.kind() {
        ErrorKind::UnexpectedEof => "a length points past what is there".to_owned(),
        ErrorKind::InvalidData | ErrorKind::InvalidInput => error.to_string(),
        _ => return Error::Unreadable(name, error),
    };
    Error::Damaged { name, packets, cause }
}

/// How far the input has been read, beneath any decompression.
#[derive(Default)]
struct Taken {
    bytes: AtomicU64,
    all: AtomicBool,
}

struct Metered<R>(R, Arc<Taken>);

impl<R: Read> Read for Metered<R> {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        let count = self.0.read(buffer)?;
        self.1.bytes.fetch_add(count as u64, Relaxed);
        self.1.all.store(count == 0, Relaxed);
        Ok(count)
    }
}
