//! Why a capture cannot be read.

use std::io;
use std::path::PathBuf;

use super::container::Foreign;
use super::link;

/// Each message names the file and the remedy.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("cannot read {0}: {1}")]
    Unreadable(String, io::Error),
    #[error("{0} is a folder; name the files in it, as in `FOLDER/*.pcap`")]
    Folder(String),
    #[error("{0} is empty; make a capture with `tcpdump -i INTERFACE -w FILE`")]
    Empty(String),
    #[error("{0} needs over 128 MiB to decompress; unpack it first, as with `zstd -d --long=31`")]
    Window(String),
    #[error("{0} ends within its header; copy it again")]
    HeaderCutOff(String),
    #[error("{0} is not a pcap or pcapng file{1}")]
    NotACapture(String, Foreign),
    #[error(
        "{name} is damaged after {packets} packets ({cause}); copy it again, or keep what is \
         sound with `editcap IN OUT`"
    )]
    Damaged { name: String, packets: u64, cause: String },
    #[error(
        "{0} has link type {1}{kind}, which Sheaf does not read; if it holds IP packets, take \
         them out with `tshark -r IN -U IP -w OUT`",
        kind = link::name_of_unknown(*.1).map(|name| format!(" ({name})")).unwrap_or_default()
    )]
    LinkType(String, u16),
    #[error("over {0} of the files cover the same moment; join them with `mergecap -w OUT FILES`")]
    Overlap(usize),
    #[error("standard input can be read only once; give `-` once")]
    ReadTwice,
    #[error(
        "cannot keep a copy of the capture in {}: {}; set TMPDIR to a folder with room for it",
        .0.display(), .1
    )]
    NoRoom(PathBuf, io::Error),
}
