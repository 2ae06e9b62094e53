//! The only code in a tracee that is not the guest's: a loop that makes a list of system calls.

use std::ops::Range;

use plait_runtime::memory::PAGE;

/// Just above plait's own range, where neither the guest's fixed layout nor the kernel puts anything.
pub const PAGES: Range<u64> = 0x5548_0000_0000..0x5548_0000_0000 + 8 * PAGE;
pub const CALLS: u64 = PAGES.start + PAGE;

/// Makes the RBX calls at RSP, and stops at the first that fails, with its error in RAX.
#[rustfmt::skip]
pub const CODE: &[u8] = &[
    0x58, 0x5f, 0x5e, 0x5a,             // next: pop rax, rdi, rsi, rdx
    0x41, 0x5a, 0x41, 0x58, 0x41, 0x59, //       pop r10, r8, r9
    0x0f, 0x05,                         //       syscall
    0x48, 0x85, 0xc0, 0x78, 0x04,       //       test rax, rax; js done
    0xff, 0xcb, 0x75, 0xeb,             //       dec ebx; jnz next
    0xcc,                               // done: int3
];

/// Makes the call that is in the registers, before the stub has been mapped.
pub const ONE_CALL: &[u8] = &[0x0f, 0x05, 0xcc];

/// [`map`] or [`protect`].
pub type Change = fn(Range<u64>, i32) -> [u64; 7];

/// The call that maps zeros in place of whatever is in `range`.
pub fn map(range: Range<u64>, protection: i32) -> [u64; 7] {
    let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED | libc::MAP_NORESERVE;
    [libc::SYS_mmap as u64, range.start, range.end - range.start, protection as u64, flags as u64, u64::MAX, 0]
}

pub fn unmap(range: Range<u64>) -> [u64; 7] {
    [libc::SYS_munmap as u64, range.start, range.end - range.start, 0, 0, 0, 0]
}

pub fn protect(range: Range<u64>, protection: i32) -> [u64; 7] {
    [libc::SYS_mprotect as u64, range.start, range.end - range.start, protection as u64, 0, 0, 0]
}
