//! The tables that translated code addresses with no register, and which therefore lie in the lowest 2 GB.

use std::io;
use std::mem::offset_of;

use super::routines::Routines;
use crate::memory::OwnMapping;

/// Of each of the two tables of indirect targets.
pub const BUCKETS: usize = 1 << 16;
const TABLE_BYTES: u64 = 8 * BUCKETS as u64;
/// Just under the part of the address space that sanitizers and Java heaps ask for.
const USUAL_ADDRESS: u64 = 0x7fe0_0000;
/// Below where linkers put a program, for one so large that it covers the rest.
const LAST_RESORT: u64 = 0x10_0000;

#[derive(Clone, Copy)]
pub enum LowTable {
    FirstTargets,
    SecondTargets,
    Constants,
}

impl LowTable {
    /// [Images](super::image) count on it.
    pub const fn usual_address(self) -> i32 {
        (USUAL_ADDRESS + self as u64 * TABLE_BYTES) as i32
    }

    pub fn map(self) -> io::Result<OwnMapping> {
        let (bytes, flags) = match self {
            LowTable::FirstTargets => (TABLE_BYTES, libc::MAP_POPULATE),
            LowTable::SecondTargets => (TABLE_BYTES, 0),
            LowTable::Constants => (size_of::<ConstantValues>() as u64, 0),
        };
        let map = |start: u64, placement| {
            let flags = libc::MAP_PRIVATE | flags | placement;
            OwnMapping::near(start + self as u64 * TABLE_BYTES, bytes, libc::PROT_READ | libc::PROT_WRITE, flags)
        };
        map(USUAL_ADDRESS, libc::MAP_32BIT).or_else(|_| map(LAST_RESORT, libc::MAP_FIXED_NOREPLACE))
    }
}

#[repr(C)]
struct ConstantValues {
    leave: u64,
    indirect_miss: u64,
    /// For each value of AX, whether translated code may make that system call by itself.
    direct_syscalls: [bool; 1 << 16],
}

/// What code needs to know of its process, and cannot have built in if it is to serve another.
pub struct Constants(OwnMapping);

impl Constants {
    /// The offsets of the addresses of two [`Routines`].
    pub const LEAVE: i32 = offset_of!(ConstantValues, leave) as i32;
    pub const INDIRECT_MISS: i32 = offset_of!(ConstantValues, indirect_miss) as i32;

    pub fn new(routines: &Routines, direct_syscalls: &[i64]) -> io::Result<Constants> {
        let mapping = LowTable::Constants.map()?;
        // SAFETY: the mapping is new, aligned and large enough, and zeros make valid values.
        let values = unsafe { &mut *(mapping.start() as *mut ConstantValues) };
        (values.leave, values.indirect_miss) = (routines.leave, routines.indirect_miss);
        for &number in direct_syscalls {
            values.direct_syscalls[number as usize] = true;
        }
        Ok(Constants(mapping))
    }

    pub fn address(&self) -> i32 {
        self.0.start() as i32
    }

    pub fn direct_syscalls(&self) -> i32 {
        self.address() + offset_of!(ConstantValues, direct_syscalls) as i32
    }
}
