//! `sheaf keygen` and `sheaf pubkey`.

use std::io::{self, IsTerminal};

use super::output::{Failure, Outcome, note, print};
use crate::config;

pub fn keygen() -> Outcome {
    print(&*config::random_key().reveal())
}

pub fn pubkey() -> Outcome {
    if io::stdin().is_terminal() {
        note("Paste a private key, then press Enter and Ctrl-D.");
    }
    let key = config::read_key(io::stdin()).map_err(|error| {
        Failure::Usage(format!("standard input: {error}; run `sheaf pubkey < KEY_FILE`"))
    })?;
    print(key.public_key())
}
