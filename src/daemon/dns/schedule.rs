//! When a name is looked up.
//!
//! A lookup costs bytes on a metered link, so a peer's name is looked up again only while the peer
//! is stalled or carries traffic. A server is nearby, and nothing shows that it has moved.

use std::time::Duration;

use tokio::time::Instant;

pub const CHECK_EVERY: Duration = Duration::from_secs(1);
/// Between lookups for a stalled peer, doubling from [`CHECK_EVERY`].
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// Between lookups for a peer that works.
const REFRESH: Duration = Duration::from_secs(300);
const SERVER_REFRESH: Duration = Duration::from_secs(5);

/// What the peers at one host are doing.
#[derive(Clone, Copy, Default)]
pub struct Activity {
    pub stalled: bool,
    /// A count that grows while they carry traffic.
    pub packets: u64,
    /// The name is also, or only, one of the `servers`.
    pub is_server: bool,
}

#[derive(Default)]
pub struct Schedule {
    asked: Option<Instant>,
    /// The lookups since the peers last worked.
    retries: u32,
    packets: u64,
}

impl Schedule {
    /// Whether to look up now.
    pub fn due(&mut self, now: Instant, activity: Activity) -> bool {
        let carrying = std::mem::replace(&mut self.packets, activity.packets) != activity.packets;
        let pause = match activity.stalled {
            true => LONGEST_RETRY.min(CHECK_EVERY * (1 << self.retries.min(8))),
            false if carrying => REFRESH,
            false => Duration::MAX,
        };
        let pause = if activity.is_server { pause.min(SERVER_REFRESH) } else { pause };
        let due = self.asked.is_none_or(|asked| now - asked >= pause);
        self.retries = if activity.stalled { self.retries + u32::from(due) } else { 0 };
        self.asked = if due { Some(now) } else { self.asked };
        due
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The seconds at which a name is looked up, given what its peer does in each.
    fn lookups(seconds: u64, activity: impl Fn(u64) -> Activity) -> Vec<u64> {
        let (start, mut schedule) = (Instant::now(), Schedule::default());
        let at = |second| start + Duration::from_secs(second);
        (0..seconds).filter(|&second| schedule.due(at(second), activity(second))).collect()
    }

    #[test]
    fn an_idle_day_costs_one_lookup() {
        assert_eq!(lookups(86_400, |_| Activity::default()), [0]);
    }

    #[test]
    fn a_working_link_refreshes_its_name_now_and_then() {
        assert_eq!(
            lookups(700, |packets| Activity { packets, ..Activity::default() }),
            [0, 300, 600]
        );
    }

    #[test]
    fn a_stall_is_met_at_once_and_then_ever_more_slowly() {
        let activity = |second| Activity { stalled: second >= 10, ..Activity::default() };
        assert_eq!(lookups(110, activity), [0, 10, 12, 16, 24, 40, 70, 100]);
    }

    #[test]
    fn a_server_is_followed_even_while_nothing_is_sent_to_it() {
        assert_eq!(
            lookups(12, |_| Activity { is_server: true, ..Activity::default() }),
            [0, 5, 10]
        );
    }
}
