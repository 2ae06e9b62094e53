//! Names the JIT's code in `/tmp/perf-PID.map`, where `perf` looks for code that comes from no file.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io::{self, Write};
use std::ops::Range;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::Mutex;

use plait_runtime::dispatcher::{Needs, Tier, TranslatedRegion};
use plait_runtime::linux::{Launch, MappedFile, Process, Thread, Tool, lock};
use plait_symbols::{Symbols, printable};

pub struct PerfMap(Mutex<Map>);

struct Map {
    path: String,
    /// How much of the file describes this process. A parent may have added more by the time that its child looks.
    length: usize,
    symbols: Symbols,
}

impl PerfMap {
    /// The program before an `execve` had the same process id, so its names are kept.
    pub fn create(launch: &Launch) -> io::Result<PerfMap> {
        let path = own_path();
        let started = open(&path).and_then(|file| match launch.resume {
            Some(_) => file.metadata().map(|metadata| metadata.len() as usize),
            None => file.set_len(0).map(|()| 0),
        });
        let length = started.map_err(|error| io::Error::other(format!("cannot write {path}: {error}")))?;
        Ok(PerfMap(Mutex::new(Map { path, length, symbols: Symbols::default() })))
    }

    /// Names the `host` code of the region that starts at the guest address `head`.
    pub fn add(&self, head: u64, tier: Tier, host: Range<u64>) {
        let map = &mut *lock(&self.0);
        let place = map.symbols.function(head);
        let name = printable(&place.function);
        let tier = if tier == Tier::Hot { "hot" } else { "cold" };
        let line = format!("{:x} {:x} {name} [{tier} +{:#x}]\n", host.start, host.end - host.start, place.offset);
        // It is opened each time, because the descriptors are the guest's.
        if open(&map.path).and_then(|mut file| file.write_all(line.as_bytes())).is_ok() {
            map.length += line.len();
        }
    }
}

fn own_path() -> String {
    format!("/tmp/perf-{}.map", std::process::id())
}

/// Anyone can guess the name, so only a plain file of the user's own will do.
fn open(path: &str) -> io::Result<File> {
    let flags = libc::O_NOFOLLOW | libc::O_NONBLOCK;
    let file = File::options().append(true).create(true).mode(0o600).custom_flags(flags).open(path)?;
    let metadata = file.metadata()?;
    // SAFETY: the call has no effects.
    let is_own = metadata.is_file() && metadata.nlink() == 1 && metadata.uid() == unsafe { libc::geteuid() };
    if is_own { Ok(file) } else { Err(io::Error::other("it is not a plain file of this user's")) }
}

impl Tool for PerfMap {
    fn needs(&self) -> Needs {
        Needs::TRANSLATIONS
    }

    fn translated(&self, region: &TranslatedRegion) {
        if let Some(host) = region.host_code.clone() {
            self.add(region.head, region.tier, host);
        }
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        lock(&self.0).symbols.map(file.range.clone(), &file.path, file.offset);
    }

    fn unmapped(&self, _: &Process, range: Range<u64>) {
        lock(&self.0).symbols.unmap(range);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _map = lock(&self.0);
        fork();
    }

    fn forked(&self, _: &mut Thread) {
        let map = &mut *lock(&self.0);
        let mut inherited = fs::read(std::mem::replace(&mut map.path, own_path())).unwrap_or_default();
        inherited.truncate(map.length);
        map.length = inherited.len();
        if let Err(error) = open(&map.path).and_then(|mut file| file.set_len(0).and(file.write_all(&inherited))) {
            log::warn!("cannot write {}: {error}", map.path);
        }
    }

    fn before_exec(&self, _: &mut Thread, relaunch: &mut Vec<OsString>) {
        relaunch.push("--perf-map".into());
    }
}
