//! Where the cache lies, and how it keeps to its cap.

use std::ffi::OsString;
use std::fs::{self, DirBuilder, File};
use std::io::{self, Write};
use std::os::unix::fs::{DirBuilderExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::files;

/// The unit in which files take up room.
pub const BLOCK: u64 = 4096;
/// This file has a byte for each block that has been written, so that adding to the total needs no lock.
pub const USAGE_FILE: &str = "plait-usage";

/// A directory of translations.
#[derive(Clone, Debug)]
pub struct DiskCache {
    pub(super) directory: PathBuf,
    pub(super) cap: u64,
}

impl DiskCache {
    pub const DEFAULT_CAP: u64 = 1 << 30;
    /// The long options that carry it, or the lack of it, to the plait that a guest's `execve` starts.
    pub const DIRECTORY_OPTION: &str = "disk-cache";
    pub const CAP_OPTION: &str = "disk-cache-size";
    pub const NONE_OPTION: &str = "no-disk-cache";

    /// It keeps to `cap` bytes. The guest may change directory, so the path is made absolute.
    pub fn new(directory: &Path, cap: u64) -> io::Result<DiskCache> {
        Ok(DiskCache { directory: std::path::absolute(directory)?, cap })
    }

    /// What the environment asks for, if it names a directory or a home.
    pub fn usual_directory() -> Option<PathBuf> {
        let variable = |name| std::env::var_os(name).filter(|value| !value.is_empty()).map(PathBuf::from);
        let absolute = |name| variable(name).filter(|path| path.is_absolute());
        let caches = || absolute("XDG_CACHE_HOME").or_else(|| Some(absolute("HOME")?.join(".cache")));
        variable("PLAIT_CACHE_DIR").or_else(|| Some(caches()?.join("plait")))
    }

    pub fn directory(&self) -> &Path {
        &self.directory
    }

    pub fn cap(&self) -> u64 {
        self.cap
    }

    pub(crate) fn to_args(cache: Option<&DiskCache>) -> Vec<OsString> {
        let Some(cache) = cache else { return vec![format!("--{}", DiskCache::NONE_OPTION).into()] };
        let mut directory = OsString::from(format!("--{}=", DiskCache::DIRECTORY_OPTION));
        directory.push(&cache.directory);
        vec![directory, format!("--{}={}", DiskCache::CAP_OPTION, cache.cap).into()]
    }

    /// Fails, with the reason, if the directory must not be used. Otherwise says whether it exists.
    pub(super) fn check(&self) -> io::Result<bool> {
        let Some(metadata) = files::if_present(fs::metadata(&self.directory))? else {
            // Under sudo, the home may be that of a user who could not remove what root made there.
            let parent = self.directory.ancestors().find_map(|path| fs::metadata(path).ok());
            return match parent.map(|parent| parent.uid()).filter(|owner| ![0, files::user()].contains(owner)) {
                Some(owner) => Err(io::Error::other(format!("it would lie in another user's directory (uid {owner})"))),
                None => Ok(false),
            };
        };
        if !metadata.is_dir() {
            return Err(io::Error::other("it is not a directory"));
        }
        files::check_private(&metadata).map(|()| true)
    }

    /// Makes the directory if need be.
    pub(super) fn prepare(&self) -> io::Result<()> {
        if !self.check()? {
            DirBuilder::new().recursive(true).mode(0o700).create(&self.directory)?;
            self.check()?;
        }
        Ok(())
    }

    /// Notes that so many more blocks are in use. If that may pass the cap, the least recently used entries go.
    pub(super) fn charge(&self, blocks: u64) -> io::Result<()> {
        if blocks == 0 {
            return Ok(());
        }
        let (mut usage, metadata) =
            files::open(&self.directory.join(USAGE_FILE), File::options().append(true).create(true))?;
        // It takes up room too.
        let with_usage_file = |blocks: u64| blocks * BLOCK + blocks.next_multiple_of(BLOCK);
        if metadata.len() != 0 && with_usage_file(metadata.len() + blocks) <= self.cap {
            return usage.write_all(&vec![0; blocks as usize]);
        }
        let objects = self.scan()?.objects;
        let mut total: u64 = objects.iter().map(|object| object.bytes / BLOCK).sum();
        // Making more room than is needed puts off the next scan.
        let is_over = with_usage_file(total) > self.cap;
        for object in objects.iter().rev() {
            if is_over && with_usage_file(total) > self.cap / 4 * 3 {
                object.files.iter().try_for_each(|path| files::remove(path))?;
                total -= object.bytes / BLOCK;
            }
        }
        usage.set_len(total)
    }
}
