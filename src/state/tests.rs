//! The store against real files. `engine/tests/spool.rs` has it at work with engines.

use std::collections::BTreeSet;
use std::fs;
use std::path::{Path, PathBuf};
use std::time::Duration;

use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use tempfile::TempDir;

use super::disk::Unusable;
use super::format::{Header, Record};
use super::*;
use crate::aggregate::Class;
use crate::engine::spool::{
    LaneRequest, Loan, SpoolReply, SpoolRequest, StoredPacket, StoredPackets,
};
use crate::engine::stats::{DropReason, LaneId};
use crate::engine::{Engine, PeerSettings, Settings};
use crate::link::{PrivateKey, PublicKey};
use crate::time::Time;

const LANE: LaneId = LaneId(1);
const BODY_LEN: usize = 40;
const RECORD_LEN: usize = Record::MIN_LEN - 1 + BODY_LEN;

fn hub_key() -> PublicKey {
    PrivateKey::from_random([1; 32]).public_key()
}

/// A store with one lane, whose packets are serial numbers.
struct Bench {
    store: Store,
    now: Time,
}

impl Bench {
    fn open(path: &Path) -> Self {
        let peers = vec![PeerSettings::new("hub", hub_key())];
        let class =
            Class { reliable: true, spool: Some(1 << 20), buffer: 16 << 10, ..Class::default() };
        let settings = Settings::new(PrivateKey::from_random([2; 32]), peers);
        let mut engine = Engine::new(Settings { classes: vec![class], ..settings }, [0; 32]);
        engine.attach_spools();
        let mut store = Store::open(Time::ZERO, path, 1).unwrap();
        store.handle(Time::ZERO, 0, engine.take_spool_request().unwrap());
        Self { store, now: Time::ZERO }
    }

    fn write(&mut self, serials: std::ops::Range<u64>) {
        let mut packets = StoredPackets::default();
        for serial in serials {
            packets.push(self.now, |out| out.extend(serial.to_be_bytes().repeat(BODY_LEN / 8)));
        }
        self.request(LaneRequest::Write(packets));
    }

    fn wait(&mut self, seconds: u64) {
        self.now = self.now + Duration::from_secs(seconds);
        self.store.tick(self.now);
    }

    fn request(&mut self, request: LaneRequest) {
        self.store.handle(self.now, 0, SpoolRequest::Lane(LANE, request));
    }

    fn borrow(&mut self) -> Loan {
        self.request(LaneRequest::Read(5000));
        loop {
            if let (_, SpoolReply::Loan { loan, .. }) = self.store.take_reply().unwrap() {
                return loan;
            }
        }
    }

    /// Reads and releases everything.
    fn drain(&mut self) -> Vec<Vec<u8>> {
        let mut all = Vec::new();
        while self.store.stats().spooled() > 0 {
            let loan = self.borrow();
            all.extend(loan.packets.iter().map(|(_, body)| body.to_vec()));
            self.request(LaneRequest::Release(loan.id));
        }
        all
    }

    fn drain_serials(&mut self) -> Vec<u64> {
        self.drain().iter().map(|body| serial(body)).collect()
    }

    fn dropped(&self, reason: DropReason) -> u64 {
        self.store.stats().node.dropped(reason).get()
    }
}

fn serial(body: &[u8]) -> u64 {
    u64::from_be_bytes(*body.first_chunk().unwrap())
}

fn files(folder: &Path) -> Vec<PathBuf> {
    let entries = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path());
    let mut all: Vec<_> =
        entries.flat_map(|it| if it.is_dir() { files(&it) } else { vec![it] }).collect();
    all.sort();
    all
}

fn contents(folder: &Path) -> Vec<(PathBuf, Vec<u8>)> {
    files(folder).into_iter().map(|path| (path.clone(), fs::read(path).unwrap())).collect()
}

/// Cuts a file or overwrites a part of it, and gives the serials of the records that it touched.
fn damage(path: &Path, rng: &mut ChaCha8Rng) -> Vec<u64> {
    let whole = fs::read(path).unwrap();
    let (mut bytes, start) = (whole.clone(), rng.random_range(0..whole.len()));
    let end = whole.len().min(start + [1, 100, 4096, 200_000][rng.random_range(0..4)]);
    match rng.random_range(0..3) {
        0 => bytes.truncate(start),
        1 => bytes[start..end].fill(0),
        _ => rng.fill(&mut bytes[start..end]),
    }
    fs::write(path, &bytes).unwrap();
    let places = (Header::LEN..whole.len()).step_by(RECORD_LEN).map(|at| at..at + RECORD_LEN);
    let touched = places.filter(|place| bytes.get(place.clone()) != whole.get(place.clone()));
    touched.map(|place| serial(&whole[place.end - BODY_LEN..])).collect()
}

