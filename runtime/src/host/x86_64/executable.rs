//! Memory for generated code.
//!
//! It is private, and both writable and executable. So a forked child gets its own copy for nothing, huge pages can back
//! it, and no region costs an `mprotect`.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU32;

use memmap2::{MmapOptions, MmapRaw};

pub struct Executable(MmapRaw);

impl Executable {
    pub fn reserve(bytes: usize) -> io::Result<Executable> {
        let map = MmapRaw::from(MmapOptions::new().len(bytes).no_reserve_swap().map_anon()?);
        // SAFETY: the mapping is ours, and stays writable.
        match unsafe {
            libc::mprotect(map.as_mut_ptr().cast(), bytes, libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC)
        } {
            0 => Ok(Executable(map)),
            _ => Err(io::Error::last_os_error()),
        }
    }

    pub fn range(&self) -> Range<u64> {
        self.0.as_ptr() as u64..self.0.as_ptr() as u64 + self.0.len() as u64
    }

    fn pointer(&self, address: u64, bytes: usize) -> *mut u8 {
        assert!(self.range().start <= address && address + bytes as u64 <= self.range().end);
        address as *mut u8
    }

    /// Other threads may be executing there only if `code` is a single byte.
    pub fn write(&self, address: u64, code: &[u8]) {
        // SAFETY: the range is inside the mapping, to which there are no references.
        unsafe { self.pointer(address, code.len()).copy_from_nonoverlapping(code.as_ptr(), code.len()) }
    }

    pub fn read(&self, range: Range<u64>) -> Vec<u8> {
        let length = (range.end - range.start) as usize;
        // SAFETY: the range is inside the mapping, and only the owner writes to its code.
        unsafe { std::slice::from_raw_parts(self.pointer(range.start, length), length) }.to_vec()
    }

    /// A part that holds no code, as counters that code can reach.
    pub fn counters(&self, range: Range<u64>) -> &[AtomicU32] {
        let bytes = (range.end - range.start) as usize;
        let start = self.pointer(range.start, bytes).cast::<AtomicU32>();
        assert!(start.is_aligned());
        // SAFETY: the range is inside the mapping, and any bits make a valid counter.
        unsafe { std::slice::from_raw_parts(start, bytes / size_of::<u32>()) }
    }

    /// Patches the branch whose displacement is at `fixup`, in one store, since other threads may be running it.
    pub fn patch_branch(&self, fixup: u64, target: u64) {
        let displacement = target.wrapping_sub(fixup + 4) as u32;
        // SAFETY: the four bytes are inside the mapping.
        unsafe {
            std::arch::asm!("mov [{}], {:e}", in(reg) self.pointer(fixup, 4), in(reg) displacement, options(nostack, preserves_flags));
        }
    }

    /// Asks for huge pages, which ease the instruction TLB. It is only advice.
    pub fn prefer_huge_pages(&self, range: Range<u64>) {
        let offset = (range.start - self.range().start) as usize;
        let _ = self.0.advise_range(memmap2::Advice::HugePage, offset, (range.end - range.start) as usize);
    }
}
