//! The lookups that find something else for the guest than for plait: `/proc/PID/exe`, its mappings,
//! `/proc/cpuinfo`, and files in the sysroot.

use std::ffi::OsStr;
use std::os::fd::RawFd;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};
use std::sync::atomic::Ordering::Relaxed;

use super::Syscall;
use super::find_in_sysroot;
use crate::linux::guest_memory::{GuestPointer, read_string, read_words};
use crate::linux::loader::{c_string, descriptor_path};
use crate::linux::{Errno, SyscallResult, Thread};

/// What a call does with its path.
#[derive(Default)]
struct Lookup {
    follows_last_link: bool,
    opens: bool,
    /// It may change a file that is there already.
    writes: bool,
    /// It creates a file, or has rules for resolving the path that only the kernel can apply.
    keeps_path: bool,
}

impl Lookup {
    fn of(call: &Syscall) -> Lookup {
        let reading =
            |flags: i32| Lookup { follows_last_link: flags & libc::AT_SYMLINK_NOFOLLOW == 0, ..Lookup::default() };
        match call.number {
            libc::SYS_open => Lookup::opening(call.args[1] as i32),
            libc::SYS_openat => Lookup::opening(call.args[2] as i32),
            libc::SYS_creat => Lookup::opening(libc::O_WRONLY | libc::O_CREAT),
            libc::SYS_truncate => Lookup { writes: true, ..reading(0) },
            libc::SYS_openat2 => match read_words(call.args[2]) {
                Ok([flags, _, 0]) => Lookup::opening(flags as i32),
                Ok([flags, ..]) => Lookup { keeps_path: true, ..Lookup::opening(flags as i32) },
                Err(_) => Lookup { keeps_path: true, ..Lookup::default() },
            },
            libc::SYS_newfstatat | libc::SYS_faccessat2 => reading(call.args[3] as i32),
            libc::SYS_statx => reading(call.args[2] as i32),
            libc::SYS_lstat | libc::SYS_readlink | libc::SYS_readlinkat => reading(libc::AT_SYMLINK_NOFOLLOW),
            _ => reading(0),
        }
    }

    fn opening(flags: i32) -> Lookup {
        const NEW_FILE: i32 = libc::O_CREAT | libc::O_EXCL;
        let opens_no_file = flags & NEW_FILE == NEW_FILE || flags & (libc::O_PATH | libc::O_DIRECTORY) != 0;
        Lookup {
            follows_last_link: flags & libc::O_NOFOLLOW == 0,
            opens: !opens_no_file,
            writes: !opens_no_file && flags & (libc::O_ACCMODE | libc::O_TRUNC) != 0,
            keeps_path: flags & (libc::O_CREAT | libc::O_ACCMODE) != 0,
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
        if lookup.writes && !process.is_filtered() {
            process.check_not_running(directory, path, lookup.follows_last_link)?;
        }
        let replacement = match (process.guest_behind(directory, path), &process.launch.sysroot) {
            (Some(program), _) if matches!(call.number, libc::SYS_readlink | libc::SYS_readlinkat) => {
                return self.give_link(&program.name, call.output(index + 1), call.args[index + 2] as i32);
            }
            // The kernel refuses to open a running program for writing, and plait is one.
            _ if lookup.writes || lookup.keeps_path => None,
            (Some(program), _) => lookup.follows_last_link.then_some(program.path),
            (None, Some(root)) => find_in_sysroot(root, path, lookup.follows_last_link)?,
            (None, None) => None,
        };
        let result = match replacement.map(|path| c_string(path.as_os_str())) {
            Some(path) => self.forward(&call.with(index, path.as_ptr() as u64))?,
            None => self.forward(call)?,
        };
        if lookup.opens {
            process.open_maps.opened(path, result as RawFd);
            if is_named(path, b"cpuinfo") && !lookup.writes {
                process.replace_cpuinfo(result as RawFd);
            }
        }
        Ok(result)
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
