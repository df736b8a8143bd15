//! Keeping interfaces from merging the UDP packets that they receive.

use std::collections::BTreeMap;
use std::io;

use super::Interface;
use crate::sys::ethtool;

/// The settings under which GRO merges UDP that is to be forwarded. TCP is not affected.
const SETTINGS: [&str; 2] = ["rx-gro-list", "rx-udp-gro-forwarding"];

/// The settings that have been turned off. They are turned on again when this is dropped.
#[derive(Default)]
pub struct SuspendedGro(BTreeMap<(String, &'static str), Outcome>);

#[derive(PartialEq)]
enum Outcome {
    TurnedOff,
    Refused,
}

impl SuspendedGro {
    /// Turns the settings off where they are on, in `interface` and the interfaces below it.
    pub fn extend_to(&mut self, interface: &Interface, all: &[Interface]) {
        for Interface { name, .. } in interface.with_lower(all) {
            for setting in SETTINGS {
                if ethtool::is_on(name, setting).unwrap_or(false) {
                    self.turn_off(name, setting);
                }
            }
        }
    }

    fn turn_off(&mut self, name: &str, setting: &'static str) {
        let result = ethtool::set(name, setting, false).and_then(|()| {
            let is_off = !ethtool::is_on(name, setting)?;
            is_off.then_some(()).ok_or_else(|| io::Error::other("the driver keeps it on"))
        });
        let outcome = if result.is_ok() { Outcome::TurnedOff } else { Outcome::Refused };
        let was_refused =
            self.0.insert((name.to_owned(), setting), outcome) == Some(Outcome::Refused);
        match result {
            Ok(()) => tracing::warn!(
                "turned {setting} off on {name} while Sheaf runs, since this kernel cannot capture \
                 the packets that it merges"
            ),
            Err(_) if was_refused => {}
            Err(error) => tracing::warn!(
                "cannot turn {setting} off on {name}: {error}; the packets that it merges are lost \
                 until you run `ethtool -K {name} {setting} off`"
            ),
        }
    }
}

impl Drop for SuspendedGro {
    fn drop(&mut self) {
        for ((name, setting), outcome) in &self.0 {
            if *outcome == Outcome::TurnedOff && ethtool::set(name, setting, true).is_ok() {
                tracing::info!("turned {setting} on again on {name}");
            }
        }
    }
}
