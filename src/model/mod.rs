//! Queueing models and traffic estimators, as plain arithmetic.
//!
//! A model is a struct of named inputs with a `solve` method. It checks its inputs, and gives
//! either finite results or a [`NoAnswer`]. `docs/models.md` says which model answers which
//! question, and how well.

pub mod buffers;
pub mod bulk;
mod check;
mod convolve;
pub mod diffusion;
mod distribution;
mod frames;
pub mod hurst;
pub mod mmpp;
pub mod overhead;
pub mod periodic;
pub mod renewal;
pub mod repair;
pub mod replay;
mod search;
pub mod slot;

pub use check::{NoAnswer, Solved, require, stable};
pub use distribution::{Distribution, Histogram};
pub use frames::{FrameRule, Frames};
