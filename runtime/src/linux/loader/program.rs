//! Goes from a name to an open ELF file, through `PATH` and `#!` lines.

use std::ffi::{CString, OsStr, OsString};
use std::fs::{self, File};
use std::os::fd::{AsRawFd, FromRawFd};
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::{Path, PathBuf};

use super::elf::Elf;
use super::{Cause, LoadError, os_string};
use crate::linux::syscalls::{find_in_sysroot, has_writer};
use crate::linux::{Errno, Resume};

/// The kernel's limits on a `#!` line, and on scripts that interpret scripts.
const LINE_BYTES: usize = 256;
const MAX_SCRIPTS: usize = 5;

pub struct Program {
    pub(super) elf: Elf,
    /// The path as it was given, which for a script is not that of the ELF file.
    pub name: PathBuf,
    pub args: Vec<OsString>,
}

impl Program {
    /// Finds `args[0]` as a shell would.
    pub fn search(args: Vec<OsString>) -> Result<Program, LoadError> {
        let name = PathBuf::from(args.first().cloned().unwrap_or_default());
        if name.as_os_str().is_empty() || name.as_os_str().as_bytes().contains(&b'/') {
            return Program::open(&name, name.clone(), args);
        }
        let directories = std::env::var_os("PATH").unwrap_or_else(|| "/bin:/usr/bin".into());
        let mut cause = Cause::Refused(Errno(libc::ENOENT));
        for path in std::env::split_paths(&directories).map(|directory| directory.join(&name)) {
            match check_executable(&path) {
                Ok(()) => return Program::open(&path, path.clone(), args),
                Err(Cause::Refused(Errno(libc::ENOENT | libc::ENOTDIR))) => {}
                Err(other) => cause = other,
            }
        }
        Err(LoadError::new(&name, cause))
    }

    /// Opens the program at `path`, which the guest calls `name`.
    pub fn open(path: &Path, name: PathBuf, mut args: Vec<OsString>) -> Result<Program, LoadError> {
        match follow_scripts(path, &name, &mut args, MAX_SCRIPTS) {
            Ok(elf) => Ok(Program { elf, name, args }),
            Err(cause) => Err(LoadError::new(&name, cause)),
        }
    }

    pub fn resume(resume: &Resume, args: Vec<OsString>) -> Result<Program, LoadError> {
        let name = PathBuf::from(&resume.name);
        // SAFETY: the call has no effects.
        if unsafe { libc::fcntl(resume.descriptor, libc::F_GETFD) } < 0 {
            return Err(LoadError::new(&name, Cause::Unreadable(Errno::last())));
        }
        // SAFETY: the descriptor is open, and the previous plait left it for this.
        let elf = read_elf(unsafe { File::from_raw_fd(resume.descriptor) });
        Ok(Program { elf: elf.map_err(|cause| LoadError::new(&name, cause))?, name, args })
    }

    /// Whether the kernel would run it set-uid, set-gid or with capabilities.
    pub fn is_privileged(&self) -> bool {
        const SET_GID: u32 = libc::S_ISGID | libc::S_IXGRP;
        let mode = self.elf.file.metadata().map_or(0, |metadata| metadata.mode());
        let capabilities = c"security.capability".as_ptr();
        // SAFETY: with no buffer, the call only reports a size.
        let size = unsafe { libc::fgetxattr(self.elf.file.as_raw_fd(), capabilities, std::ptr::null_mut(), 0) };
        mode & libc::S_ISUID != 0 || mode & SET_GID == SET_GID || size > 0
    }

    /// Checks all that could fail once the old program is gone, and gives the file to load and its arguments.
    pub fn commit(self, sysroot: Option<&Path>) -> Result<(File, Vec<OsString>), LoadError> {
        if self.is_privileged() {
            return Err(LoadError::new(&self.name, Cause::Privileged));
        }
        if let Some(path) = self.elf.interpreter {
            open_interpreter(&path, sysroot)
                .map_err(|cause| LoadError::new(&self.name, Cause::Interpreter(path, Box::new(cause))))?;
        }
        Ok((self.elf.file, self.args))
    }
}

pub(super) fn open_interpreter(path: &Path, sysroot: Option<&Path>) -> Result<Elf, Cause> {
    let in_sysroot = sysroot.map_or(Ok(None), |root| find_in_sysroot(root, path, true)).map_err(Cause::Refused)?;
    read_elf(open_executable(in_sysroot.as_deref().unwrap_or(path))?)
}

