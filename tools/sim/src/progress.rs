//! Shows how far a long run has got, if someone is watching.

use std::io::{IsTerminal, Write, stderr};
use std::time::{Duration, Instant};

const INTERVAL: Duration = Duration::from_secs(1);
/// Back to the start of the line, and clear it.
const WIPE: &str = "\r\x1b[K";

pub struct Progress {
    started: Instant,
    due: Duration,
    instructions: u64,
    is_shown: bool,
}

impl Progress {
    pub fn new() -> Progress {
        Progress { started: Instant::now(), due: INTERVAL, instructions: 0, is_shown: false }
    }

    pub fn advance(&mut self, instructions: u64) {
        self.instructions += instructions;
        let elapsed = self.started.elapsed();
        if elapsed < self.due {
            return;
        }
        self.due = elapsed + INTERVAL;
        // The guest may have made it something else since last time.
        if stderr().is_terminal() {
            let millions = self.instructions as f64 / 1e6;
            let rate = millions / elapsed.as_secs_f64();
            let line = format!("{WIPE}plait: timed {millions:.1} million instructions, {rate:.1} million a second\r");
            self.is_shown |= stderr().write_all(line.as_bytes()).is_ok();
        }
    }

    pub fn wipe(&mut self) {
        if std::mem::take(&mut self.is_shown) && stderr().is_terminal() {
            let _ = stderr().write_all(WIPE.as_bytes());
        }
    }
}
