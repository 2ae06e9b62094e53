//! plait's own mappings, which keep to a range of their own.
//!
//! Left to the kernel, they would settle in holes that the guest has unmapped and means to use again. Places are asked for
//! by hint alone, since a guest's seccomp filter may refuse `MAP_FIXED_NOREPLACE`.

use std::fs::File;
use std::io;
use std::ops::Range;
use std::os::fd::AsRawFd;
use std::os::unix::fs::FileExt;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

use libc::{MAP_ANONYMOUS, MAP_NORESERVE, MAP_PRIVATE, PROT_NONE, PROT_READ, PROT_WRITE, c_void};

use super::{PAGE, page_of};

/// Just below where Linux puts position-independent programs. It puts nothing here, and the sanitizers leave it alone.
const OWN_RANGE: Range<u64> = 0x5500_0000_0000..0x5540_0000_0000;
/// After this many places that are taken, any will do.
const MAX_ATTEMPTS: usize = 256;

/// How much of the range has been handed out. It wraps round, which needs no list of free places and so no lock.
static HANDED_OUT: AtomicU64 = AtomicU64::new(0);

/// A page is left between mappings, so that the kernel merges none and unmapping one never splits another.
fn next_place(length: u64) -> u64 {
    // The address of a static is as random as the kernel has been told to make it.
    let offset = page_of(HANDED_OUT.as_ptr() as u64) + HANDED_OUT.fetch_add(length + PAGE, Relaxed);
    OWN_RANGE.start + offset % (OWN_RANGE.end - OWN_RANGE.start)
}

fn checked(start: *mut c_void) -> io::Result<u64> {
    if start == libc::MAP_FAILED { Err(io::Error::last_os_error()) } else { Ok(start as u64) }
}

/// Zeroed memory, of which only the pages that are used take up room. It hands out addresses, never references.
pub struct OwnMapping(Range<u64>);

impl OwnMapping {
    /// Private, readable and writable.
    pub fn new(length: u64) -> io::Result<OwnMapping> {
        OwnMapping::with(length, PROT_READ | PROT_WRITE, MAP_PRIVATE)
    }

    /// The same, with a lowest page that faults.
    pub fn stack(length: u64) -> io::Result<OwnMapping> {
        let stack = OwnMapping::new(length)?;
        stack.protect(stack.start()..stack.start() + PAGE, PROT_NONE)?;
        Ok(stack)
    }

    pub fn with(length: u64, protection: i32, sharing: i32) -> io::Result<OwnMapping> {
        for _ in 0..MAX_ATTEMPTS {
            let place = next_place(length.next_multiple_of(PAGE));
            let mapping = OwnMapping::near(place, length, protection, sharing)?;
            if mapping.start() == place {
                return Ok(mapping);
            }
        }
        OwnMapping::near(0, length, protection, sharing)
    }

    /// At `hint` if that is free, and otherwise where the kernel likes.
    pub fn near(hint: u64, length: u64, protection: i32, flags: i32) -> io::Result<OwnMapping> {
        assert!(flags & libc::MAP_FIXED == 0);
        let flags = flags | MAP_ANONYMOUS | MAP_NORESERVE;
        // SAFETY: without MAP_FIXED, nothing is replaced.
        let start = checked(unsafe { libc::mmap(hint as *mut c_void, length as usize, protection, flags, -1, 0) })?;
        Ok(OwnMapping(start..start + length.next_multiple_of(PAGE)))
    }

    /// A private view of part of a file: at `place`, or else where the kernel likes.
    pub fn of_file(
        file: &File,
        offset: u64,
        length: u64,
        protection: i32,
        place: Option<u64>,
    ) -> io::Result<OwnMapping> {
        let flags = MAP_PRIVATE | place.map_or(0, |_| libc::MAP_FIXED_NOREPLACE);
        let (hint, descriptor) = (place.unwrap_or(0) as *mut c_void, file.as_raw_fd());
        // SAFETY: without MAP_FIXED, nothing is replaced.
        let start =
            checked(unsafe { libc::mmap(hint, length as usize, protection, flags, descriptor, offset as i64) })?;
        let mapping = OwnMapping(start..start + length.next_multiple_of(PAGE));
        // An old kernel takes the place for a hint.
        if place.is_none_or(|place| place == start) { Ok(mapping) } else { Err(io::ErrorKind::AlreadyExists.into()) }
    }

