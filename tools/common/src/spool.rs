//! A directory in which each process of a guest leaves its part of a result, for plait to collect.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use plait_runtime::linux::OutputFile;
use plait_symbols::SharedFiles;

/// An empty file with this name is there from the start. The first loss adds a message to the name, which takes no room
/// on a full disk, no descriptor and no right to write a byte.
const LOSS: &str = "loss.";
/// What a message calls the spool.
const ITSELF: &str = "to the temporary directory";

#[derive(Clone)]
pub struct Spool(PathBuf);

/// What a spool held.
pub struct Parts {
    /// In the order that their programs started.
    pub finished: Vec<Vec<u8>>,
    /// How many programs were killed outright, could not write, or are still running.
    pub missing: usize,
}

/// A name that no other call gives, and that sorts by time.
fn fresh_name() -> String {
    let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
    format!("{:020}-{}", now.as_nanos(), std::process::id())
}

/// These files have extensions, and so are not taken for parts.
impl SharedFiles for Spool {
    fn read(&self, name: &str) -> Option<Vec<u8>> {
        fs::read(self.0.join(name)).ok()
    }

    fn write(&self, name: &str, contents: &[u8]) {
        if let Err(error) = OutputFile::checked_earlier(&self.0.join(name)).write(contents) {
            log::debug!("cannot share {name}: {error}");
        }
    }
}

impl Spool {
    pub fn create() -> io::Result<Spool> {
        let create_in = |parent: &Path| {
            let path = std::path::absolute(parent.join(format!("plait-{}", fresh_name())))?;
            DirBuilder::new().mode(0o700).create(&path)?;
            match fs::File::create(path.join(LOSS)) {
                Ok(_) => Ok(Spool(path)),
                Err(error) => fs::remove_dir(&path).and(Err(error)),
            }
        };
        create_in(&std::env::temp_dir()).or_else(|error| create_in(Path::new("/dev/shm")).map_err(|_| error))
    }

    /// One that another plait has created.
    pub fn at(path: &Path) -> Spool {
        Spool(path.to_owned())
    }

    pub fn path(&self) -> &Path {
        &self.0
    }

    /// An empty file for the calling process to replace. If it never does, that shows.
    pub fn reserve(&self) -> OutputFile {
        let path = self.0.join(fresh_name());
        if let Err(error) = fs::File::create(&path) {
            self.note_own_loss(&error);
        }
        OutputFile::checked_earlier(&path)
    }

    /// Tells the plait that collects the parts that `what` could not be written. It must hold no slash.
    pub fn note_loss(&self, what: &str, error: &io::Error) {
        let is_noted = fs::rename(self.0.join(LOSS), self.0.join(format!("{LOSS}{what}: {error}"))).is_ok();
        if !is_noted && self.loss().is_none() {
            log::error!("cannot write {what}: {error}");
        }
    }

    /// The same, for a file in the spool. A process that has merely lost its way there is counted as missing.
    pub fn note_own_loss(&self, error: &io::Error) {
        if OutputFile::lacked_room(error) {
            self.note_loss(ITSELF, error);
        }
    }

    /// A message about the first loss that was noted.
    pub fn loss(&self) -> Option<String> {
        let mut names = fs::read_dir(&self.0).ok()?.flatten().filter_map(|entry| entry.file_name().into_string().ok());
        let message = names.find_map(|name| name.strip_prefix(LOSS).filter(|it| !it.is_empty()).map(String::from))?;
        Some(format!("cannot write {}", message.replacen(ITSELF, &format!("{ITSELF} {:?}", self.0.parent()?), 1)))
    }

    /// Also removes the directory.
    pub fn collect(self) -> io::Result<Parts> {
        let mut paths = fs::read_dir(&self.0)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        paths.retain(|path| path.extension().is_none());
        paths.sort();
        let parts = paths.iter().filter_map(|path| fs::read(path).ok());
        let finished: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
        if let Err(error) = fs::remove_dir_all(&self.0) {
            log::warn!("cannot remove {:?}: {error}", self.0);
        }
        Ok(Parts { missing: paths.len() - finished.len(), finished })
    }
}
