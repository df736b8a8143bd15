//! Metrics, live predictions and the status page.

pub mod predict;
