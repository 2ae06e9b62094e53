//! Keeps the guest's object files open until its profile is made, since a build may delete or replace them sooner.
//!
//! A process leaves a link to each in the spool. A thread of the supervisor's opens the file, and moves the link to say so.

use std::collections::HashMap;
use std::ffi::OsString;
use std::os::unix::fs::{MetadataExt, symlink};
use std::path::{Path, PathBuf};
use std::sync::mpsc::{self, RecvTimeoutError, Sender};
use std::thread::{self, JoinHandle};
use std::time::{Duration, Instant};
use std::{fs, io};

use plait_symbols::ObjectSources;
use plait_tool::Spool;
use serde::{Deserialize, Serialize};

/// They have extensions, and so are not taken for parts.
const WANTED: &str = "objects.wanted";
const HELD: &str = "objects.held";
const POLL: Duration = Duration::from_millis(2);
/// For a supervisor that has been stopped.
const LONGEST_WAIT: Duration = Duration::from_secs(1);
/// So many compressed files are unpacked while the guest runs.
const MOST_PRELOADED: usize = 8;

/// A file, as it was when a process used it.
#[derive(Clone, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ObjectVersion {
    pub path: OsString,
    stamp: String,
}

fn stamp_of(path: &Path) -> String {
    let stamp = |file: fs::Metadata| {
        format!("{}-{}-{}-{}-{}", file.dev(), file.ino(), file.len(), file.mtime(), file.mtime_nsec())
    };
    path.metadata().map(stamp).unwrap_or_default()
}

impl ObjectVersion {
    pub fn of(path: &Path) -> ObjectVersion {
        ObjectVersion { path: path.into(), stamp: stamp_of(path) }
    }

    pub fn ask_to_hold(&self, spool: &Spool) {
        if !spool.path().join(HELD).join(&self.stamp).is_symlink()
            && let Err(error) = symlink(&self.path, spool.path().join(WANTED).join(&self.stamp))
        {
            log::debug!("not asking for {:?} to be held: {error}", self.path);
        }
    }

    /// Once the process has ended, its parent may remove the file.
    pub fn wait_until_held<'a>(objects: impl IntoIterator<Item = &'a ObjectVersion>, spool: &Spool) {
        let deadline = Instant::now() + LONGEST_WAIT;
        for object in objects {
            while spool.path().join(WANTED).join(&object.stamp).is_symlink() && Instant::now() < deadline {
                thread::sleep(POLL / 8);
            }
        }
    }

    fn open(&self) -> Option<ObjectSources> {
        ObjectSources::open(self.path.as_ref()).filter(|_| stamp_of(self.path.as_ref()) == self.stamp)
    }
}

enum Held {
    Open(Box<ObjectSources>),
    Loading(JoinHandle<ObjectSources>),
}

/// The files that a guest's processes have asked for. The default has none, and opens each when it is needed.
#[derive(Default)]
pub struct HeldObjects(HashMap<String, Held>);

/// The supervisor's thread.
pub struct ObjectHolder {
    stop: Sender<()>,
    thread: JoinHandle<HeldObjects>,
}

impl ObjectHolder {
    /// Comes before the guest starts.
    pub fn prepare(spool: &Spool) -> io::Result<()> {
        [WANTED, HELD].into_iter().try_for_each(|name| fs::create_dir(spool.path().join(name)))
    }

    pub fn start(spool: &Spool) -> io::Result<ObjectHolder> {
        let ((stop, stopped), directory) = (mpsc::channel(), spool.path().to_owned());
        let hold = move || {
            let mut held = HeldObjects::default();
            while stopped.recv_timeout(POLL) == Err(RecvTimeoutError::Timeout) {
                held.open_wanted(&directory);
            }
            held
        };
        Ok(ObjectHolder { stop, thread: thread::Builder::new().spawn(hold)? })
    }

    pub fn finish(self) -> HeldObjects {
        drop(self.stop);
        self.thread.join().unwrap_or_default()
    }
}

impl HeldObjects {
    fn open_wanted(&mut self, spool: &Path) {
        for link in fs::read_dir(spool.join(WANTED)).into_iter().flatten().flatten() {
            let path: PathBuf = fs::read_link(link.path()).unwrap_or_default();
            let object = ObjectVersion { path: path.into(), stamp: link.file_name().to_string_lossy().into_owned() };
            if !self.0.contains_key(&object.stamp)
                && let Some(held) = object.open().and_then(|sources| self.hold(sources))
            {
                self.0.insert(object.stamp, held);
            }
            if let Err(error) = fs::rename(link.path(), spool.join(HELD).join(link.file_name())) {
                log::debug!("cannot say that {:?} is held: {error}", object.path);
            }
        }
    }

    fn hold(&self, mut sources: ObjectSources) -> Option<Held> {
        let loading = self.0.values().filter(|held| matches!(held, Held::Loading(_))).count();
        if !sources.is_compressed() || loading == MOST_PRELOADED {
            return Some(Held::Open(Box::new(sources)));
        }
        let load = move || {
            sources.load();
            sources
        };
        thread::Builder::new().spawn(load).ok().map(Held::Loading)
    }

    pub(crate) fn get(&mut self, object: &ObjectVersion) -> Option<&mut ObjectSources> {
        let sources = match self.0.remove(&object.stamp) {
            Some(Held::Open(sources)) => sources,
            Some(Held::Loading(thread)) => Box::new(thread.join().ok()?),
            None => Box::new(object.open()?),
        };
        match self.0.entry(object.stamp.clone()).or_insert(Held::Open(sources)) {
            Held::Open(sources) => Some(sources),
            Held::Loading(_) => None,
        }
    }
}
