//! Peers, configurations, scrapers and scripts that were written for a release must keep working.
//!
//! Each test runs the present build against every release in `releases.txt`, on loopback.
//! `scripts/compat` builds those releases and runs the tests.

mod builds;
mod schema;
mod site;

mod commands;
mod configuration;
mod monitoring;
mod peers;
