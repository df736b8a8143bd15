//! A progress bar on stderr, which shows only on a terminal and only for long work.

use std::time::Duration;

use indicatif::{ProgressBar, ProgressDrawTarget, ProgressFinish, ProgressStyle};

/// Work shorter than this shows nothing.
const PATIENCE: Duration = Duration::from_millis(300);

/// The total of a bar that is told a share.
const STEPS: u64 = 1000;

/// Clears itself when dropped.
pub struct Progress(ProgressBar);

impl Progress {
    /// Without a `total`, as for a pipe, it shows only that work goes on.
    pub fn new(what: &'static str, total: Option<u64>) -> Self {
        let template = match total {
            Some(_) => "{msg} [{bar:40}] {percent:>3} %, {eta} left",
            None => "{msg} {spinner} {elapsed}",
        };
        let style = ProgressStyle::with_template(template).expect("the templates are valid");
        let bar = ProgressBar::with_draw_target(total, ProgressDrawTarget::hidden());
        let bar = bar.with_style(style.progress_chars("=> ")).with_message(what);
        Self(bar.with_finish(ProgressFinish::AndClear))
    }

    /// For [`Progress::set_share`].
    pub fn of_share(what: &'static str) -> Self {
        Self::new(what, Some(STEPS))
    }

    /// `done` is from 0 to 1.
    pub fn set_share(&self, done: f64) {
        self.set((done * STEPS as f64) as u64);
    }

    /// Reads the clock: call it every few thousand packets.
    pub fn set(&self, done: u64) {
        if self.0.is_hidden() && self.0.elapsed() > PATIENCE {
            self.0.set_draw_target(ProgressDrawTarget::stderr());
        }
        self.0.set_position(done);
    }
}
