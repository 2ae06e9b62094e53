//! Serves the guest its own view of `/proc/self/maps`, `smaps` and `numa_maps`.
//!
//! The guest holds a descriptor for the real file, so that it can be inherited, inspected and kept for later. Only what is
//! read from it, and the position that goes with that, are plait's.

mod view;

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::mem::ManuallyDrop;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::fs::FileExt;
use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::Syscall;
use super::executable::FileIdentity;
use super::paths::is_named;
use crate::linux::guest_memory::{GuestPointer, read_words};
use crate::linux::loader::descriptor_path;
use crate::linux::{Errno, SyscallResult, Thread, lock};

const NAMES: [&[u8]; 3] = [b"maps", b"smaps", b"numa_maps"];

/// The descriptors that have referred to such a file. One that has been closed is noticed when it is next used.
#[derive(Default)]
pub struct OpenMaps {
    files: Mutex<BTreeMap<RawFd, Arc<Mutex<OpenFile>>>>,
    /// A [`bit`] for each of them, so that calls on other descriptors seldom need the lock.
    summary: AtomicU64,
}

struct OpenFile {
    identity: FileIdentity,
    /// As it was when the guest last read from the start.
    text: Vec<u8>,
    position: u64,
}

impl OpenMaps {
    #[inline]
    pub(super) fn may_include(&self, descriptor: RawFd) -> bool {
        self.summary.load(Relaxed) & bit(descriptor) != 0
    }

    fn summarise<File>(&self, files: &BTreeMap<RawFd, File>) {
        self.summary.store(files.keys().fold(0, |bits, &descriptor| bits | bit(descriptor)), Relaxed);
    }

    /// No such file is in use while the result exists.
    pub(super) fn hold(&self) -> impl Sized + '_ {
        lock(&self.files)
    }

    /// The guest has opened `path`.
    pub(super) fn opened(&self, path: &Path, descriptor: RawFd) {
        if NAMES.iter().any(|name| is_named(path, name))
            && is_of_this_process(path, descriptor)
            && let Some(identity) = FileIdentity::behind(descriptor)
        {
            let mut files = lock(&self.files);
            files.insert(descriptor, Arc::new(Mutex::new(OpenFile { identity, text: Vec::new(), position: 0 })));
            self.summarise(&files);
        }
    }
}

fn bit(descriptor: RawFd) -> u64 {
    1 << (descriptor as u32 % u64::BITS)
}

fn is_of_this_process(path: &Path, descriptor: RawFd) -> bool {
    if path.parent() == Some(Path::new("/proc/self")) {
        return true;
    }
    let real = fs::read_link(descriptor_path(&descriptor)).unwrap_or_default();
    let task = real.strip_prefix("/proc").ok().and_then(|within| within.iter().next());
    task.is_some_and(|task| Path::new("/proc/self/task").join(task).exists())
}

impl Thread {
    /// For a call that reads from, seeks in or duplicates the descriptor that is its first argument.
    #[allow(non_upper_case_globals)]
    pub(super) fn use_perhaps_maps(&self, call: &Syscall) -> SyscallResult {
        let descriptor = call.args[0] as RawFd;
        let open_maps = &self.process.open_maps;
        let mut files = lock(&open_maps.files);
        let Some(file) = files.get(&descriptor).cloned() else {
            drop(files);
            return self.forward(call);
        };
        if Some(lock(&file).identity) != FileIdentity::behind(descriptor) {
            // A child that shares memory may have descriptors of its own.
            if !self.shares_parent_memory() {
                files.remove(&descriptor);
                open_maps.summarise(&files);
            }
            drop(files);
            return self.forward(call);
        }
        match call.number {
            libc::SYS_lseek => lock(&file).seek(call.args[1] as i64, call.args[2] as i32),
            libc::SYS_dup | libc::SYS_dup2 | libc::SYS_dup3 | libc::SYS_fcntl => self.forward(call).inspect(|&copy| {
                files.insert(copy as RawFd, file);
                open_maps.summarise(&files);
            }),
            _ => self.read_maps(&mut lock(&file), call),
        }
    }

    fn read_maps(&self, file: &mut OpenFile, call: &Syscall) -> SyscallResult {
        let [descriptor, address, count, offset, ..] = call.args;
        let buffers = match call.number {
            libc::SYS_read | libc::SYS_pread64 => vec![[address, count]],
            _ if count > libc::UIO_MAXIOV as u64 => return Err(Errno::INVALID),
            _ => (0..count).map(|index| read_words(address.wrapping_add(16 * index))).collect::<Result<_, _>>()?,
        };
        let uses_position = matches!(call.number, libc::SYS_read | libc::SYS_readv)
            || call.number == libc::SYS_preadv2 && offset == u64::MAX;
        let start = if uses_position { file.position } else { offset };
        if (start as i64) < 0 {
            return Err(Errno::INVALID);
        }
        if start == 0 || file.text.is_empty() {
            let mappings = self.process.mappings();
            file.text = view::of(&read_whole(descriptor as RawFd)?, &mappings.layout);
        }
        let mut rest = file.text.get(start as usize..).unwrap_or_default();
        let mut total = 0;
        for [address, length] in buffers {
            let (piece, after) = rest.split_at(rest.len().min(length as usize));
            // SAFETY: the guest has chosen its buffers.
            unsafe { GuestPointer::new(address) }.write(self.process, piece)?;
            rest = after;
            total += piece.len() as u64;
        }
        if uses_position {
            file.position += total;
        }
        Ok(total)
    }
}

impl OpenFile {
    fn seek(&mut self, offset: i64, whence: i32) -> SyscallResult {
        let origin = match whence {
            libc::SEEK_SET => 0,
            libc::SEEK_CUR => self.position as i64,
            _ => return Err(Errno::INVALID),
        };
        self.position = origin.checked_add(offset).and_then(|to| to.try_into().ok()).ok_or(Errno::INVALID)?;
        Ok(self.position)
    }
}

fn read_whole(descriptor: RawFd) -> Result<Vec<u8>, Errno> {
    // SAFETY: the descriptor is open, and is not closed here.
    let file = ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) });
    let mut text = Vec::new();
    let mut buffer = [0; 4096];
    loop {
        match file.read_at(&mut buffer, text.len() as u64)? {
            0 => return Ok(text),
            length => text.extend(&buffer[..length]),
        }
    }
}
