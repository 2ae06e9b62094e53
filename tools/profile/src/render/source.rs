//! Reads the source files that a profile names. The names are the guest's, so they may stand for anything.

use std::fs::{self, File};
use std::io::{self, Read};

use plait_symbols::printable;

const LARGEST_FILE: u64 = 32 << 20;
const TAB_WIDTH: usize = 4;

pub(super) struct Source(Vec<String>);

impl Source {
    pub fn read(path: &str) -> io::Result<Source> {
        // Even to open a FIFO would wait.
        let metadata = fs::metadata(path)?;
        if !metadata.is_file() {
            return Err(io::Error::other("it is not a regular file"));
        }
        if metadata.len() > LARGEST_FILE {
            return Err(io::Error::other(format!("it is larger than {} MB", LARGEST_FILE >> 20)));
        }
        // Those in /proc that never end claim to be empty.
        let mut bytes = Vec::new();
        File::open(path)?.take(metadata.len()).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        Ok(Source(text.trim_start_matches('\u{feff}').lines().map(String::from).collect()))
    }

    /// Safe to print, with spaces for tabs. The first is 1.
    pub fn line(&self, number: u32) -> Option<String> {
        let line = self.0.get((number as usize).checked_sub(1)?)?;
        Some(printable(&line.replace('\t', &" ".repeat(TAB_WIDTH))))
    }
}
