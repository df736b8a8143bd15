//! Files that are neither pcap nor pcapng: what they are, and what converts them.

use std::fmt;
use std::io::Read;

const EDITCAP: &str = "convert it with `editcap -F pcapng IN OUT`";
/// Enough to hold the mark of a tar archive.
const START: u64 = 512;

/// Each format's mark and its offset, then its name and the remedy.
const BY_CONTENT: [(&[u8], usize, &str, &str); 17] = [
    (b"snoop\0", 0, "a Solaris snoop capture", EDITCAP),
    (b"GMBU", 0, "a Network Monitor capture", EDITCAP),
    (b"RTSS", 0, "a Network Monitor capture", EDITCAP),
    (b"TRSNIFF", 0, "a Sniffer capture", EDITCAP),
    (b"XCP\0", 0, "a NetXRay capture", EDITCAP),
    (b"\x7fver", 0, "an OmniPeek capture", EDITCAP),
    (b"ObserverPkt", 0, "an Observer capture", EDITCAP),
    (b"iptrace", 0, "an AIX iptrace capture", EDITCAP),
    (b"btsnoop", 0, "a Bluetooth log", "take out any IP packets with `tshark -r IN -U IP -w OUT`"),
    (b"PK\x03\x04", 0, "a zip archive", "unpack it with `unzip IN`"),
    (b"7z\xbc\xaf", 0, "a 7-Zip archive", "unpack it with `7z x IN`"),
    (b"Rar!", 0, "a RAR archive", "unpack it with `unrar x IN`"),
    (b"ustar", 257, "a tar archive", "unpack it with `tar xf IN`"),
    (b"LZIP", 0, "an lzip file", "unpack it with `lzip -d IN`"),
    (b"\x89LZO", 0, "an lzop file", "unpack it with `lzop -d IN`"),
    (b"\x5d\0\0", 0, "an LZMA file", "unpack it with `unlzma IN`"),
    (b"\x1f\x9d", 0, "a file from `compress`", "unpack it with `gunzip IN`"),
];

/// Formats without a mark, by the end of the file's name.
const BY_NAME: [(&str, &str, &str); 2] = [
    (".erf", "an Endace ERF capture", "take out its IP packets with `tshark -r IN -U IP -w OUT`"),
    (".etl", "a Windows event trace", "convert it with `pktmon etl2pcap IN --out OUT`"),
];

/// Shows as words to follow "is not a pcap or pcapng file".
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Foreign {
    name: Option<&'static str>,
    remedy: &'static str,
}

impl Foreign {
    pub(super) fn of(file_name: &str, input: impl Read) -> Self {
        let mut start = Vec::new();
        // What was read before an error is all that there is to go by.
        let _ = input.take(START).read_to_end(&mut start);
        let has = |mark, at| start.get(at..).is_some_and(|rest: &[u8]| rest.starts_with(mark));
        let by_content = BY_CONTENT.iter().find(|&&(mark, at, ..)| has(mark, at));
        let by_name = BY_NAME.iter().find(|(end, ..)| file_name.to_lowercase().ends_with(end));
        let (name, remedy) = match (by_content, by_name) {
            (Some(&(.., name, remedy)), _) | (_, Some(&(_, name, remedy))) => (Some(name), remedy),
            _ if super::compressed::decompressor(&start[..start.len().min(4)]).is_some() => {
                (Some("a file that was compressed twice"), "unpack it once")
            }
            _ if has(b"\xff\xfe", 0) => (
                Some("UTF-16 text, which PowerShell's `>` makes of any output"),
                "let the program write the file itself, as `tcpdump -w FILE` does",
            ),
            _ if start.iter().all(|&byte| byte >= b' ' || byte.is_ascii_whitespace()) => (
                Some("text"),
                "capture with `tcpdump -w FILE`, or convert a hex dump with `text2pcap IN OUT`",
            ),
            _ => (None, "if Wireshark opens it, convert it with `editcap -F pcapng IN OUT`"),
        };
        Self { name, remedy }
    }
}

impl fmt::Display for Foreign {
    fn fmt(&self, f: &mut fmt::Formatter) -> fmt::Result {
        if let Some(name) = self.name {
            write!(f, " but {name}")?;
        }
        write!(f, "; {}", self.remedy)
    }
}
