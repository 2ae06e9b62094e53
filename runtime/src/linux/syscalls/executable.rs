//! Finds the guest's program for `/proc/PID/exe`, which the kernel points at plait.

use std::fs::{self, File};
use std::io::{BufRead, BufReader};
use std::os::fd::RawFd;
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use super::paths::{is_named, relative_to};
use crate::linux::{Process, kernel};

#[derive(Clone, Copy, PartialEq, Eq)]
pub struct FileIdentity {
    device: u64,
    inode: u64,
}

impl FileIdentity {
    pub fn of(path: &Path) -> Option<FileIdentity> {
        fs::metadata(path).ok().as_ref().map(FileIdentity::from)
    }

    /// It makes the one call for this that seccomp filters can be expected to allow.
    pub(super) fn behind(descriptor: RawFd) -> Option<FileIdentity> {
        let mut status = [0u64; size_of::<libc::stat>() / 8];
        // SAFETY: the kernel fills exactly these words.
        unsafe { kernel::call(libc::SYS_fstat, [descriptor as u64, kernel::output(&mut status)]) }.ok()?;
        Some(FileIdentity { device: status[0], inode: status[1] })
    }
}

impl From<&fs::Metadata> for FileIdentity {
    fn from(metadata: &fs::Metadata) -> FileIdentity {
        FileIdentity { device: metadata.dev(), inode: metadata.ino() }
    }
}

pub struct Executable {
    /// What the link reads as.
    pub name: PathBuf,
    /// What opens the file. Once that has been deleted, it takes a privilege.
    pub path: PathBuf,
}

impl Process {
    /// If `path` is the `exe` link of a process that plait is running, the program that it is running there.
    pub(super) fn guest_behind(&self, directory: RawFd, path: &Path) -> Option<Executable> {
        if !is_named(path, b"exe") {
            return None;
        }
        if path == Path::new("/proc/self/exe") {
            return Some(self.own_program());
        }
        let link = relative_to(directory, path);
        if fs::read_link(&link).ok()? != fs::read_link("/proc/thread-self/exe").ok()? {
            return None;
        }
        let process = fs::canonicalize(link.with_file_name(".")).ok().filter(|path| path.starts_with("/proc"))?;
        let is_self = process.starts_with(Path::new("/proc").join(fs::read_link("/proc/self").ok()?));
        if is_self { Some(self.own_program()) } else { program_of(process.iter().take(3).collect()) }
    }

    fn own_program(&self) -> Executable {
        let is_in_place = FileIdentity::of(&self.executable).is_some_and(|now| Some(now) == self.executable_identity);
        let moved = if is_in_place { None } else { program_of("/proc/self".into()) };
        moved.unwrap_or_else(|| Executable { name: self.executable.clone(), path: self.executable.clone() })
    }
}

/// Whether the file is the program of any guest that the user can see in `/proc`.
pub(super) fn is_run_by_a_guest(file: FileIdentity) -> bool {
    let (Ok(plait), Ok(entries)) = (fs::read_link("/proc/thread-self/exe"), fs::read_dir("/proc")) else {
        return false;
    };
    let processes = entries.map_while(Result::ok).map(|entry| entry.path());
    let guests = processes.filter(|process| fs::read_link(process.join("exe")).is_ok_and(|program| program == plait));
    guests.filter_map(program_of).any(|program| FileIdentity::of(&program.path) == Some(file))
}

/// The file that holds the program headers of a process, whose directory in `/proc` is given.
fn program_of(process: PathBuf) -> Option<Executable> {
    let vector = fs::read(process.join("auxv")).ok()?;
    let entry = vector.chunks_exact(16).find(|entry| entry.starts_with(&libc::AT_PHDR.to_le_bytes()))?;
    let headers = u64::from_le_bytes(entry[8..].try_into().ok()?);
    let lines = BufReader::new(File::open(process.join("maps")).ok()?).split(b'\n');
    let mapping = lines.map_while(Result::ok).find_map(|line| {
        let mut numbers = line.split(|byte| matches!(byte, b'-' | b' '));
        let mut next = || u64::from_str_radix(str::from_utf8(numbers.next()?).ok()?, 16).ok();
        Some(next()?..next()?).filter(|mapping| mapping.contains(&headers))
    })?;
    let link = process.join(format!("map_files/{:x}-{:x}", mapping.start, mapping.end));
    let name = fs::read_link(&link).ok()?;
    Some(Executable { path: if name.exists() { name.clone() } else { link }, name })
}
