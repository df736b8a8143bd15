//! From a window of a lane's samples to what was observed and what the models expect.
//!
//! Everything here is a pure function of its arguments.

mod figures;
mod window;

pub use figures::{Curve, Figures, LaneSetup, Model, Prediction, Traffic};
pub use window::Window;
