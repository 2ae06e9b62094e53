//! The tables that translated code addresses with no register, and which therefore lie in the lowest 2 GB.

use std::io;
use std::mem::offset_of;
use std::sync::atomic::{AtomicBool, AtomicU64};

use crate::memory::{HUGE_PAGE, OwnMapping};

/// Just under the part of the address space that sanitizers and Java heaps ask for. [Images](super::image) count on it.
pub const USUAL_ADDRESS: i32 = 0x7fc0_0000;
/// Below where linkers put a program, for one so large that it covers the rest.
const LAST_RESORT: u64 = 0x10_0000;

pub type Buckets = [AtomicU64; 1 << 16];

#[repr(C)]
pub struct LowTables {
    /// Of [indirect targets](super::cache).
    pub first: Buckets,
    pub second: Buckets,
    /// The addresses of three [routines](super::routines::Routines), for code that cannot have them built in.
    pub leave: AtomicU64,
    pub indirect_miss: AtomicU64,
    pub return_and_leave: AtomicU64,
    /// For each value of AX, whether translated code may make that system call by itself.
    pub direct_syscalls: [AtomicBool; 1 << 16],
}

impl LowTables {
    pub const FIRST: i32 = offset_of!(LowTables, first) as i32;
    pub const SECOND: i32 = offset_of!(LowTables, second) as i32;
    pub const LEAVE: i32 = offset_of!(LowTables, leave) as i32;
    pub const INDIRECT_MISS: i32 = offset_of!(LowTables, indirect_miss) as i32;
    pub const RETURN_AND_LEAVE: i32 = offset_of!(LowTables, return_and_leave) as i32;
    pub const DIRECT_SYSCALLS: i32 = offset_of!(LowTables, direct_syscalls) as i32;
}

pub struct LowMemory(OwnMapping);

impl LowMemory {
    pub fn new() -> io::Result<LowMemory> {
        const { assert!(size_of::<LowTables>() as u64 <= HUGE_PAGE) };
        let map = |address: u64, placement| {
            OwnMapping::near(address, HUGE_PAGE, libc::PROT_READ | libc::PROT_WRITE, libc::MAP_PRIVATE | placement)
        };
        let mapping =
            map(USUAL_ADDRESS as u64, libc::MAP_32BIT).or_else(|_| map(LAST_RESORT, libc::MAP_FIXED_NOREPLACE))?;
        // Every process fills the first table, and one huge page comes three times as fast as its small ones.
        mapping.prefer_huge_pages(mapping.range());
        Ok(LowMemory(mapping))
    }

    pub fn address(&self) -> i32 {
        self.0.start() as i32
    }

    pub fn tables(&self) -> &LowTables {
        // SAFETY: the mapping is large enough and aligned, and only ever gets valid values.
        unsafe { &*(self.0.start() as *const LowTables) }
    }
}
