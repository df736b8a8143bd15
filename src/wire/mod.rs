//! The wire format of `docs/protocol.md`, as borrowed views over bytes.

/// What a frame adds to the outer IP and UDP headers: its own header and the tag.
pub const FRAME_OVERHEAD: usize = 24;
