//! An entry's log: batches of fragments, each appended by some process in one write.
//!
//! A batch that is torn, damaged or meant for another entry fails its checksum, and ends the log.

use std::ffi::OsStr;
use std::fs::File;
use std::io::{self, IoSlice, Read, Write};
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use bytemuck::{Pod, Zeroable, bytes_of, cast_slice, pod_read_unaligned};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::directory::BLOCK;
use super::files;

/// It is followed by the object's path, padded with zeros to whole words, and then by the fragments.
#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct BatchHeader {
    path_bytes: u32,
    fragment_bytes: u32,
    checksum: u64,
}

/// Only a log's first batch needs a path.
#[derive(Clone, Copy)]
pub struct Batch<'a> {
    pub path: &'a [u8],
    pub fragments: &'a [u32],
}

impl<'a> Batch<'a> {
    fn checksum(self, seed: u64) -> u64 {
        xxh3_64_with_seed(cast_slice(self.fragments), xxh3_64_with_seed(self.path, seed))
    }

    /// What comes before the fragments.
    pub fn front(self, seed: u64) -> Vec<u8> {
        let (path_bytes, fragment_bytes) = (self.path.len() as u32, size_of_val(self.fragments) as u32);
        let mut front =
            [bytes_of(&BatchHeader { path_bytes, fragment_bytes, checksum: self.checksum(seed) }), self.path].concat();
        front.resize(front.len().next_multiple_of(size_of::<u32>()), 0);
        front
    }

    /// Splits one off the front of `log`, which is aligned.
    pub fn take(log: &mut &'a [u8], seed: u64) -> Option<Batch<'a>> {
        let (header, rest) = log.split_at_checked(size_of::<BatchHeader>())?;
        let BatchHeader { path_bytes, fragment_bytes, checksum } = pod_read_unaligned(header);
        let (path, rest) = rest.split_at_checked((path_bytes as usize).next_multiple_of(size_of::<u32>()))?;
        let (fragments, rest) = rest.split_at_checked(fragment_bytes as usize)?;
        let batch = Batch { path: &path[..path_bytes as usize], fragments: bytemuck::try_cast_slice(fragments).ok()? };
        (batch.checksum(seed) == checksum).then(|| *log = rest).map(|()| batch)
    }

    /// Gives the number of blocks by which the log has grown. It does nothing if that would be longer than `longest`.
    pub fn append_to(self, log: &Path, seed: u64, longest: u64) -> io::Result<u64> {
        let front = self.front(seed);
        let parts = [&front, cast_slice(self.fragments)].map(IoSlice::new);
        let bytes = parts.iter().map(|part| part.len() as u64).sum::<u64>();
        if bytes > longest {
            return Ok(0);
        }
        let (mut file, metadata) = files::open(log, File::options().append(true).create(true))?;
        let (before, after) = (metadata.len(), metadata.len() + bytes);
        if after > longest {
            return Ok(0);
        }
        let written = file.write_vectored(&parts).map(|written| written as u64);
        if written.as_ref().is_ok_and(|&written| written == bytes) {
            return Ok(after.div_ceil(BLOCK) - before.div_ceil(BLOCK));
        }
        // Whoever has the lock is reading the log, and will drop a torn batch.
        if files::try_lock(&file) {
            if before == 0 { files::remove(log) } else { file.set_len(before) }?;
        }
        written.and(Err(io::ErrorKind::StorageFull.into()))
    }
}

/// That of the object whose log this is. It is for people, and is not checked.
pub fn object_path(log: &Path) -> Option<PathBuf> {
    let mut front = Vec::new();
    files::open(log, File::options().read(true))
        .ok()?
        .0
        .take(2 * libc::PATH_MAX as u64)
        .read_to_end(&mut front)
        .ok()?;
    let (header, rest) = front.split_at_checked(size_of::<BatchHeader>())?;
    let path = rest.get(..pod_read_unaligned::<BatchHeader>(header).path_bytes as usize)?;
    (!path.is_empty()).then(|| OsStr::from_bytes(path).into())
}
