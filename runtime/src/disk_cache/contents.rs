//! Lists and empties the cache. Files that are not its own are left alone.

use std::collections::BTreeMap;
use std::ffi::OsStr;
use std::path::{Path, PathBuf};
use std::time::SystemTime;
use std::{fs, io};

use super::directory::{BLOCK, DiskCache, USAGE_FILE};
use super::entry::{KEY_DIGITS, Part};
use super::{files, log_file};

/// What a [`DiskCache`] holds.
#[derive(Debug, Default)]
#[non_exhaustive]
pub struct Contents {
    /// The most recently used comes first.
    pub objects: Vec<CachedObject>,
}

/// The translations of one version of an executable or library, for one way of translating it.
#[derive(Debug)]
#[non_exhaustive]
pub struct CachedObject {
    /// Where the object was, if that is known.
    pub path: Option<PathBuf>,
    /// The room that they take on disk.
    pub bytes: u64,
    pub last_used: SystemTime,
    /// A file that keeps them from being used, and why.
    pub refusal: Option<(PathBuf, io::Error)>,
    pub(super) files: Vec<PathBuf>,
}

/// The key of the entry that a file belongs to, if it is the cache's.
fn key_of(name: &OsStr) -> Option<&str> {
    let (key, extension) = name.to_str()?.split_once('.')?;
    let is_part = Part::ALL.iter().any(|part| part.extension() == extension);
    (is_part && key.len() == KEY_DIGITS && key.bytes().all(|digit| digit.is_ascii_hexdigit())).then_some(key)
}

fn is_log(path: &Path) -> bool {
    path.extension() == Some(Part::Log.extension().as_ref())
}

impl DiskCache {
    /// Fails, with the reason, if the directory cannot be used.
    pub fn contents(&self) -> io::Result<Contents> {
        let mut contents = if self.check()? { self.scan()? } else { Contents::default() };
        for object in contents.objects.iter_mut().filter(|object| object.refusal.is_none()) {
            object.path = object.files.iter().find(|path| is_log(path)).and_then(|log| log_file::object_path(log));
        }
        Ok(contents)
    }

    /// Removes every translation, even from a directory that is not used. Gives what there was.
    pub fn clear(&self) -> io::Result<Contents> {
        let contents = files::if_present(self.scan())?.unwrap_or_default();
        contents.objects.iter().flat_map(|object| &object.files).try_for_each(|path| files::remove(path))?;
        files::remove(&self.directory.join(USAGE_FILE))?;
        Ok(contents)
    }

    /// It opens no file, and so finds no paths.
    pub(super) fn scan(&self) -> io::Result<Contents> {
        let mut by_key = BTreeMap::new();
        for file in fs::read_dir(&self.directory)? {
            let (file, last_used) = (file?, SystemTime::UNIX_EPOCH);
            let name = file.file_name();
            let Some(key) = key_of(&name) else { continue };
            let Some(metadata) = files::if_present(file.metadata())? else { continue };
            let new = CachedObject { path: None, bytes: 0, last_used, refusal: None, files: Vec::new() };
            let object = by_key.entry(key.to_owned()).or_insert(new);
            object.bytes += metadata.len().next_multiple_of(BLOCK);
            object.last_used = object.last_used.max(metadata.modified()?);
            if let Err(reason) = files::check_file(&metadata) {
                object.refusal = Some((file.path(), reason));
            }
            object.files.push(file.path());
        }
        let mut objects: Vec<_> = by_key.into_values().collect();
        objects.sort_by_key(|object| std::cmp::Reverse(object.last_used));
        Ok(Contents { objects })
    }
}
