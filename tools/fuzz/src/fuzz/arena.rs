//! The memory that test programs run in. Its addresses are fixed, so that a case is the same in every process.

use std::io;
use std::ops::Range;

const PAGE: usize = 4096;
const ARENA_BYTES: usize = 4 << 20;
const DATA_OFFSET: u64 = 0x30_0000;
const STACK_OFFSET: u64 = 0x38_0000;
pub const CODE_SLOTS: u64 = 256;
pub const SLOT_BYTES: u64 = 2 * PAGE as u64;
const DATA_BYTES: usize = 2 * PAGE;
/// The data, and then the stack.
pub const WRITABLE_BYTES: usize = DATA_BYTES + PAGE;

/// Code, data with a read-only page after it, and a stack, with nothing accessible between them.
#[derive(Clone, Copy, PartialEq)]
pub struct Arena(u64);

impl Arena {
    /// One that 32-bit addresses reach, and one that they do not.
    pub const ALL: [Arena; 2] = [Arena(0x1000_0000), Arena(0x3000_0000_0000)];

    pub fn is_low(self) -> bool {
        self == Arena::ALL[0]
    }

    pub fn code(self) -> Range<u64> {
        self.0..self.0 + CODE_SLOTS * SLOT_BYTES
    }

    pub fn data(self) -> Range<u64> {
        let start = self.0 + DATA_OFFSET;
        start..start + DATA_BYTES as u64
    }

    /// The page boundary near which most accesses fall, so that they often overlap.
    pub fn hot_address(self) -> u64 {
        self.data().start + PAGE as u64
    }

    /// The middle of the read-only page, which is full of pointers to the hot address.
    pub fn pointer_table(self) -> u64 {
        self.data().end + PAGE as u64 / 2
    }

    fn stack(self) -> u64 {
        self.0 + STACK_OFFSET
    }

    pub fn stack_pointer(self) -> u64 {
        self.stack() + PAGE as u64 * 3 / 4
    }

    /// The address of a byte of the writable memory.
    pub fn address_of(self, offset: usize) -> u64 {
        offset.checked_sub(DATA_BYTES).map_or(self.data().start + offset as u64, |rest| self.stack() + rest as u64)
    }
}

/// Proof that the arenas are mapped, and sole access to them from Rust. A process can have one.
pub struct Arenas(());

impl Arenas {
    pub fn map() -> io::Result<Arenas> {
        let mut arenas = Arenas(());
        for arena in Arena::ALL {
            let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
            // SAFETY: it replaces nothing.
            let start = unsafe { libc::mmap(arena.0 as _, ARENA_BYTES, libc::PROT_NONE, flags, -1, 0) };
            if start as u64 != arena.0 {
                return Err(io::Error::other(format!("cannot map memory at {:#x}", arena.0)));
            }
            let writable = libc::PROT_READ | libc::PROT_WRITE;
            let table = arena.data().end;
            protect(arena.0, (CODE_SLOTS * SLOT_BYTES) as usize, writable | libc::PROT_EXEC)?;
            protect(arena.data().start, DATA_BYTES + PAGE, writable)?;
            protect(arena.stack(), PAGE, writable)?;
            let pointers = (0..PAGE as u64 / 8).flat_map(|at| (arena.hot_address() - 64 + at % 5 * 32).to_le_bytes());
            arenas.bytes(table, PAGE).copy_from_slice(&pointers.collect::<Vec<u8>>());
            protect(table, PAGE, libc::PROT_READ)?;
        }
        Ok(arenas)
    }

    pub fn write_code(&mut self, arena: Arena, address: u64, code: &[u8]) {
        assert!(arena.code().contains(&address) && address + code.len() as u64 <= arena.code().end);
        self.bytes(address, code.len()).copy_from_slice(code);
    }

    pub fn fill(&mut self, arena: Arena, contents: &[u8]) {
        self.bytes(arena.data().start, DATA_BYTES).copy_from_slice(&contents[..DATA_BYTES]);
        self.bytes(arena.stack(), PAGE).copy_from_slice(&contents[DATA_BYTES..]);
    }

    pub fn read(&mut self, arena: Arena, contents: &mut [u8; WRITABLE_BYTES]) {
        contents[..DATA_BYTES].copy_from_slice(self.bytes(arena.data().start, DATA_BYTES));
        contents[DATA_BYTES..].copy_from_slice(self.bytes(arena.stack(), PAGE));
    }

    fn bytes(&mut self, start: u64, length: usize) -> &mut [u8] {
        // SAFETY: every caller names writable memory of an arena, and no test program runs while it is borrowed.
        unsafe { std::slice::from_raw_parts_mut(start as *mut u8, length) }
    }
}

fn protect(start: u64, length: usize, protection: i32) -> io::Result<()> {
    // SAFETY: it is within an arena, which Rust does not yet refer to.
    if unsafe { libc::mprotect(start as _, length, protection) } == 0 {
        Ok(())
    } else {
        Err(io::Error::last_os_error())
    }
}
