//! Shows on a terminal that the comparison is going on.
//!
//! The line is drawn after the cursor, which then goes back, so it covers nothing that the guest has written. A guest
//! erases it before writing there.

use std::io::{self, IsTerminal, Write};
use std::os::unix::fs::MetadataExt;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::time::{Duration, Instant};

use crate::mailbox::{ERASE_PROGRESS, Mailbox};

/// A short run shows none.
const FIRST_SHOWN: Duration = Duration::from_secs(1);
const INTERVAL: Duration = Duration::from_millis(250);
/// Saves the cursor and turns wrapping off; and the reverse.
const BEFORE: &str = "\x1b7\x1b[?7l";
const AFTER: &str = "\x1b[?7h\x1b8";

pub struct Progress {
    mailbox: &'static Mailbox,
    device: u64,
    started: Instant,
    next_shown: Duration,
}

fn is_in_foreground() -> bool {
    // SAFETY: these calls have no effects.
    let (owner, own) = unsafe { (libc::tcgetpgrp(libc::STDERR_FILENO), libc::getpgrp()) };
    // A terminal that does not control this process has no foreground to be out of.
    owner < 0 || owner == own
}

fn draw(text: &str) {
    if let Err(error) = io::stderr().write_all(text.as_bytes()) {
        log::debug!("cannot show the progress: {error}");
    }
}

impl Progress {
    /// None unless stderr is a terminal that can move its cursor.
    pub fn on_terminal(mailbox: &'static Mailbox) -> Option<Progress> {
        let is_capable = io::stderr().is_terminal() && std::env::var_os("TERM").is_none_or(|name| name != "dumb");
        let device = is_capable.then(|| std::fs::metadata("/proc/self/fd/2").ok())??.rdev();
        Some(Progress { mailbox, device, started: Instant::now(), next_shown: FIRST_SHOWN })
    }

    pub fn show(&mut self, processes: u64) {
        let elapsed = self.started.elapsed();
        if elapsed < self.next_shown || !is_in_foreground() {
            return;
        }
        self.next_shown = elapsed + INTERVAL;
        let Mailbox { totals, progress_terminal, .. } = self.mailbox;
        let plural = if processes == 1 { "" } else { "es" };
        let state = match self.mailbox.is_any_narrowing() {
            false => format!("{} comparisons in {processes} process{plural}", totals.comparisons.load(Relaxed)),
            true => "narrowing down a mismatch".into(),
        };
        progress_terminal.store(self.device, SeqCst);
        draw(&format!("{BEFORE}{ERASE_PROGRESS}plait diff: {} s, {state}{AFTER}", elapsed.as_secs()));
    }
}

impl Drop for Progress {
    fn drop(&mut self) {
        if self.mailbox.progress_terminal.swap(0, SeqCst) != 0 {
            draw(ERASE_PROGRESS);
        }
    }
}
