//! Sheaf aggregates small UDP and IoT packets into few encrypted frames.

mod aggregate;
mod cli;
mod config;
mod daemon;
mod engine;
mod link;
mod model;
mod monitor;
mod offline;
mod packet;
mod port;
mod sys;
mod time;
mod traffic;
mod wire;

pub use cli::main;
