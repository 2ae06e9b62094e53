//! Where a statically linked plait starts.
//!
//! The C library first relocates some fifty pages of tables, and would take a fault for each. One call copies them all.
//! A kernel before 5.14 refuses it, which costs only that time.

// Linkers put the tables between these two symbols. RDX is the one register that `_start` reads, and the kernel clears it.
std::arch::global_asm!(
    ".globl plait_entry",
    "plait_entry:",
    "lea rdi, [rip + __init_array_start]",
    "and rdi, -4096",
    "lea rsi, [rip + _DYNAMIC]",
    "sub rsi, rdi",
    "mov edx, {advice}",
    "mov eax, {call}",
    "syscall",
    "xor edx, edx",
    "jmp _start",
    advice = const libc::MADV_POPULATE_WRITE,
    call = const libc::SYS_madvise,
);
