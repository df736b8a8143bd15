//! What parity leaves of a link's losses.

use statrs::distribution::{Binomial, DiscreteCDF};

/// The share of frames that stay lost in groups of `data` with `parity`, on a link that loses each
/// message independently with probability `loss`.
pub fn residual_loss(data: u64, parity: u64, loss: f64) -> f64 {
    // A lost frame is rebuilt unless `parity` or more of the group's other messages are lost too.
    let Some(tolerated) = parity.checked_sub(1) else { return loss };
    Binomial::new(loss, data + tolerated).map_or(loss, |others| loss * others.sf(tolerated))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn repetition_loses_a_frame_only_with_every_copy() {
        for (parity, expected) in [(0, 0.1), (1, 0.01), (3, 0.0001)] {
            assert!((residual_loss(1, parity, 0.1) / expected - 1.0).abs() < 1e-9);
        }
        assert_eq!(residual_loss(10, 2, 0.0), 0.0);
    }
}
