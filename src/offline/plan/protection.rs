//! What `repair` and `reliable` cost on a lossy link, and which of them to use.

use serde::{Serialize, Serializer};

use super::sweep::Sweep;
use crate::aggregate::Repair;

/// The loss at which repair is shown when the link's own is not known.
const EXAMPLE_LOSS: f64 = 0.02;
/// The frames of data and of parity in a group.
const REPAIRS: [(u8, u8); 4] = [(20, 2), (10, 2), (4, 2), (1, 1)];

#[derive(Clone, Debug, Serialize)]
pub struct Protection {
    /// The best parity for the link. If `reliable` is better still, the class has that in its place.
    pub repair: Option<Repair>,
    pub reliable: bool,
    /// The share of messages that the link lost in the trials, and whether that is the link's own.
    pub link_loss: f64,
    pub link_loss_known: bool,
    /// The first is without repair.
    pub repairs: Vec<RepairTrial>,
    pub reliable_trial: ReliableTrial,
    /// What sending lost packets again adds to the bytes, as a share. It is 0 unless `reliable`.
    pub resend_share: f64,
}

#[derive(Clone, Copy, Debug, Serialize)]
pub struct RepairTrial {
    pub repair: Option<Repair>,
    /// The share of the packets that are expected never to arrive.
    pub loss: f64,
    /// Bytes both ways for each native byte.
    pub ratio: f64,
}

/// As [`RepairTrial`], but `loss` is what the run itself lost.
#[derive(Clone, Copy, Debug, Serialize)]
pub struct ReliableTrial {
    pub loss: f64,
    pub ratio: f64,
}

/// As in a configuration. A plan leaves `max_wait` at its default.
impl Serialize for Repair {
    fn serialize<S: Serializer>(&self, serializer: S) -> Result<S::Ok, S::Error> {
        serializer.collect_map([("data", self.data), ("parity", self.parity)])
    }
}

impl Protection {
    /// How many trials [`Protection::choose`] makes.
    pub(super) const TRIALS: usize = REPAIRS.len() + 2;

    /// Tries each, and chooses one only if the link's loss is known.
    pub(super) fn choose(sweep: &Sweep) -> Self {
        let (known, max_loss) = (sweep.question.loss, sweep.question.max_loss);
        let link_loss = known.unwrap_or(EXAMPLE_LOSS);
        let groups = REPAIRS.map(|(data, parity)| Some(Repair { data, parity, max_wait: None }));
        let try_repair = |repair| {
            let run = Sweep { repair, reliable: false, ..*sweep }.run_at_budget(link_loss);
            RepairTrial { repair, loss: run.expected_loss(link_loss), ratio: run.trial.ratio() }
        };
        let repairs: Vec<_> = [None].into_iter().chain(groups).map(try_repair).collect();

        let resending = Sweep { repair: None, reliable: true, ..*sweep };
        let trial = resending.run_at_budget(link_loss).trial;
        let loss =
            trial.packets.saturating_sub(trial.delivered) as f64 / trial.packets.max(1) as f64;
        let reliable_trial = ReliableTrial { loss, ratio: trial.ratio() };

        let best = known.and_then(|_| best_repair(&repairs, max_loss));
        let reliable = best.is_some_and(|it| beats(reliable_trial, it, max_loss));
        let lossless = reliable.then(|| resending.run_at_budget(0.0).trial.ratio());
        Self {
            resend_share: lossless.map_or(0.0, |ratio| (trial.ratio() / ratio - 1.0).max(0.0)),
            repair: best.and_then(|trial| trial.repair),
            reliable,
            link_loss,
            link_loss_known: known.is_some(),
            repairs,
            reliable_trial,
        }
    }
}

/// Lowest for the cheapest trial that keeps within `max_loss`, or else for the one that loses least.
fn rank(loss: f64, ratio: f64, max_loss: f64) -> (f64, f64) {
    (loss.max(max_loss), ratio)
}

fn best_repair(trials: &[RepairTrial], max_loss: f64) -> Option<RepairTrial> {
    let rank = |trial: &RepairTrial| rank(trial.loss, trial.ratio, max_loss);
    trials.iter().copied().reduce(|best, next| if rank(&next) < rank(&best) { next } else { best })
}

fn beats(reliable: ReliableTrial, repair: RepairTrial, max_loss: f64) -> bool {
    rank(reliable.loss, reliable.ratio, max_loss) < rank(repair.loss, repair.ratio, max_loss)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn no_repair_is_chosen_where_the_links_own_loss_is_allowed() {
        let repair = Some(Repair { data: 10, parity: 2, max_wait: None });
        let trials = [
            RepairTrial { repair: None, loss: 0.05, ratio: 0.5 },
            RepairTrial { repair, loss: 0.005, ratio: 0.6 },
        ];
        let best = |max_loss| best_repair(&trials, max_loss).unwrap();
        assert_eq!([best(0.1).repair, best(0.01).repair], [None, repair]);
        assert!(!beats(ReliableTrial { loss: 0.0, ratio: 0.7 }, best(0.1), 0.1));
    }

    #[test]
    fn repair_is_chosen_where_it_is_enough_and_cheaper_than_reliable() {
        let repair = Some(Repair { data: 10, parity: 2, max_wait: None });
        let repair = RepairTrial { repair, loss: 0.005, ratio: 0.6 };
        let is_reliable =
            |max_loss| beats(ReliableTrial { loss: 0.0, ratio: 0.7 }, repair, max_loss);
        assert_eq!([0.01, 0.001].map(is_reliable), [false, true]);
    }
}
