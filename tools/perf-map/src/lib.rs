//! Names the JIT's code in `/tmp/perf-PID.map`, where `perf` looks for code that comes from no file.

use std::ffi::OsString;
use std::fs::{self, File};
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::sync::Mutex;

use plait_runtime::dispatcher::{Needs, Tier, TranslatedRegion};
use plait_runtime::linux::{Ending, Launch, MappedFile, OutputFile, Process, Thread, Tool, lock};
use plait_symbols::{Symbols, printable};

pub struct PerfMap(Mutex<Map>);

struct Map {
    path: String,
    /// How much of the file describes this process. A parent may have added more by the time that its child looks.
    length: usize,
    symbols: Symbols,
    /// Why the file lacks names.
    loss: Option<io::Error>,
}

impl Map {
    fn append(&mut self, lines: &[u8]) {
        // It is opened each time, because the descriptors are the guest's.
        match open(&self.path).and_then(|file| descriptor_of(&file).append(lines)) {
            Ok(()) => self.length += lines.len(),
            Err(error) => self.loss = Some(error),
        }
    }

    /// The guest runs on without names, and the loss is told when its program ends.
    fn tell_loss(&mut self) {
        let Some(error) = self.loss.take() else { return };
        if OutputFile::lacked_room(&error) {
            OutputFile::checked_earlier(self.path.as_ref()).fail(&error);
        }
        // The guest has given up its rights or used up its descriptors, as it may.
        log::warn!("cannot write {}: {error}", self.path);
    }
}

fn descriptor_of(file: &File) -> OutputFile {
    OutputFile::checked_earlier(format!("/dev/fd/{}", file.as_raw_fd()).as_ref())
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
        Ok(PerfMap(Mutex::new(Map { path, length, symbols: Symbols::default(), loss: None })))
    }

    /// Names the `host` code of the region that starts at the guest address `head`.
    pub fn add(&self, head: u64, tier: Tier, host: Range<u64>) {
        let map = &mut *lock(&self.0);
        let place = map.symbols.function(head);
        let name = printable(&place.function);
        let tier = if tier == Tier::Hot { "hot" } else { "cold" };
        let line = format!("{:x} {:x} {name} [{tier} +{:#x}]\n", host.start, host.end - host.start, place.offset);
        map.append(line.as_bytes());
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
        map.length = 0;
        map.loss = open(&map.path).and_then(|file| file.set_len(0)).err();
        map.append(&inherited);
    }

    fn before_exec(&self, thread: &mut Thread, relaunch: &mut Vec<OsString>) {
        if !thread.shares_parent_memory() {
            lock(&self.0).tell_loss();
        }
        relaunch.push("--perf-map".into());
    }

    fn ending(&self, _: &mut Thread, _: Ending) {
        lock(&self.0).tell_loss();
    }
}