    /// Overwrites all of it with the start of `file`.
    pub fn fill_from(&mut self, file: &File) -> io::Result<()> {
        let (start, length) = self.part(self.range());
        // SAFETY: the pages are this mapping's, which is borrowed, and only the kernel writes to them.
        file.read_exact_at(unsafe { std::slice::from_raw_parts_mut(start.cast(), length) }, 0)
    }

    pub fn start(&self) -> u64 {
        self.0.start
    }

    pub fn range(&self) -> Range<u64> {
        self.0.clone()
    }

    fn part(&self, part: Range<u64>) -> (*mut c_void, usize) {
        assert!(self.0.start <= part.start && part.start <= part.end && part.end <= self.0.end);
        (part.start as *mut c_void, (part.end - part.start) as usize)
    }

    pub fn protect(&self, part: Range<u64>, protection: i32) -> io::Result<()> {
        let (start, length) = self.part(part);
        // SAFETY: the pages are this mapping's.
        if unsafe { libc::mprotect(start, length, protection) } == 0 { Ok(()) } else { Err(io::Error::last_os_error()) }
    }

    /// It is only advice, which a kernel without huge pages refuses.
    pub fn prefer_huge_pages(&self, part: Range<u64>) {
        let (start, length) = self.part(part);
        // SAFETY: the advice changes no contents.
        if unsafe { libc::madvise(start, length, libc::MADV_HUGEPAGE) } != 0 {
            log::debug!("no huge pages: {}", io::Error::last_os_error());
        }
    }

    /// Makes `part` show the pages of `shared`, which is as long, with the protection that they have there.
    pub fn alias(&self, part: Range<u64>, shared: &OwnMapping) -> io::Result<()> {
        let (start, length) = self.part(part);
        let flags = libc::MREMAP_MAYMOVE | libc::MREMAP_FIXED;
        // SAFETY: only pages of this mapping are replaced. With an old length of 0, `shared` stays as it is.
        checked(unsafe { libc::mremap(shared.start() as *mut c_void, 0, length, flags, start) }).map(drop)
    }
}

impl Drop for OwnMapping {
    fn drop(&mut self) {
        let (start, length) = self.part(self.range());
        // SAFETY: the pages are this mapping's.
        if unsafe { libc::munmap(start, length) } != 0 {
            log::debug!("cannot unmap {:#x?}: {}", self.0, io::Error::last_os_error());
        }
    }
}

/// Mappings that are kept only to be given up, once the guest has used all that the kernel allows a process.
pub struct SpareMappings(#[allow(dead_code, reason = "dropping it is its use")] OwnMapping);

impl SpareMappings {
    pub fn new(count: u64) -> io::Result<SpareMappings> {
        // Each page is a mapping of its own, since its neighbours have another protection.
        let pages = OwnMapping::with(count * PAGE, PROT_WRITE, MAP_PRIVATE)?;
        for page in pages.range().step_by(PAGE as usize).skip(1).step_by(2) {
            pages.protect(page..page + PAGE, PROT_READ)?;
        }
        Ok(SpareMappings(pages))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_place_that_is_taken_is_passed_over() {
        let first = OwnMapping::new(PAGE).unwrap();
        let obstacle = OwnMapping::near(first.range().end, 3 * PAGE, PROT_NONE, MAP_PRIVATE).unwrap();
        let second = OwnMapping::new(PAGE).unwrap();
        assert!(OWN_RANGE.contains(&second.start()) && !obstacle.range().contains(&second.start()));
    }
}
