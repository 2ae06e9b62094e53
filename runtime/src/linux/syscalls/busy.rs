//! `ETXTBSY`, both ways: a running program cannot be written, and one that is being written cannot run.
//!
//! The kernel knows a guest's program only as a mapped file, so it enforces neither.

use std::fs::{self, File};
use std::mem::MaybeUninit;
use std::os::fd::{AsRawFd, RawFd};
use std::os::unix::fs::MetadataExt;
use std::path::Path;

use super::executable::{FileIdentity, is_run_by_a_guest};
use super::paths::relative_to;
use crate::linux::loader::c_string;
use crate::linux::{Errno, Process, kernel};

/// The file systems that refuse a lease only if there is a writer. One on a network has other reasons too.
const LOCAL_FILE_SYSTEMS: [i64; 6] = [
    libc::BTRFS_SUPER_MAGIC,
    libc::EXT4_SUPER_MAGIC,
    libc::F2FS_SUPER_MAGIC,
    libc::OVERLAYFS_SUPER_MAGIC,
    libc::TMPFS_MAGIC,
    libc::XFS_SUPER_MAGIC,
];
const F_SETSIG: i32 = 10;

impl Process {
    /// Refuses to let the guest write to a program that this plait, or another, is running.
    pub(super) fn check_not_running(
        &self,
        directory: RawFd,
        path: &Path,
        follows_last_link: bool,
    ) -> Result<(), Errno> {
        let path = relative_to(directory, path);
        let found = if follows_last_link { fs::metadata(&path) } else { fs::symlink_metadata(&path) };
        let Ok(metadata) = found else { return Ok(()) };
        let identity = FileIdentity::from(&metadata);
        let may_run = metadata.is_file() && metadata.mode() & 0o111 != 0;
        let is_running = Some(identity) == self.executable_identity || may_run && is_run_by_a_guest(identity);
        // A file that may not be written at all is for the kernel to refuse.
        // SAFETY: the kernel only reads the path.
        let is_writable = || unsafe {
            libc::faccessat(libc::AT_FDCWD, c_string(path.as_os_str()).as_ptr(), libc::W_OK, libc::AT_EACCESS) == 0
        };
        if is_running && is_writable() { Err(Errno(libc::ETXTBSY)) } else { Ok(()) }
    }
}

/// Whether any process has the file open for writing. The kernel tells only its owner, by refusing a lease.
pub fn has_writer(file: &File) -> bool {
    // SAFETY: these requests change only this descriptor, which is plait's.
    let control = |request: i32, value: i32| unsafe {
        kernel::call(libc::SYS_fcntl, [file.as_raw_fd() as u64, request as u64, value as u64])
    };
    // A writer who comes during the lease has the kernel send a signal, which must be one that is ignored by default.
    match control(F_SETSIG, libc::SIGURG).and_then(|_| control(libc::F_SETLEASE, libc::F_RDLCK)) {
        Ok(_) => {
            if let Err(error) = control(libc::F_SETLEASE, libc::F_UNLCK) {
                log::warn!("cannot give up a lease on the program: {error}");
            }
            false
        }
        Err(error) => error == Errno(libc::EAGAIN) && is_local(file),
    }
}

fn is_local(file: &File) -> bool {
    let mut status = MaybeUninit::<libc::statfs>::uninit();
    // SAFETY: the status is read only once the call has filled it.
    unsafe {
        libc::fstatfs(file.as_raw_fd(), status.as_mut_ptr()) == 0
            && LOCAL_FILE_SYSTEMS.contains(&status.assume_init().f_type)
    }
}
