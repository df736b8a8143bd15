//! Sharing one uplink among lanes: strict priority, and deficit round robin within one priority.

use super::Lane;

/// The bytes that a round adds for each unit of weight. Being less than a frame, it interleaves
/// the lanes finely whatever their weights; a lane may overdraw by one frame.
const QUANTUM: i64 = 16;

#[derive(Default)]
pub struct Scheduler {
    /// Where the round robin goes on.
    turn: usize,
    /// Whether the last pick was among several lanes.
    contested: bool,
}

impl Scheduler {
    /// Chooses among the lanes whose bits are set in `due`.
    pub fn pick(&mut self, lanes: &mut [Lane], due: u64) -> Option<usize> {
        let count = lanes.len();
        let order = (self.turn..self.turn + count).map(|at| at % count);
        let due = order.filter(|at| due >> at & 1 != 0);
        let top = due.clone().map(|at| lanes[at].priority).max()?;
        let rivals = due.clone().filter(|&at| lanes[at].priority == top);
        let rivals = rivals.fold(0u64, |bits, at| bits | 1 << at);
        let rivals = due.filter(|at| rivals >> at & 1 != 0);
        self.contested = rivals.clone().nth(1).is_some();
        // Skip at once all the rounds in which nobody would be in credit.
        let rounds_to_credit = |lane: &Lane| match lane.deficit {
            1.. => 0,
            debt => -debt / (lane.weight * QUANTUM) + 1,
        };
        let rounds = rivals.clone().map(|at| rounds_to_credit(&lanes[at])).min()?;
        rivals.clone().for_each(|at| lanes[at].deficit += rounds * lanes[at].weight * QUANTUM);
        let chosen = rivals.clone().find(|&at| lanes[at].deficit > 0)?;
        self.turn = chosen + 1;
        Some(chosen)
    }

    /// Charges a frame to the lane that was picked.
    pub fn charge(&self, lane: &mut Lane, bytes: usize) {
        lane.deficit = if self.contested { lane.deficit - bytes as i64 } else { 0 };
    }
}
