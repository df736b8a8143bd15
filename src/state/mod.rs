//! `state_dir`: the spools, and what a node remembers of its peers across a restart.
//!
//! ```text
//! worker ── requests ──► thread ─► Store ─► Spool ─► Segment ─► a file, or memory while the disk fails
//!        ◄── replies ───┘
//! ```
//!
//! | File | Job |
//! |---|---|
//! | `thread` | Runs the store, so that no worker waits for the disk |
//! | `store/` | Passes each request to its spool. `assign` gives the lanes their spools, and `recover` finds the files |
//! | `spool`, `loans` | One lane's queue, with its limit and `max_age`. What the lane has read of it |
//! | `segment` | One file of a spool |
//! | `disk` | The directory's lock, version and health |
//! | `recall` | The ways back to devices, and the numbers of packets received |
//! | `format`, `names`, `clock` | What `docs/state-format.md` specifies |

mod clock;
mod disk;
mod format;
mod loans;
mod names;
mod recall;
mod segment;
mod spool;
mod stats;
mod store;
#[cfg(test)]
mod tests;
mod thread;

pub use recall::{Recalled, Remember, StoredWayBack};
pub use stats::{SpoolView, StateStats};
pub use store::Store;
pub use thread::{Client, Thread};
