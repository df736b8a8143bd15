//! Generators and capture files.

pub mod capture;
pub mod generate;
