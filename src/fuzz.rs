//! The bodies of the targets in `fuzz/`. They live here to reach private parsers, and so that the
//! ordinary tests keep them compiling. Each panics if it finds a fault.

pub use crate::codec::fuzz::{model, tcp};
pub use crate::engine::fuzz::{frame, receive};
pub use crate::port::fuzz::deliver;
use crate::traffic::capture::link::Layers;
use crate::wire::{Compressed, Hello, Preamble, Receipt, Record, Records, tag};

/// Any plaintext can be read to its end, and what is read can be written and read again.
pub fn records(data: &[u8]) {
    if let Some(frame) = Compressed::parse(data).filter(|_| Compressed::starts(data)) {
        assert!(frame.len() <= data.len());
    }
    for record in Records(data) {
        let mut written = Vec::new();
        match record {
            Record::Define(definition) => {
                definition.put(&mut written);
                assert_eq!(written.len(), definition.len());
            }
            Record::Piece(piece) => piece.put(&mut written, &[]),
            Record::Report(report) => report.put(&mut written),
            Record::Proposal(proposal) => proposal.put(&mut written),
            Record::Numbering(numbering) => {
                written.resize(numbering.len(), 0);
                numbering.put(&mut written);
            }
            Record::Receipt(receipt) => {
                Receipt::put(&mut written, receipt.ranges());
                let again = Preamble::split(&written).0.receipt.unwrap_or_default();
                assert!(again.ranges().zip(receipt.ranges()).all(|(again, read)| again == read));
                continue;
            }
            _ => continue,
        }
        assert_eq!(format!("{:?}", Records(&written).next()), format!("{:?}", Some(record)));
    }
}

/// The same for hellos and reports, and a report vouches for no more than it can hold.
pub fn control(data: &[u8]) {
    if let Some(hello) = Hello::parse(data) {
        assert_eq!(Hello::parse(&hello.to_vec()), Some(hello));
    }
    let mut record = Vec::new();
    tag::put(&mut record, tag::REPORT, data.len().min(100));
    record.extend(data.iter().take(100));
    records(&record);
    if let Some(Record::Report(report)) = Records(&record).next() {
        let run = u64::from(report.run);
        let beyond = (run..run + 64).filter(|&back| report.confirms(back));
        assert_eq!(beyond.count() as u32, report.earlier.count_ones());
    }
}

/// A frame of any link type yields a part of itself, and no accessor of that packet panics.
pub fn link_layer(data: &[u8]) {
    const LINK_TYPES: [u16; 16] =
        [0, 1, 9, 50, 101, 104, 105, 108, 113, 117, 127, 192, 204, 239, 276, 9999];
    let Some((&choice, frame)) = data.split_first() else { return };
    let mut layers = Layers::default();
    let outer = layers.packet(LINK_TYPES[usize::from(choice) % LINK_TYPES.len()], frame);
    let inner = outer.ok().and_then(|(outer, _)| layers.decapsulate(&outer, false));
    let rest = std::iter::from_fn(|| layers.next_packet());
    for (packet, len) in [outer].into_iter().chain(inner).chain(rest).flatten() {
        assert!(packet.bytes.len() <= frame.len().min(len));
        assert!(
            packet
                .udp_payload()
                .is_none_or(|payload| payload.len() + 8 == packet.transport().len())
        );
        assert!(packet.icmp_error_about().is_none() || packet.transport().len() >= 28);
    }
}

#[cfg(test)]
mod tests {
    use rand::{RngExt, SeedableRng};

    use super::*;

    #[test]
    fn every_target_survives_seeded_noise() {
        let mut rng = rand_chacha::ChaCha8Rng::seed_from_u64(1);
        for _ in 0..2000 {
            // Small bytes make tags and lengths that lead somewhere.
            let most = [7, 24, 255][rng.random_range(0..3)];
            let data: Vec<u8> =
                (0..rng.random_range(0..400)).map(|_| rng.random_range(0..=most)).collect();
            [frame, records, control, receive, deliver, link_layer, model, tcp]
                .iter()
                .for_each(|target| target(&data));
        }
    }
}
