//! Settings of the whole process.

use std::io;

use super::check;

/// Raises the limit on open descriptors as far as is allowed, and returns it.
pub fn raise_descriptor_limit() -> io::Result<usize> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: `limit` outlives the call.
    check(unsafe { libc::getrlimit(libc::RLIMIT_NOFILE, &mut limit) })?;
    let raised = libc::rlimit { rlim_cur: limit.rlim_max, ..limit };
    // SAFETY: `raised` outlives the call.
    if unsafe { libc::setrlimit(libc::RLIMIT_NOFILE, &raised) } == 0 {
        limit = raised;
    }
    Ok(usize::try_from(limit.rlim_cur).unwrap_or(usize::MAX))
}

/// Keeps large buffers that are barely touched from becoming resident 2 MiB at a time.
pub fn refuse_huge_pages() {
    set(libc::PR_SET_THP_DISABLE, 1);
}

/// Asks that the calling thread's timers fire on time rather than together with others.
pub fn sharpen_timers() {
    set(libc::PR_SET_TIMERSLACK, 1);
}

/// Both settings are only tuning, so a refusal is no error.
fn set(option: libc::c_int, value: libc::c_ulong) {
    let unused: libc::c_ulong = 0;
    // SAFETY: the options used here take integers alone.
    unsafe { libc::prctl(option, value, unused, unused, unused) };
}
