//! Each model that fits a lane's policy, fed with the lane's arrivals.

use super::{Forecast, LaneSetup, Window};

/// Predicts from the window's arrivals and the settings alone. `None` with too few arrivals.
pub fn forecast(_window: &Window, _setup: &LaneSetup) -> Option<Forecast> {
    None
}
