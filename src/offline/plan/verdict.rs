//! Whether Sheaf pays, and whether the capture is enough to say.

use serde::Serialize;

use super::{Description, Monthly, Trial};
use crate::traffic::capture::is_much;

/// With fewer packets, the handshake and chance decide the bytes.
pub const LEAST_PACKETS: u64 = 50;
/// A capture must last this many seconds, and this many times the delay budget.
const LEAST_SECONDS: f64 = 1.0;
const LEAST_BUDGETS: f64 = 3.0;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Verdict {
    Worthwhile,
    NotWorthwhile,
    NotPossible,
    NotWithinBudget,
    Withheld,
}

impl Verdict {
    /// `is_possible` says whether some policy meets the budget at the link's rate.
    pub fn of(
        month: Monthly,
        within_budget: bool,
        is_possible: bool,
        doubt: Option<Doubt>,
    ) -> Self {
        match doubt {
            _ if !is_possible => Self::NotPossible,
            Some(_) => Self::Withheld,
            None if !within_budget => Self::NotWithinBudget,
            None if month.sheaf.bytes < month.plain.bytes => Self::Worthwhile,
            None => Self::NotWorthwhile,
        }
    }
}

/// Why a capture cannot bear a verdict.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize)]
#[serde(rename_all = "snake_case")]
pub enum Doubt {
    NothingCrosses,
    /// Many packets could not be read.
    Unreadable,
    /// Most packets have no time of their own.
    NoTimes,
    FewPackets,
    Brief,
    /// Sheaf does not pay without compression, and the payloads were not captured.
    CutShort,
}

impl Doubt {
    pub fn about(traffic: &Description, trial: &Trial, delay_budget: f64) -> Option<Self> {
        let unreadable = traffic.unreadable();
        if is_much(unreadable, unreadable + traffic.packets) {
            Some(Self::Unreadable)
        } else if traffic.packets == 0 {
            Some(Self::NothingCrosses)
        } else if traffic.is_batched {
            Some(Self::NoTimes)
        } else if traffic.packets < LEAST_PACKETS {
            Some(Self::FewPackets)
        } else if traffic.duration < Self::least_duration(delay_budget) {
            Some(Self::Brief)
        } else if trial.ratio() >= 1.0 && is_much(traffic.cut_bytes, trial.native_bytes) {
            Some(Self::CutShort)
        } else {
            None
        }
    }

    /// In seconds.
    pub fn least_duration(delay_budget: f64) -> f64 {
        LEAST_SECONDS.max(LEAST_BUDGETS * delay_budget)
    }
}