#[test]
fn damage_costs_exactly_the_records_that_it_touches_and_they_are_counted() {
    for seed in 0..60 {
        let (folder, mut rng) = (TempDir::new().unwrap(), ChaCha8Rng::seed_from_u64(seed));
        let mut count = 0;
        for _ in 0..3 {
            let (mut bench, more) = (Bench::open(folder.path()), rng.random_range(1..3000));
            bench.write(count..count + more);
            bench.wait(1);
            count += more;
        }
        let chosen: Vec<_> = files(folder.path()).into_iter().filter(|_| rng.random()).collect();
        let lost: BTreeSet<u64> = chosen.iter().flat_map(|path| damage(path, &mut rng)).collect();

        let mut bench = Bench::open(folder.path());
        let expected: Vec<u64> = (0..count).filter(|serial| !lost.contains(serial)).collect();
        assert_eq!(bench.drain_serials(), expected, "seed {seed}");
        assert_eq!(bench.dropped(DropReason::SpoolDamaged), lost.len() as u64, "seed {seed}");
        assert_eq!(files(folder.path()), [folder.path().join("version")]);
    }
}

#[test]
fn records_that_were_written_but_not_synced_are_found_and_a_torn_one_is_counted() {
    let folder = TempDir::new().unwrap();
    let mut bench = Bench::open(folder.path());
    bench.write(0..10);
    bench.write(10..20);
    drop(bench);
    let file = fs::File::options().write(true).open(&files(folder.path())[0]).unwrap();
    file.set_len(file.metadata().unwrap().len() - 1).unwrap();
    let mut bench = Bench::open(folder.path());
    assert!(bench.drain_serials().into_iter().eq(0..19));
    assert_eq!(bench.dropped(DropReason::SpoolDamaged), 1);
}

#[test]
fn a_directory_in_use_or_of_a_later_version_is_refused_and_left_untouched() {
    let folder = TempDir::new().unwrap();
    let mut bench = Bench::open(folder.path());
    bench.write(0..10);
    let refusal = || {
        let before = contents(folder.path());
        let refusal = Store::open(Time::ZERO, folder.path(), 1).err().unwrap();
        assert_eq!(contents(folder.path()), before);
        refusal
    };
    assert!(matches!(refusal(), Unusable::InUse(_)));
    drop(bench);
    for (path, whole) in contents(folder.path()) {
        let later = Header { version: 2, clock_offset: 0 }.to_vec();
        fs::write(&path, [&later, &whole[Header::LEN..]].concat()).unwrap();
        assert!(matches!(refusal(), Unusable::Newer(named, 2) if named == path));
        fs::write(&path, whole).unwrap();
    }
}

#[test]
fn without_a_disk_a_buffer_of_the_newest_packets_is_kept_until_there_is_one() {
    let folder = TempDir::new().unwrap();
    let (obstacle, path) = (folder.path().join("mount"), folder.path().join("mount/state"));
    fs::write(&obstacle, "").unwrap();
    let mut bench = Bench::open(&path);
    bench.write(0..1000);
    bench.wait(10);
    let (stats, dropped) = (bench.store.stats(), bench.dropped(DropReason::BufferFull));
    assert!(stats.error().is_some() && stats.errors.get() == 1);
    assert!((200..=315).contains(&stats.spooled()) && stats.spooled() + dropped == 1000);

    fs::remove_file(&obstacle).unwrap();
    bench.wait(10);
    assert_eq!(stats.error(), None);
    drop(bench);
    assert!(Bench::open(&path).drain_serials().into_iter().eq(dropped..1000));
}

#[test]
fn packets_that_are_put_back_keep_their_old_records_while_the_disk_fails() {
    let folder = TempDir::new().unwrap();
    let mut bench = Bench::open(folder.path());
    bench.write(0..50);
    bench.wait(1);
    bench.store.fail_disk(bench.now);
    let loan = bench.borrow();
    bench.request(LaneRequest::PutBack(loan.packets));
    bench.request(LaneRequest::Release(loan.id));
    bench.wait(1);
    assert_eq!(bench.store.stats().spooled(), 50);
    drop(bench);
    assert!(Bench::open(folder.path()).drain_serials().into_iter().eq(0..50));
}

