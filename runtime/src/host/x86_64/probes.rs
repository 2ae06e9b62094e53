//! The memory accesses of [`access`](crate::memory::access), which may fault.
//!
//! They lie together, so that a signal handler can tell them by address.

use std::arch::global_asm;

global_asm!(
    ".globl plait_probe_start, plait_probe_load, plait_probe_store, plait_probe_copy, plait_probe_return",
    ".hidden plait_probe_start, plait_probe_load, plait_probe_store, plait_probe_copy, plait_probe_return",
    ".globl plait_probe_copy_block, plait_probe_touch",
    ".hidden plait_probe_copy_block, plait_probe_touch",
    "plait_probe_start:",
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
    "plait_probe_copy_block:",
    "    xor edx, edx",
    "    movups xmm0, [rsi]",
    "    movups [rdi], xmm0",
    "    ret",
    "plait_probe_touch:",
    "    xor edx, edx",
    "    lock or byte ptr [rdi], 0",
    "    ret",
    "plait_probe_copy:",
    "    mov rcx, rdx",
    "    xor edx, edx",
    "    rep movsb",
    "plait_probe_return:",
    "    ret",
);

unsafe extern "C" {
    safe static plait_probe_start: u8;
    safe static plait_probe_return: u8;
}

/// Where to go on, if the instruction at `address` is in one of the probes. They return their result in RAX and RDX.
pub(super) fn return_address(address: u64) -> Option<u64> {
    let (start, end) = (&raw const plait_probe_start as u64, &raw const plait_probe_return as u64);
    (start..end).contains(&address).then_some(end)
}
