//! The two messages of Noise IK.

use bytes::BufMut;
use rand::{Rng, RngExt, SeedableRng};
use rand_chacha::ChaCha20Rng;
use snow::params::{CipherChoice, DHChoice, HashChoice};
use snow::resolvers::{CryptoResolver, DefaultResolver};
use snow::{Builder, HandshakeState, types};
use zeroize::Zeroizing;

use super::cipher::Cipher;
use super::gate::MacKey;
use super::{Local, PublicKey};
use crate::wire::{Features, Hello, Initiation, MAC_LEN, Response};

const PATTERN: &str = "Noise_IK_25519_ChaChaPoly_BLAKE2s";
const PROLOGUE: &[u8] = b"sheaf 1";

/// What a finished handshake leaves.
pub struct Keys {
    pub seal: Cipher,
    pub open: Cipher,
    pub mine: Hello,
    pub theirs: Hello,
    /// The features that both hellos offer.
    pub agreed: Features,
}

impl Keys {
    fn split(noise: &mut HandshakeState, mine: Hello, theirs: Hello) -> Self {
        let (first, second) = noise.dangerously_get_raw_split();
        let mut keys = Zeroizing::new([first, second]);
        if !noise.is_initiator() {
            keys.swap(0, 1);
        }
        let agreed = mine.features.and(theirs.features);
        let [seal, open] = keys.each_ref().map(|key| Cipher::new(key, agreed));
        Self { seal, open, mine, theirs, agreed }
    }
}

/// A handshake that this node began. Each try sends the same bytes, so that an answer which takes
/// longer than the pause between tries is still good.
pub struct Attempt {
    noise: Box<HandshakeState>,
    pub hello: Hello,
    covered: Vec<u8>,
    pub mac: [u8; MAC_LEN],
}

impl Attempt {
    pub fn new(local: &mut Local, peer: &PublicKey, hello: Hello) -> Option<Self> {
        let mut noise = Box::new(start(local, Some(peer))?);
        let (mut message, mut covered) = ([0; Initiation::MAX_LEN], Vec::new());
        let len = noise.write_message(&hello.to_vec(), &mut message).ok()?;
        Initiation::put_covered(&mut covered, hello.index, &message[..len]);
        let mac = MacKey::of(peer).mac(&covered);
        Some(Self { noise, hello, covered, mac })
    }

    pub fn put(&self, out: &mut impl BufMut, cookie: &[u8; MAC_LEN]) {
        [&self.covered[..], &self.mac, cookie].iter().for_each(|part| out.put_slice(part));
    }

    /// A response that is not authentic leaves the attempt as it was.
    pub fn finish(&mut self, response: &Response) -> Option<Keys> {
        let theirs = read_hello(&mut self.noise, response.noise)?;
        Some(Keys::split(&mut self.noise, self.hello, theirs))
    }
}

/// An authentic initiation. It may be a replay: only a frame under the new keys shows otherwise.
pub struct Call {
    noise: HandshakeState,
    pub caller: PublicKey,
    pub(in crate::link) hello: Hello,
    /// Tells a repeated initiation from a new one.
    pub(in crate::link) mac: [u8; MAC_LEN],
}

impl Call {
    pub fn read(local: &mut Local, initiation: &Initiation) -> Option<Self> {
        let mut noise = start(local, None)?;
        let hello = read_hello(&mut noise, initiation.noise)?;
        let caller = PublicKey(noise.get_remote_static()?.try_into().ok()?);
        let mac = *initiation.mac;
        (hello.index == initiation.index).then_some(Self { noise, caller, hello, mac })
    }

    /// The keys, and the response to send.
    pub(in crate::link) fn answer(mut self, mine: Hello) -> Option<(Keys, Vec<u8>)> {
        let (mut message, mut response) = ([0; Initiation::MAX_LEN], Vec::new());
        let len = self.noise.write_message(&mine.to_vec(), &mut message).ok()?;
        Response { index: self.hello.index, noise: &message[..len] }.put(&mut response);
        Some((Keys::split(&mut self.noise, mine, self.hello), response))
    }
}

fn read_hello(noise: &mut HandshakeState, message: &[u8]) -> Option<Hello> {
    let mut payload = [0; Initiation::MAX_LEN];
    let len = noise.read_message(message, &mut payload).ok()?;
    Hello::parse(&payload[..len])
}

/// Starts a handshake: with a `peer` as its initiator, without as its responder.
fn start(local: &mut Local, peer: Option<&PublicKey>) -> Option<HandshakeState> {
    let resolver = Box::new(Seeded(Zeroizing::new(local.rng.random())));
    let builder = Builder::with_resolver(PATTERN.parse().ok()?, resolver);
    let builder = builder.prologue(PROLOGUE).ok()?.local_private_key(local.key.bytes()).ok()?;
    match peer {
        Some(peer) => builder.remote_public_key(&peer.0).ok()?.build_initiator().ok(),
        None => builder.build_responder().ok(),
    }
}

/// The default primitives, with randomness that was handed in.
struct Seeded(Zeroizing<[u8; 32]>);

struct Stream(ChaCha20Rng);

impl types::Random for Stream {
    fn try_fill_bytes(&mut self, out: &mut [u8]) -> Result<(), snow::Error> {
        self.0.fill_bytes(out);
        Ok(())
    }
}

impl CryptoResolver for Seeded {
    fn resolve_rng(&self) -> Option<Box<dyn types::Random>> {
        Some(Box::new(Stream(ChaCha20Rng::from_seed(*self.0))))
    }

    fn resolve_dh(&self, choice: &DHChoice) -> Option<Box<dyn types::Dh>> {
        DefaultResolver.resolve_dh(choice)
    }

    fn resolve_hash(&self, choice: &HashChoice) -> Option<Box<dyn types::Hash>> {
        DefaultResolver.resolve_hash(choice)
    }

    fn resolve_cipher(&self, choice: &CipherChoice) -> Option<Box<dyn types::Cipher>> {
        DefaultResolver.resolve_cipher(choice)
    }
}
