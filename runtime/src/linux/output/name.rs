//! Finds the file or descriptor that an output's name stands for.

use std::fs::{self, Metadata};
use std::io;
use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::stream;
use crate::linux::MAX_LINKS;

const STANDARD_STREAMS: [(&str, RawFd); 4] = [("-", 1), ("/dev/stdin", 0), ("/dev/stdout", 1), ("/dev/stderr", 2)];
const DESCRIPTOR_DIRECTORIES: [&str; 3] = ["/dev/fd", "/proc/self/fd", "/proc/thread-self/fd"];

/// The descriptor that `path` spells out, even if `/proc` is not mounted.
pub fn descriptor(path: &Path) -> Option<RawFd> {
    let standard = STANDARD_STREAMS.into_iter().find(|(name, _)| path.as_os_str() == *name);
    let numbered = || {
        let number = DESCRIPTOR_DIRECTORIES.iter().find_map(|directory| path.strip_prefix(directory).ok())?;
        number.to_str()?.parse().ok().filter(|&descriptor| descriptor >= 0)
    };
    standard.map(|(_, descriptor)| descriptor).or_else(numbered)
}

/// The links there lead to open files, and what they read is only a description.
pub fn is_in_proc(path: &Path) -> bool {
    path.starts_with("/proc")
}

/// Gives `/dev/fd/N`, or an absolute path without symbolic links, at which there need be no file yet.
pub fn resolve(path: &Path) -> io::Result<PathBuf> {
    let of_descriptor = |descriptor: RawFd| Path::new(DESCRIPTOR_DIRECTORIES[0]).join(descriptor.to_string());
    if let Some(descriptor) = descriptor(path) {
        return Ok(of_descriptor(descriptor));
    }
    // The kernel has the first word, since it forbids following some links.
    let existing = match fs::metadata(path) {
        Err(error) if error.kind() != io::ErrorKind::NotFound => return Err(error),
        found => found.ok(),
    };
    if existing.as_ref().is_some_and(Metadata::is_dir) || path.as_os_str().as_encoded_bytes().ends_with(b"/") {
        return Err(io::Error::from_raw_os_error(libc::EISDIR));
    }
    let path = follow_links(std::path::absolute(path)?)?;
    let descriptor = descriptor(&path).or_else(|| standard_stream_to(&existing?));
    Ok(descriptor.map_or(path, of_descriptor))
}

fn follow_links(mut path: PathBuf) -> io::Result<PathBuf> {
    for _ in 0..MAX_LINKS {
        let (directory, name) =
            path.parent().zip(path.file_name()).ok_or(io::Error::from_raw_os_error(libc::ENOENT))?;
        let directory = fs::canonicalize(directory)?;
        let is_own = |own: &&str| fs::canonicalize(own).is_ok_and(|own| own == directory);
        if let Some(own) = DESCRIPTOR_DIRECTORIES.into_iter().find(is_own) {
            return Ok(Path::new(own).join(name));
        }
        path = directory.join(name);
        if is_in_proc(&path) || !path.is_symlink() {
            return Ok(path);
        }
        path = directory.join(fs::read_link(&path)?);
    }
    Err(io::Error::from_raw_os_error(libc::ELOOP))
}

/// Replacing the file that stdout or stderr goes to would lose what is written there.
fn standard_stream_to(file: &Metadata) -> Option<RawFd> {
    let is_same = |other: libc::stat| (other.st_dev, other.st_ino) == (file.dev(), file.ino());
    let mut streams = [libc::STDOUT_FILENO, libc::STDERR_FILENO].into_iter();
    streams.find(|&descriptor| file.is_file() && stream::status(descriptor).is_ok_and(is_same))
}
