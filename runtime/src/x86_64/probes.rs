//! Memory accesses that may fault. They lie together, so that a signal handler can tell them by address.

use std::arch::global_asm;

use crate::memory::access::Fault;

global_asm!(
    ".globl plait_probe_load, plait_probe_store, plait_probe_copy, plait_probe_return",
    ".hidden plait_probe_load, plait_probe_store, plait_probe_copy, plait_probe_return",
    "plait_probe_load:",
    "    xor edx, edx",
    "    cmp sil, 4",
    "    ja 8f",
    "    je 4f",
    "    cmp sil, 2",
    "    je 2f",
    "    movzx eax, byte ptr [rdi]",
    "    ret",
    "2:  movzx eax, word ptr [rdi]",
    "    ret",
    "4:  mov eax, [rdi]",
    "    ret",
    "8:  mov rax, [rdi]",
    "    ret",
    "plait_probe_store:",
    "    mov rax, rdx",
    "    xor edx, edx",
    "    cmp sil, 4",
    "    ja 8f",
    "    je 4f",
    "    cmp sil, 2",
    "    je 2f",
    "    mov [rdi], al",
    "    ret",
    "2:  mov [rdi], ax",
    "    ret",
    "4:  mov [rdi], eax",
    "    ret",
    "8:  mov [rdi], rax",
    "    ret",
    "plait_probe_copy:",
    "    mov rcx, rdx",
    "    xor edx, edx",
    "    rep movsb",
    "plait_probe_return:",
    "    ret",
);

/// RAX and RDX. After a fault they hold its address and the rest of it.
#[repr(C)]
pub(super) struct Probed {
    pub value: u64,
    pub failure: u64,
}

unsafe extern "sysv64" {
    fn plait_probe_load(address: u64, bytes: u8) -> Probed;
    fn plait_probe_store(address: u64, bytes: u8, value: u64) -> Probed;
    fn plait_probe_copy(to: u64, from: u64, bytes: usize) -> Probed;
    fn plait_probe_return();
}

impl Probed {
    pub fn failed(fault: Fault) -> Probed {
        let failure = fault.signal as u64 | u64::from(fault.code as u8) << 8 | fault.trap << 16 | fault.error << 32;
        Probed { value: fault.address, failure }
    }

    #[inline]
    fn result(self) -> Result<u64, Fault> {
        let [signal, code, trap, ..] = self.failure.to_le_bytes();
        if signal == 0 {
            return Ok(self.value);
        }
        Err(Fault {
            signal: signal.into(),
            code: code.into(),
            address: self.value,
            trap: trap.into(),
            error: self.failure >> 32,
        })
    }
}

/// Where to go on, if the instruction at `address` is one of the probes.
pub(super) fn way_out(address: u64) -> Option<u64> {
    let (start, end) = (plait_probe_load as *const () as u64, plait_probe_return as *const () as u64);
    (start..end).contains(&address).then_some(end)
}

/// Reads 1, 2, 4 or 8 bytes in one access.
#[inline]
pub fn load(address: u64, bytes: u8) -> Result<u64, Fault> {
    // SAFETY: a bad address faults, and the handler turns that into a return value.
    unsafe { plait_probe_load(address, bytes) }.result()
}

/// Writes 1, 2, 4 or 8 bytes in one access.
#[inline]
pub fn store(address: u64, bytes: u8, value: u64) -> Result<(), Fault> {
    // SAFETY: as for `load`. The guest shares our address space and is trusted with it, as any native code would be.
    unsafe { plait_probe_store(address, bytes, value) }.result().map(drop)
}

pub fn read(address: u64, buffer: &mut [u8]) -> Result<(), Fault> {
    // SAFETY: as for `load`; only `buffer` is written.
    unsafe { plait_probe_copy(buffer.as_mut_ptr() as u64, address, buffer.len()) }.result().map(drop)
}

/// The bytes before a fault may have been written.
pub fn write(address: u64, bytes: &[u8]) -> Result<(), Fault> {
    // SAFETY: as for `store`.
    unsafe { plait_probe_copy(address, bytes.as_ptr() as u64, bytes.len()) }.result().map(drop)
}
