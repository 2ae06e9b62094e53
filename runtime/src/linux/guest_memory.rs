//! Copies system-call arguments and results to and from the guest, failing with `EFAULT` as the kernel does.

use std::ffi::CStr;

use object::pod::{bytes_of_slice, bytes_of_slice_mut};

use super::{Errno, PAGE, Process, lock, pages};
use crate::memory::access;

pub fn read(address: u64, bytes: &mut [u8]) -> Result<(), Errno> {
    access::read(address, bytes).map_err(|_| Errno::FAULT)
}

pub fn read_words<const N: usize>(address: u64) -> Result<[u64; N], Errno> {
    let mut words = [0; N];
    read(address, bytes_of_slice_mut(&mut words))?;
    Ok(words)
}

/// Reads a structure through a pointer that may be null.
pub fn read_optional<const N: usize>(address: u64) -> Result<Option<[u64; N]>, Errno> {
    (address != 0).then(|| read_words(address)).transpose()
}

/// Reads a string into `buffer`. One that does not fit gives `ENAMETOOLONG`.
pub fn read_string(address: u64, buffer: &mut [u8]) -> Result<&CStr, Errno> {
    const STRIDE: u64 = 256;
    let mut filled = 0;
    while filled < buffer.len() {
        let next = address.wrapping_add(filled as u64);
        // The page after the terminator need not be readable.
        let end = buffer.len().min(filled + STRIDE.min(PAGE - next % PAGE) as usize);
        read(next, &mut buffer[filled..end])?;
        if buffer[filled..end].contains(&0) {
            return CStr::from_bytes_until_nul(buffer).map_err(|_| Errno::FAULT);
        }
        filled = end;
    }
    Err(Errno(libc::ENAMETOOLONG))
}

impl Process {
    /// Writes to the guest's memory, also where plait has write-protected it. Any other address gives `EFAULT`.
    pub fn write_memory(&self, address: u64, bytes: &[u8]) -> Result<(), Errno> {
        let range = address..address.checked_add(bytes.len() as u64).ok_or(Errno::FAULT)?;
        // The lock keeps the range from being unmapped, and given to plait, before the write.
        let layout = lock(&self.layout);
        if layout.holes(range).next().is_some() {
            return Err(Errno::FAULT);
        }
        // SAFETY: the guest has mapped all of it.
        unsafe { self.write_for_guest(address, bytes) }
    }

    /// Writes a result where the guest has asked for it, as the kernel would. That may be in a stack which has grown
    /// unknown to plait.
    ///
    /// # Safety
    /// The guest must have chosen the address: see [`access::store_unchecked`].
    pub(crate) unsafe fn write_for_guest(&self, address: u64, bytes: &[u8]) -> Result<(), Errno> {
        // SAFETY: the caller's promise.
        let write = || unsafe { access::write_unchecked(address, bytes) }.map_err(|_| Errno::FAULT);
        write().or_else(|_| {
            let mut space = self.dispatcher().address_space();
            space.release_for_write(pages(address, bytes.len() as u64));
            write()
        })
    }
}

/// A place that the guest has named for a result: an argument of its call, or a part of its stack.
#[derive(Clone, Copy)]
pub struct GuestPointer(u64);

impl GuestPointer {
    /// # Safety
    /// The guest must have chosen the address.
    pub unsafe fn new(address: u64) -> GuestPointer {
        GuestPointer(address)
    }

    pub fn is_null(self) -> bool {
        self.0 == 0
    }

    pub fn write(self, process: &Process, bytes: &[u8]) -> Result<(), Errno> {
        // SAFETY: the promise that was made to `new`.
        unsafe { process.write_for_guest(self.0, bytes) }
    }

    pub fn write_words(self, process: &Process, words: &[u64]) -> Result<(), Errno> {
        self.write(process, bytes_of_slice(words))
    }

    /// Writes a structure, unless the pointer is null.
    pub fn write_optional(self, process: &Process, words: &[u64]) -> Result<(), Errno> {
        if self.is_null() { Ok(()) } else { self.write_words(process, words) }
    }
}
