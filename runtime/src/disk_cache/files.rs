//! Opens, reads and replaces the cache's files. They hold code that will run, so each must be the user's alone.

use std::fs::{self, File, Metadata, OpenOptions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, OpenOptionsExt};
use std::path::Path;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use crate::memory::OwnMapping;

pub fn user() -> u32 {
    // SAFETY: the call has no effects.
    unsafe { libc::geteuid() }
}

/// Fails, with the reason, if another user could write there.
pub fn check_private(metadata: &Metadata) -> io::Result<()> {
    let reason = match (metadata.uid(), metadata.mode() & 0o7777) {
        (owner, _) if owner != user() => format!("it belongs to another user (uid {owner})"),
        (_, mode) if mode & 0o022 != 0 => format!("other users can write to it (mode {mode:o})"),
        _ => return Ok(()),
    };
    Err(io::Error::new(io::ErrorKind::PermissionDenied, reason))
}

pub fn check_file(metadata: &Metadata) -> io::Result<()> {
    if metadata.is_file() { check_private(metadata) } else { Err(io::Error::other("it is not a regular file")) }
}

pub fn open(path: &Path, options: &mut OpenOptions) -> io::Result<(File, Metadata)> {
    let file = options.mode(0o600).custom_flags(libc::O_NOFOLLOW | libc::O_NONBLOCK).open(path)?;
    let metadata = file.metadata()?;
    check_file(&metadata)?;
    Ok((file, metadata))
}

/// Takes a missing file for no error.
pub fn if_present<Value>(outcome: io::Result<Value>) -> io::Result<Option<Value>> {
    match outcome {
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        _ => outcome.map(Some),
    }
}

pub fn remove(path: &Path) -> io::Result<()> {
    if_present(fs::remove_file(path)).map(drop)
}

/// Gives `path` all of `parts`, or leaves it as it was. Only one process at a time may use `temporary`.
pub fn replace(path: &Path, temporary: &Path, parts: &[&[u8]]) -> io::Result<File> {
    remove(temporary)?;
    let (mut file, _) = open(temporary, File::options().read(true).write(true).create_new(true))?;
    match parts.iter().try_for_each(|part| file.write_all(part)).and_then(|()| fs::rename(temporary, path)) {
        Ok(()) => Ok(file),
        Err(error) => remove(temporary).and(Err(error)),
    }
}

/// Says whether no other process had the file locked. It stays so until it is closed.
pub fn try_lock(file: &File) -> bool {
    use std::os::fd::AsRawFd;
    // SAFETY: the call touches no memory.
    unsafe { libc::flock(file.as_raw_fd(), libc::LOCK_EX | libc::LOCK_NB) == 0 }
}

/// Fails if a write could raise SIGXFSZ, which would be the guest's.
pub fn check_size_limit() -> io::Result<()> {
    let mut limit = libc::rlimit { rlim_cur: 0, rlim_max: 0 };
    // SAFETY: the call only fills in the local.
    let has_none =
        unsafe { libc::getrlimit(libc::RLIMIT_FSIZE, &mut limit) } == 0 && limit.rlim_cur == libc::RLIM_INFINITY;
    if has_none { Ok(()) } else { Err(io::Error::other("the size of files is limited")) }
}

/// Part of a file, to be read.
pub struct View {
    mapping: OwnMapping,
    length: usize,
}

impl View {
    pub fn new(file: &File, offset: u64, length: u64) -> io::Result<View> {
        Ok(View { mapping: OwnMapping::of_file(file, offset, length, libc::PROT_READ, None)?, length: length as usize })
    }

    pub fn bytes(&self) -> &[u8] {
        // SAFETY: the mapping is this long. Neither the cache's files nor running programs are changed in place.
        unsafe { std::slice::from_raw_parts(self.mapping.start() as *const u8, self.length) }
    }
}

/// Stands for a file's contents. Unlike the time of modification, that of the last change cannot be set back.
#[derive(Clone, Copy, PartialEq)]
pub struct FileVersion([u64; 5]);

impl FileVersion {
    pub fn of(file: &Metadata) -> FileVersion {
        FileVersion([file.dev(), file.ino(), file.len(), file.ctime() as u64, file.ctime_nsec() as u64])
    }

    pub fn bytes(&self) -> &[u8] {
        bytemuck::cast_slice(&self.0)
    }

    /// Whether any further change would make another version. Until the file system's clock has ticked, it might not.
    pub fn is_settled(&self) -> bool {
        let [.., seconds, nanoseconds] = self.0;
        let tick = if nanoseconds == 0 { Duration::from_secs(2) } else { Duration::from_millis(11) };
        let now = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default();
        now.abs_diff(Duration::new(seconds, nanoseconds as u32)) > tick
    }
}
