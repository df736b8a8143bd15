//! Generators and capture files.

pub mod generate;