fn follow_scripts(path: &Path, name: &Path, args: &mut Vec<OsString>, scripts_left: usize) -> Result<Elf, Cause> {
    let file = open_executable(path)?;
    if has_writer(&file) {
        return Err(Cause::Refused(Errno(libc::ETXTBSY)));
    }
    let start = read_start(&file)?;
    if !start.starts_with(b"#!") {
        return Elf::parse(file, &start);
    }
    drop(file);
    let scripts_left = scripts_left.checked_sub(1).ok_or(Cause::Refused(Errno(libc::ELOOP)))?;
    let words = split_interpreter_line(&start).ok_or(Cause::UnknownFormat)?;
    let interpreter = PathBuf::from(&words[0]);
    args.splice(..args.len().min(1), words.into_iter().chain([name.into()]));
    follow_scripts(&interpreter, &interpreter, args, scripts_left)
        .map_err(|cause| Cause::Interpreter(interpreter, Box::new(cause)))
}

/// The interpreter, and the rest of the line as one argument if there is any.
fn split_interpreter_line(start: &[u8]) -> Option<Vec<OsString>> {
    let is_blank = |byte: &u8| matches!(byte, b' ' | b'\t');
    let trim = |text: &[u8]| {
        let kept = text.iter().position(|byte| !is_blank(byte))?..=text.iter().rposition(|byte| !is_blank(byte))?;
        Some(text[kept].to_vec())
    };
    let end = start.iter().position(|byte| matches!(byte, b'\n' | 0));
    let line = &start[2..end.unwrap_or(start.len().min(LINE_BYTES - 1))];
    let line = &line[line.iter().position(|byte| !is_blank(byte))?..];
    let gap = line.iter().position(is_blank);
    if gap.is_none() && end.is_none() && start.len() == LINE_BYTES {
        return None;
    }
    let (interpreter, rest) = line.split_at(gap.unwrap_or(line.len()));
    Some([trim(interpreter), trim(rest)].into_iter().flatten().map(|word| os_string(&word)).collect())
}

fn check_executable(path: &Path) -> Result<(), Cause> {
    let metadata = fs::metadata(path).map_err(|error| Cause::Refused(error.into()))?;
    if !metadata.is_file() {
        return Err(if metadata.is_dir() { Cause::Directory } else { Cause::Refused(Errno(libc::EACCES)) });
    }
    // SAFETY: the kernel only reads the path.
    match unsafe { libc::faccessat(libc::AT_FDCWD, c_string(path.as_os_str()).as_ptr(), libc::X_OK, libc::AT_EACCESS) }
    {
        0 => Ok(()),
        _ => Err(Cause::Refused(Errno::last())),
    }
}

fn open_executable(path: &Path) -> Result<File, Cause> {
    check_executable(path)?;
    File::open(path).map_err(|error| Cause::Unreadable(error.into()))
}

fn read_start(file: &File) -> Result<Vec<u8>, Cause> {
    let mut start = vec![0; LINE_BYTES];
    let length = file.read_at(&mut start, 0).map_err(|error| Cause::Unreadable(error.into()))?;
    start.truncate(length);
    Ok(start)
}

fn read_elf(file: File) -> Result<Elf, Cause> {
    let start = read_start(&file)?;
    Elf::parse(file, &start)
}

/// Arguments and paths come from C strings, so they hold no zero byte.
pub fn c_string(text: &OsStr) -> CString {
    CString::new(text.as_bytes()).unwrap_or_default()
}

pub fn descriptor_path(descriptor: &impl AsRawFd) -> PathBuf {
    format!("/proc/thread-self/fd/{}", descriptor.as_raw_fd()).into()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_interpreter_line_has_at_most_one_argument() {
        let split = |line: &str| split_interpreter_line(line.as_bytes());
        assert_eq!(split("#!/bin/sh\necho").unwrap(), ["/bin/sh"]);
        assert_eq!(split("#! \t/bin/sh \t\n").unwrap(), ["/bin/sh"]);
        assert_eq!(split("#!/bin/env  a  b \n").unwrap(), ["/bin/env", "a  b"]);
        assert_eq!(split("#!/bin/sh\r\n").unwrap(), ["/bin/sh\r"]);
        assert_eq!(split("#!/bin/sh").unwrap(), ["/bin/sh"]);
        assert_eq!(split("#!  \n/bin/sh"), None);
        assert_eq!(split(&format!("#!{}", "x".repeat(LINE_BYTES - 2))), None);
    }
}
