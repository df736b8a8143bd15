//! The kinds of compression that a capture may have.

use std::io::{self, BufRead, BufReader, Read};

use super::Input;

/// The largest dictionary that xz may ask for. `xz -9` uses half of it, and zstd's limit is the same.
const XZ_MEMORY_KIB: u32 = 128 << 10;

type Decompressor = fn(BufReader<Input>) -> io::Result<Input>;

/// For a file that starts with these four bytes. Each also reads files that were joined with `cat`.
pub fn decompressor(start: &[u8]) -> Option<Decompressor> {
    Some(match start {
        [0x1f, 0x8b, ..] => |file| Ok(Box::new(flate2::bufread::MultiGzDecoder::new(file))),
        // `pzstd` starts with a frame that is to be skipped.
        [0x28, 0xb5, 0x2f, 0xfd] | [0x50..=0x5f, 0x2a, 0x4d, 0x18] => {
            |file| Ok(Box::new(zstd::Decoder::with_buffer(file)?))
        }
        [0x04, 0x22, 0x4d, 0x18] | [0x02, 0x21, 0x4c, 0x18] => {
            |file| Ok(Box::new(Lz4Frames(lz4_flex::frame::FrameDecoder::new(file))))
        }
        b"\xfd7zX" => {
            |file| Ok(Box::new(lzma_rust2::XzReader::new_mem_limit(file, true, XZ_MEMORY_KIB)))
        }
        [b'B', b'Z', b'h', _] => |file| Ok(Box::new(bzip2::bufread::MultiBzDecoder::new(file))),
        _ => return None,
    })
}

/// The decoder reports an end after each frame. This goes on to the next.
struct Lz4Frames(lz4_flex::frame::FrameDecoder<BufReader<Input>>);

impl Read for Lz4Frames {
    fn read(&mut self, buffer: &mut [u8]) -> io::Result<usize> {
        loop {
            let count = self.0.read(buffer)?;
            if count > 0 || buffer.is_empty() || self.0.get_mut().fill_buf()?.is_empty() {
                return Ok(count);
            }
        }
    }
}
