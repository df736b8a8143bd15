//! From a window of a lane's samples to what was observed and what the models expect.
//!
//! Everything here is a pure function of its arguments. At the end of each window, score the
//! [`forecast`] of the window before against [`Window::observed`] with [`Figures::errors`], then
//! make the next forecast, and [`advise_buffers`] for each peer.

mod advice;
mod figures;
mod models;
mod traffic;
mod window;

pub use advice::{Demand, advise_buffers};
pub use figures::{Curve, Figures, Forecast, LaneSetup, Model, Prediction, Traffic};
pub use models::forecast;
pub use traffic::Arrivals;
pub use window::Window;
