//! Plans a million packets and ten million, each under a cap on its address space.
//!
//! It reports the times, and fails only if a plan does. The captures are written under `TMPDIR`, and take up to 610 MB.

use std::fs::File;
use std::io::{self, BufWriter, Write};
use std::path::Path;
use std::process::Command;
use std::time::Instant;

use etherparse::PacketBuilder;
use rand::{RngExt, SeedableRng};
use rand_chacha::ChaCha8Rng;
use sheaf_lab::nix::sys::resource::{UsageWho, getrusage};

const MEMORY_CAP: u64 = 200_000_000;
const DEVICES: u16 = 1000;
const MICROS_BETWEEN_REQUESTS: u64 = 1000;

fn main() -> io::Result<()> {
    println!("| Packets | Capture | Time | Against the first | Peak memory |");
    println!("|--:|--:|--:|--:|--:|");
    let mut first = None;
    for packets in [1_000_000, 10_000_000] {
        let capture = tempfile::NamedTempFile::new()?;
        write_exchanges(capture.reopen()?, packets / 2)?;
        let began = Instant::now();
        assert_eq!(plan(capture.path())?["packets"], packets);
        let seconds = began.elapsed().as_secs_f64();
        // That of the largest child so far.
        let peak = getrusage(UsageWho::RUSAGE_CHILDREN)?.max_rss() * 1024;
        println!(
            "| {packets} | {} MB | {seconds:.1} s | {:.1} | {} MB |",
            capture.path().metadata()?.len() / 1_000_000,
            seconds / *first.get_or_insert(seconds),
            peak / 1_000_000,
        );
    }
    Ok(())
}

/// Meters that report at random to one server, which acknowledges each report.
fn write_exchanges(file: File, exchanges: u64) -> io::Result<()> {
    let (mut file, mut random) = (BufWriter::new(file), ChaCha8Rng::seed_from_u64(1));
    file.write_all(&[0xa1b2_c3d4, 0x0004_0002, 0, 0, 65_535, 101].map(u32::to_le_bytes).concat())?;
    let mut micros = 0;
    for number in 0..exchanges {
        let [high, low] = random.random_range(0..DEVICES).to_be_bytes();
        let (device, server) =
            (([10, 1, high, low / 2], 40_000 + u16::from(low)), ([192, 0, 2, 1], 5683));
        let report = format!("report {number}: {} Wh", random.random_range(0..100_000));
        for (from, to, text) in [(device, server, report), (server, device, format!("ok {number}"))]
        {
            micros += random.random_range(0..MICROS_BETWEEN_REQUESTS);
            let packet = PacketBuilder::ipv4(from.0, to.0, 64).udp(from.1, to.1);
            let size = packet.size(text.len()) as u64;
            for word in [micros / 1_000_000, micros % 1_000_000, size, size] {
                file.write_all(&(word as u32).to_le_bytes())?;
            }
            packet.write(&mut file, text.as_bytes()).map_err(io::Error::other)?;
        }
    }
    file.flush()
}

fn plan(capture: &Path) -> io::Result<serde_json::Value> {
    let mut command = Command::new("prlimit");
    command.arg(format!("--as={MEMORY_CAP}")).args([env!("CARGO_BIN_EXE_sheaf"), "plan"]);
    command.arg(capture).args(["--delay-budget", "200ms", "--json"]);
    let output = command.stderr(io::stderr()).output()?;
    assert!(output.status.success(), "the plan failed: {}", output.status);
    Ok(serde_json::from_slice(&output.stdout)?)
}
