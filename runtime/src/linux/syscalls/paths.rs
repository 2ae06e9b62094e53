//! The lookups that find something else for the guest than for plait: `/proc/PID/exe`, and files in the sysroot.

use std::ffi::OsStr;
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd, OwnedFd, RawFd};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::Syscall;
use crate::linux::guest_memory::{GuestPointer, read_string, read_words};
use crate::linux::loader::{c_string, descriptor_path};
use crate::linux::{Errno, SyscallResult, Thread, kernel};

/// What a call does with its path.
struct Lookup {
    follows_last_link: bool,
    writes: bool,
}

impl Lookup {
    fn of(call: &Syscall) -> Lookup {
        let opening = |flags: u64| Lookup {
            follows_last_link: flags as i32 & libc::O_NOFOLLOW == 0,
            writes: flags as i32 & (libc::O_ACCMODE | libc::O_CREAT | libc::O_TRUNC) != 0,
        };
        let reading = |flags: i32| Lookup { follows_last_link: flags & libc::AT_SYMLINK_NOFOLLOW == 0, writes: false };
        match call.number {
            libc::SYS_open => opening(call.args[1]),
            libc::SYS_openat => opening(call.args[2]),
            libc::SYS_openat2 => match read_words(call.args[2]) {
                Ok([flags, _, 0]) => opening(flags),
                // Rules for resolving the path are for the kernel to apply to that path.
                _ => Lookup { follows_last_link: false, writes: true },
            },
            libc::SYS_newfstatat | libc::SYS_faccessat2 => reading(call.args[3] as i32),
            libc::SYS_statx => reading(call.args[2] as i32),
            libc::SYS_lstat | libc::SYS_readlink | libc::SYS_readlinkat => reading(libc::AT_SYMLINK_NOFOLLOW),
            _ => reading(0),
        }
    }
}

impl Thread {
    /// For a call whose argument `index` is a path, after a directory if that is 1.
    pub(super) fn look_up(&self, call: &Syscall, index: usize) -> SyscallResult {
        let mut buffer = [0; libc::PATH_MAX as usize];
        let Ok(path) = read_string(call.args[index], &mut buffer) else { return self.forward(call) };
        let path = Path::new(OsStr::from_bytes(path.to_bytes()));
        let directory = if index == 0 { libc::AT_FDCWD } else { call.args[0] as RawFd };
        let process = self.process;
        let lookup = Lookup::of(call);
        if is_named(path, b"mem") && lookup.writes {
            process.opened_memory_file.store(true, Relaxed);
        }
        let replacement = match process.guest_behind(directory, path) {
            Some(program) if matches!(call.number, libc::SYS_readlink | libc::SYS_readlinkat) => {
                return self.give_link(&program.name, call.output(index + 1), call.args[index + 2] as i32);
            }
            // The kernel refuses to open a running program for writing, and plait is one.
            _ if lookup.writes => None,
            Some(program) => lookup.follows_last_link.then_some(program.path),
            None => {
                process.launch.sysroot.as_ref().and_then(|root| find_in_sysroot(root, path, lookup.follows_last_link))
            }
        };
        match replacement.map(|path| c_string(path.as_os_str())) {
            Some(path) => self.forward(&call.with(index, path.as_ptr() as u64)),
            None => self.forward(call),
        }
    }

    fn give_link(&self, target: &Path, buffer: GuestPointer, size: i32) -> SyscallResult {
        if size <= 0 {
            return Err(Errno::INVALID);
        }
        let target = target.as_os_str().as_bytes();
        let length = target.len().min(size as usize);
        buffer.write(self.process, &target[..length]).map(|()| length as u64)
    }
}

pub fn is_named(path: &Path, name: &[u8]) -> bool {
    path.as_os_str().as_bytes().strip_suffix(name).is_some_and(|rest| matches!(rest.last(), None | Some(b'/')))
}

/// A path that finds what `path` does from `directory`.
pub fn relative_to(directory: RawFd, path: &Path) -> PathBuf {
    match directory {
        libc::AT_FDCWD => path.to_owned(),
        _ if path.as_os_str().is_empty() => descriptor_path(&directory),
        _ => descriptor_path(&directory).join(path),
    }
}

/// Where the sysroot has the absolute `path`, with its symbolic links kept inside the sysroot. A directory that the
/// host also has stays the host's, so that an empty `/proc` or `/tmp` in the sysroot hides nothing.
pub fn find_in_sysroot(root: &Path, path: &Path, follow_last_link: bool) -> Option<PathBuf> {
    if !path.is_absolute() {
        return None;
    }
    let root = File::open(root).ok()?;
    let name = c_string(path.as_os_str());
    let flags = libc::O_PATH | libc::O_CLOEXEC | if follow_last_link { 0 } else { libc::O_NOFOLLOW };
    let how = [flags as u64, 0, libc::RESOLVE_IN_ROOT];
    let args = [root.as_raw_fd() as u64, name.as_ptr() as u64, kernel::input(&how), size_of_val(&how) as u64];
    // SAFETY: the kernel only reads the arguments, and returns a new descriptor.
    let found = unsafe { OwnedFd::from_raw_fd(kernel::call(libc::SYS_openat2, args).ok()? as RawFd) };
    let found = fs::read_link(descriptor_path(&found)).ok()?;
    (!(found.is_dir() && path.is_dir())).then_some(found)
}
