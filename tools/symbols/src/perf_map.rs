//! Names generated code from the map that a guest writes for perf: lines of `START SIZE name`.

use std::collections::BTreeMap;
use std::fs::{File, Metadata};
use std::io::{Read, Seek, SeekFrom};
use std::ops::Range;
use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::{Duration, SystemTime};

/// The times of files come from a coarser clock.
const CLOCK_SLACK: Duration = Duration::from_secs(1);

/// The entries of a guest's `/tmp/perf-PID.map`. It holds no descriptor, which the guest might close.
#[derive(Default)]
pub struct PerfMap {
    file: Option<Followed>,
    /// By their first address. None overlap.
    pieces: BTreeMap<u64, Piece>,
}

/// A part of an entry that no later one has replaced.
#[derive(Clone)]
struct Piece {
    end: u64,
    entry_start: u64,
    name: Arc<str>,
}

impl PerfMap {
    /// Reads `path` from now on, and keeps the entries that it has. What was written before `since` is ignored.
    pub fn follow(&mut self, path: PathBuf, since: SystemTime) {
        self.file = Some(Followed { path, since, seen: None, offset: 0, last_line: Vec::new() });
    }

    /// Reads the complete lines that have been added. If the file has not changed, it costs one `stat`.
    pub fn refresh(&mut self) {
        let Some(lines) = self.file.as_mut().and_then(Followed::new_lines) else { return };
        for (range, name) in String::from_utf8_lossy(&lines).lines().filter_map(parse_entry) {
            self.insert(range, name);
        }
    }

    /// The addresses around `address` of which the same is true, and the start and name of their entry if any.
    pub fn at(&self, address: u64) -> (Range<u64>, Option<(u64, &str)>) {
        match self.pieces.range(..=address).next_back() {
            Some((&start, piece)) if address < piece.end => (start..piece.end, Some((piece.entry_start, &piece.name))),
            before => {
                let end = self.pieces.range(address..).next().map_or(u64::MAX, |(&start, _)| start);
                (before.map_or(0, |(_, piece)| piece.end)..end, None)
            }
        }
    }

    fn insert(&mut self, range: Range<u64>, name: &str) {
        self.split_at(range.start);
        self.split_at(range.end);
        while let Some((&covered, _)) = self.pieces.range(range.clone()).next() {
            self.pieces.remove(&covered);
        }
        self.pieces.insert(range.start, Piece { end: range.end, entry_start: range.start, name: name.into() });
    }

    fn split_at(&mut self, address: u64) {
        if let Some((_, piece)) = self.pieces.range_mut(..address).next_back().filter(|(_, piece)| address < piece.end)
        {
            let rest = piece.clone();
            piece.end = address;
            self.pieces.insert(address, rest);
        }
    }
}

fn parse_entry(line: &str) -> Option<(Range<u64>, &str)> {
    let (start, rest) = parse_number(line)?;
    let (size, name) = parse_number(rest)?;
    let name = name.trim();
    (size > 0 && !name.is_empty()).then_some((start..start.checked_add(size)?, name))
}

fn parse_number(text: &str) -> Option<(u64, &str)> {
    let (number, rest) = text.trim_start().split_once([' ', '\t'])?;
    Some((u64::from_str_radix(number.strip_prefix("0x").unwrap_or(number), 16).ok()?, rest))
}

struct Followed {
    path: PathBuf,
    since: SystemTime,
    seen: Option<Metadata>,
    /// Where the last line that was read starts. While it is still there, the file is taken to have only grown.
    offset: u64,
    last_line: Vec<u8>,
}

impl Followed {
    fn new_lines(&mut self) -> Option<Vec<u8>> {
        let now = self.path.metadata().ok().filter(Metadata::is_file)?;
        let version = |file: &Metadata| (file.ino(), file.len(), file.mtime(), file.mtime_nsec());
        if self.seen.as_ref().is_some_and(|seen| version(seen) == version(&now)) {
            return None;
        }
        let has_grown = self.seen.as_ref().is_some_and(|seen| seen.ino() == now.ino() && seen.len() < now.len());
        let lines = has_grown.then(|| self.read_on()).flatten().or_else(|| self.read_afresh())?;
        // An earlier process with the same id left it. Its lines are passed over, since this one may add to them.
        let is_stale = self.since.duration_since(now.modified().ok()?).is_ok_and(|age| age > CLOCK_SLACK);
        self.seen = Some(now);
        (!is_stale).then_some(lines)
    }

    fn read_afresh(&mut self) -> Option<Vec<u8>> {
        (self.offset, self.last_line) = (0, Vec::new());
        self.read_on()
    }

    /// The complete lines after the last one, if that is still in its place.
    fn read_on(&mut self) -> Option<Vec<u8>> {
        let mut file = File::open(&self.path).ok()?;
        let mut bytes = Vec::new();
        file.seek(SeekFrom::Start(self.offset)).and_then(|_| file.read_to_end(&mut bytes)).ok()?;
        let complete = whole_lines(&bytes);
        let added = complete.strip_prefix(&self.last_line[..])?;
        let last_start = whole_lines(&complete[..complete.len().saturating_sub(1)]).len();
        self.offset += last_start as u64;
        self.last_line = complete[last_start..].to_vec();
        Some(added.to_vec())
    }
}

fn whole_lines(bytes: &[u8]) -> &[u8] {
    &bytes[..memchr::memrchr(b'\n', bytes).map_or(0, |end| end + 1)]
}
