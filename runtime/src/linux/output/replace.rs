//! Gives a regular file new contents, and changes nothing else about it.
//!
//! A draft that is renamed over the file is whole or not there at all. Where a draft cannot pass for the file, the file
//! is overwritten in place.

use std::fs::{self, File, Metadata};
use std::io;
use std::os::fd::AsRawFd;
use std::os::unix::fs::{FileExt, MetadataExt, OpenOptionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::{SystemTime, UNIX_EPOCH};

use super::stream;
use crate::linux::kernel;

const PRIVATE: u32 = 0o600;
/// Less the umask.
const USUAL: u32 = 0o666;

/// Whether `path` may be written, and there is any room.
pub fn check(path: &Path) -> io::Result<()> {
    let exists = open_existing(path)?.is_some();
    match Draft::beside(path, PRIVATE) {
        Ok((_draft, file)) => stream::write_and_close(file, &[0]),
        Err(_) if exists => stream::check_size(1),
        Err(error) => Err(error),
    }
}

pub fn replace(path: &Path, contents: &[u8]) -> io::Result<()> {
    let Some(old) = open_existing(path)? else {
        let (draft, file) = Draft::beside(path, USUAL)?;
        stream::write_and_close(file, contents)?;
        return draft.rename(path);
    };
    let metadata = old.metadata()?;
    if metadata.nlink() == 1
        && !has_attributes(&old)
        && let Ok((draft, file)) = Draft::beside(path, PRIVATE)
        && !has_attributes(&file)
        && imitate(&file, &metadata).is_ok()
    {
        stream::write_and_close(file, contents)?;
        // A file that is a mount point cannot be renamed over.
        if draft.rename(path).is_ok() {
            return Ok(());
        }
    }
    overwrite(old, metadata.len(), contents)
}

fn open_existing(path: &Path) -> io::Result<Option<File>> {
    match File::options().write(true).open(path) {
        // The superuser could write it all the same.
        Ok(file) if file.metadata()?.permissions().readonly() => Err(io::Error::from_raw_os_error(libc::EACCES)),
        Err(error) if error.kind() == io::ErrorKind::NotFound => Ok(None),
        opened => opened.map(Some),
    }
}

/// Such as an access control list.
fn has_attributes(file: &File) -> bool {
    // SAFETY: with no buffer, the call only reports a size.
    unsafe { libc::flistxattr(file.as_raw_fd(), std::ptr::null_mut(), 0) > 0 }
}

fn imitate(file: &File, original: &Metadata) -> io::Result<()> {
    fchown(file, Some(original.uid()), Some(original.gid()))?;
    file.set_permissions(original.permissions())
}

/// Writes the part that needs new room first, so that the old contents are still there if there is none.
fn overwrite(file: File, old_length: u64, contents: &[u8]) -> io::Result<()> {
    stream::check_size(contents.len() as u64)?;
    let (head, tail) = contents.split_at(contents.len().min(old_length as usize));
    if let Err(error) = file.write_all_at(tail, old_length) {
        return file.set_len(old_length).and(Err(error));
    }
    file.write_all_at(head, 0)?;
    file.set_len(contents.len() as u64)?;
    stream::close(file)
}

/// A new file, which is removed unless it is renamed.
struct Draft(PathBuf);

impl Draft {
    fn beside(path: &Path, mode: u32) -> io::Result<(Draft, File)> {
        // Thread ids alone repeat between containers that share a directory.
        let time = SystemTime::now().duration_since(UNIX_EPOCH).unwrap_or_default().subsec_nanos();
        let path = path.with_file_name(format!(".plait-{}-{time}.part", kernel::thread_id()));
        let file = File::options().write(true).create_new(true).mode(mode).open(&path)?;
        Ok((Draft(path), file))
    }

    fn rename(self, path: &Path) -> io::Result<()> {
        fs::rename(&self.0, path)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        match fs::remove_file(&self.0) {
            Err(error) if error.kind() != io::ErrorKind::NotFound => log::warn!("cannot remove {:?}: {error}", self.0),
            _ => {}
        }
    }
}