#[test]
fn packets_that_waited_for_the_directory_follow_those_that_were_in_it() {
    let folder = TempDir::new().unwrap();
    let [mount, aside] = ["mount", "aside"].map(|name| folder.path().join(name));
    Bench::open(&aside.join("state")).write(0..3000);
    fs::write(&mount, "").unwrap();
    let mut bench = Bench::open(&mount.join("state"));
    bench.write(3000..3200);
    fs::remove_file(&mount).and_then(|()| fs::rename(&aside, &mount)).unwrap();
    bench.wait(10);
    assert!(bench.drain_serials().into_iter().eq(0..3200));
}

#[test]
fn what_vanishes_is_counted_and_later_packets_are_kept() {
    for removed in ["state", "state/peers"] {
        let folder = TempDir::new().unwrap();
        let mut bench = Bench::open(&folder.path().join("state"));
        bench.write(0..100);
        fs::remove_dir_all(folder.path().join(removed)).unwrap();
        bench.write(100..200);
        assert!(bench.store.stats().error().is_some());
        bench.wait(10);
        assert_eq!(bench.store.stats().error(), None);
        assert!(bench.drain_serials().into_iter().eq(100..200));
        assert_eq!(bench.dropped(DropReason::SpoolDamaged), 100);
    }
}

#[test]
fn only_the_owner_can_read_the_files() {
    use std::os::unix::fs::PermissionsExt;
    let folder = TempDir::new().unwrap();
    let path = folder.path().join("state");
    Bench::open(&path).write(0..1);
    let all = files(&path).into_iter().flat_map(|file| [file.parent().unwrap().to_owned(), file]);
    assert!(all.into_iter().all(|it| fs::metadata(it).unwrap().permissions().mode() & 0o077 == 0));
}

#[test]
fn a_worker_gets_a_moved_spool_only_after_the_other_has_let_go() {
    let folder = TempDir::new().unwrap();
    let mut store = Store::open(Time::ZERO, folder.path(), 2).unwrap();
    let attach = |has_peer: bool| {
        let peers = Vec::from_iter(has_peer.then(|| PeerSettings::new("hub", hub_key())));
        let classes = vec![Class { spool: Some(1 << 20), ..Class::default() }];
        let settings =
            Settings { classes, ..Settings::new(PrivateKey::from_random([2; 32]), peers) };
        let mut engine = Engine::new(settings, [0; 32]);
        engine.attach_spools();
        engine.take_spool_request().unwrap()
    };
    let write = || {
        let mut packets = StoredPackets::default();
        packets.push(Time::ZERO, |out| out.push(1));
        SpoolRequest::Lane(LANE, LaneRequest::Write(packets))
    };
    let requests = [
        (0, attach(true)),
        (1, attach(false)),
        (1, attach(true)),
        (1, write()),
        (0, write()),
        (0, attach(false)),
    ];
    requests.into_iter().for_each(|(worker, request)| store.handle(Time::ZERO, worker, request));
    let stats = store.stats();
    assert_eq!((stats.spools()[0].stats.packets.get(), stats.orphaned.get()), (2, 0));
}

/// Every later release must pass this with the folder as it is.
#[test]
fn the_files_of_format_1_open_whole() {
    let (fixture, folder) = (Path::new("tests/fixtures/state-1"), TempDir::new().unwrap());
    for (path, bytes) in contents(fixture) {
        let copy = folder.path().join(path.strip_prefix(fixture).unwrap());
        fs::create_dir_all(copy.parent().unwrap()).unwrap();
        fs::write(copy, bytes).unwrap();
    }
    let mut bench = Bench::open(folder.path());
    let recalled = bench.store.recall([("hub", &hub_key())].into_iter());
    let describe = |bytes: &Vec<u8>| {
        let StoredPacket { number, key, shape, dscp, body } = StoredPacket::parse(bytes).unwrap();
        format!("{number:?} {key:?} {dscp} {shape:?} {}", body.escape_ascii())
    };
    let packets: Vec<String> = bench.drain().iter().map(describe).collect();
    assert_eq!(bench.dropped(DropReason::SpoolDamaged), 0);
    insta::assert_snapshot!(format!("{}\n{recalled:#?}", packets.join("\n")));
}
