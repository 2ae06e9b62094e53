//! Copies system-call arguments and results to and from the guest, failing with `EFAULT` as the kernel does.

use std::ffi::CStr;

use object::pod::{bytes_of_slice, bytes_of_slice_mut};

use super::{Errno, PAGE, Process, pages};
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
    /// Writes guest memory, also where plait has write-protected it.
    pub fn write(&self, address: u64, bytes: &[u8]) -> Result<(), Errno> {
        if access::write(address, bytes).is_ok() {
            return Ok(());
        }
        let mut space = self.engine.address_space();
        space.release_for_write(pages(address, bytes.len() as u64));
        access::write(address, bytes).map_err(|_| Errno::FAULT)
    }

    pub(super) fn write_words(&self, address: u64, words: &[u64]) -> Result<(), Errno> {
        self.write(address, bytes_of_slice(words))
    }

    /// Writes a structure through a pointer that may be null.
    pub(super) fn write_optional(&self, address: u64, words: &[u64]) -> Result<(), Errno> {
        if address == 0 { Ok(()) } else { self.write_words(address, words) }
    }
}
