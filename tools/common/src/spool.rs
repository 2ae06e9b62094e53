//! A directory in which each process of a guest leaves its part of a result, for plait to collect.

use std::fs::{self, DirBuilder};
use std::io;
use std::os::unix::fs::DirBuilderExt;
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use plait_runtime::linux::OutputFile;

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

impl Spool {
    pub fn create() -> io::Result<Spool> {
        let create_in = |parent: &Path| {
            let path = std::path::absolute(parent.join(format!("plait-{}", fresh_name())))?;
            DirBuilder::new().mode(0o700).create(&path).map(|()| Spool(path))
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
        let _ = fs::File::create(&path);
        OutputFile::checked_earlier(&path)
    }

    /// Also removes the directory.
    pub fn collect(self) -> io::Result<Parts> {
        let mut paths = fs::read_dir(&self.0)?.map(|entry| Ok(entry?.path())).collect::<io::Result<Vec<_>>>()?;
        paths.retain(|path| path.extension().is_none());
        paths.sort();
        let parts = paths.iter().filter_map(|path| fs::read(path).ok());
        let finished: Vec<_> = parts.filter(|part| !part.is_empty()).collect();
        let _ = fs::remove_dir_all(&self.0);
        Ok(Parts { missing: paths.len() - finished.len(), finished })
    }
}
