//! Limits the handshakes that strangers can make this node compute. It keeps nothing about a caller.
//!
//! An initiation must first show that its sender knows this node's public key. Then it draws on a
//! budget for strangers. When that is spent it must return a cookie, which proves its address,
//! and draws on that address's budget and on a second common one.

use std::hash::BuildHasher;
use std::net::{IpAddr, SocketAddr};

use foldhash::fast::FixedState;
use rand::RngExt;
use ring::hmac;

use super::{Local, PublicKey};
use crate::time::Time;
use crate::wire::{Cookie, Initiation, MAC_LEN};

/// In nanoseconds.
const SECOND: u64 = 1_000_000_000;
const COOKIE_LIFE: u64 = 120 * SECOND;
/// Addresses share budgets by a secret hash, so there is no table for them to fill.
const SOURCE_BUDGETS: usize = 1024;
const UNKNOWNS_A_SECOND: u32 = 2000;

/// The key of the MAC on initiations to one node.
pub(super) struct MacKey(hmac::Key);

impl MacKey {
    pub fn of(node: &PublicKey) -> Self {
        Self(hmac::Key::new(hmac::HMAC_SHA256, &[b"sheaf 1 mac", &node.0[..]].concat()))
    }

    pub fn mac(&self, covered: &[u8]) -> [u8; MAC_LEN] {
        truncate(hmac::sign(&self.0, covered))
    }
}

fn truncate(tag: hmac::Tag) -> [u8; MAC_LEN] {
    std::array::from_fn(|i| tag.as_ref()[i])
}

/// One wide comparison, which takes as long wherever the two differ.
fn same(a: &[u8; MAC_LEN], b: &[u8; MAC_LEN]) -> bool {
    u128::from_ne_bytes(*a) ^ u128::from_ne_bytes(*b) == 0
}

/// A rate limit that allows a second's worth at once.
#[derive(Clone, Copy, Default)]
struct Budget {
    /// When the budget will be full again.
    paid_at: Time,
}

impl Budget {
    fn take(&mut self, now: Time, per_second: u32) -> bool {
        let Some(price) = SECOND.checked_div(per_second.into()) else { return false };
        let paid_at = self.paid_at.max(now).plus_nanos(price);
        let affordable = paid_at.nanos_since(now) <= SECOND;
        if affordable {
            self.paid_at = paid_at;
        }
        affordable
    }
}

pub enum Admission {
    Admitted,
    Forged,
    Challenged(Cookie),
    Refused,
}

pub struct Gate {
    mac_key: MacKey,
    secret: hmac::Key,
    hasher: FixedState,
    strangers: Budget,
    proved: Budget,
    sources: Box<[Budget]>,
    unknowns: Budget,
}

impl Gate {
    pub fn new(local: &mut Local) -> Self {
        Self {
            mac_key: MacKey::of(&local.public_key),
            secret: hmac::Key::new(hmac::HMAC_SHA256, &local.rng.random::<[u8; 32]>()),
            hasher: FixedState::with_seed(local.rng.random()),
            strangers: Budget::default(),
            proved: Budget::default(),
            sources: vec![Budget::default(); SOURCE_BUDGETS].into(),
            unknowns: Budget::default(),
        }
    }

    /// Admits or refuses an initiation, given the handshakes allowed a second in all and from one address.
    pub fn admit(
        &mut self,
        now: Time,
        from: SocketAddr,
        initiation: &Initiation,
        in_all: u32,
        per_source: u32,
    ) -> Admission {
        if !same(&self.mac_key.mac(initiation.covered), initiation.mac) {
            return Admission::Forged;
        }
        if self.strangers.take(now, in_all) {
            return Admission::Admitted;
        }
        let cookie = self.cookie(now, from);
        if !same(&cookie, initiation.cookie) {
            let (index, mac) = (initiation.index, *initiation.mac);
            return Admission::Challenged(Cookie { index, mac, cookie });
        }
        // Whoever has one IPv6 address has its whole /64.
        let source = match from.ip() {
            IpAddr::V4(ip) => ip.to_bits().into(),
            IpAddr::V6(ip) => (ip.to_bits() >> 64) as u64,
        };
        let own = &mut self.sources[self.hasher.hash_one(source) as usize % SOURCE_BUDGETS];
        match own.take(now, per_source) && self.proved.take(now, in_all) {
            true => Admission::Admitted,
            false => Admission::Refused,
        }
    }

    /// Whether a frame for an unknown session may be answered.
    pub fn may_send_unknown(&mut self, now: Time) -> bool {
        self.unknowns.take(now, UNKNOWNS_A_SECOND)
    }

    fn cookie(&self, now: Time, from: SocketAddr) -> [u8; MAC_LEN] {
        let mut context = hmac::Context::with_key(&self.secret);
        context.update(&(now.as_nanos() / COOKIE_LIFE).to_be_bytes());
        context.update(&from.port().to_be_bytes());
        match from.ip() {
            IpAddr::V4(ip) => context.update(&ip.octets()),
            IpAddr::V6(ip) => context.update(&ip.octets()),
        }
        truncate(context.sign())
    }
}
