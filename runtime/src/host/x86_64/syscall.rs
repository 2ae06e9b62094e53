//! Enters the host kernel without the C library, and settles the race between signals and blocking calls.
//!
//! A guest's handler runs some time after the host's, which only sets a flag. If the flag were tested and the call then
//! made, a signal between the two would leave the thread asleep with a handler owed, perhaps for ever. So [`guarded`]
//! keeps the test and the `syscall` instruction in one known range of code, and the host's handler calls [`abandon`],
//! which sends a thread inside that range to an early return. The kernel restarts a call by putting RIP back on the
//! `syscall` instruction, inside the range, so `SA_RESTART` returns early too: the guest's handler runs, and the guest
//! then makes its call again.

use std::arch::{asm, global_asm, naked_asm};
use std::ops::Range;
use std::sync::atomic::AtomicBool;

/// What [`guarded`] returns for a call that has had no effect. The kernel keeps this error number to itself.
pub const NOT_MADE: i64 = -513;

/// Makes a system call. A failure is minus the error number.
///
/// # Safety
/// The call must leave alone whatever Rust code relies on.
#[inline]
pub unsafe fn raw(number: i64, args: &[u64; 6]) -> i64 {
    let result;
    // SAFETY: this is the kernel's calling convention, and the caller answers for the effects.
    unsafe {
        asm!(
            "syscall",
            inlateout("rax") number => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2],
            in("r10") args[3], in("r8") args[4], in("r9") args[5],
            out("rcx") _, out("r11") _,
            options(nostack),
        );
    }
    result
}

global_asm!(
    ".pushsection .text.plait_guarded, \"ax\", @progbits",
    ".globl plait_guarded, plait_guarded_test, plait_guarded_done, plait_guarded_not_made",
    "plait_guarded:",
    "mov rax, rdi",
    "mov r11, rdx",
    "mov rdi, [rsi]",
    "mov rdx, [rsi + 16]",
    "mov r10, [rsi + 24]",
    "mov r8, [rsi + 32]",
    "mov r9, [rsi + 40]",
    "mov rsi, [rsi + 8]",
    "plait_guarded_test:",
    "cmp byte ptr [r11], 0",
    "jne plait_guarded_not_made",
    "syscall",
    "plait_guarded_done:",
    "ret",
    "plait_guarded_not_made:",
    "mov rax, {not_made}",
    "ret",
    ".popsection",
    not_made = const NOT_MADE,
);

unsafe extern "C" {
    /// Makes a system call, or returns [`NOT_MADE`] if `attention` is set before the call takes effect.
    ///
    /// # Safety
    /// As for [`raw`].
    #[link_name = "plait_guarded"]
    pub fn guarded(number: i64, args: &[u64; 6], attention: &AtomicBool) -> i64;

    safe static plait_guarded_test: u8;
    safe static plait_guarded_done: u8;
    safe static plait_guarded_not_made: u8;
}

/// Makes a [`guarded`] call that the signal interrupted return [`NOT_MADE`], unless it has already taken effect.
pub fn abandon(context: &mut libc::ucontext_t) {
    let rip = &mut context.uc_mcontext.gregs[libc::REG_RIP as usize];
    if (&raw const plait_guarded_test as i64..&raw const plait_guarded_done as i64).contains(rip) {
        *rip = &raw const plait_guarded_not_made as i64;
    }
}

/// Whether the signal arrived just as a [`guarded`] call returned.
pub fn just_returned(context: &libc::ucontext_t) -> bool {
    instruction_pointer(context) == &raw const plait_guarded_done as u64
}

/// Gives a result to the call that a seccomp filter has just trapped.
pub fn set_result(context: &mut libc::ucontext_t, result: i64) {
    context.uc_mcontext.gregs[libc::REG_RAX as usize] = result;
}

pub fn instruction_pointer(context: &libc::ucontext_t) -> u64 {
    context.uc_mcontext.gregs[libc::REG_RIP as usize] as u64
}

/// Makes a call through the kernel's 32-bit gate.
///
/// # Safety
/// As for [`raw`].
pub unsafe fn raw_32_bit(number: u32, args: &[u32; 5]) -> i32 {
    let result;
    // SAFETY: this is the gate's calling convention; RBX, which the compiler reserves, is put back.
    unsafe {
        asm!(
            "xchg {first:r}, rbx", "int 0x80", "xchg {first:r}, rbx",
            first = inout(reg) u64::from(args[0]) => _,
            inout("eax") number => result,
            in("ecx") args[1], in("edx") args[2], in("esi") args[3], in("edi") args[4],
            out("r8") _, out("r9") _, out("r10") _, out("r11") _,
            options(nostack),
        );
    }
    result
}

/// Where host signal handlers return to.
#[unsafe(naked)]
pub extern "C" fn return_from_handler() {
    naked_asm!("mov rax, {}", "syscall", const libc::SYS_rt_sigreturn)
}

/// Makes a `clone` or `clone3` call whose child runs `entry(data)` on the stack that the call gives it.
///
/// # Safety
/// Nothing else may use that stack while the child does, and it must be safe for the child to call `entry`.
pub unsafe fn clone<Data>(
    number: i64,
    args: &[u64; 6],
    entry: unsafe extern "C" fn(*mut Data) -> !,
    data: *mut Data,
) -> i64 {
    let result;
    // SAFETY: the child never comes back to the caller's frames.
    unsafe {
        asm!(
            "syscall",
            "test rax, rax", "jnz 2f",
            // A null return address ends backtraces.
            "mov rdi, r12", "push 0", "jmp r13",
            "2:",
            inlateout("rax") number => result,
            in("rdi") args[0], in("rsi") args[1], in("rdx") args[2], in("r10") args[3], in("r8") args[4],
            in("r12") data, in("r13") entry,
            out("rcx") _, out("r11") _,
        );
    }
    result
}

/// Sets `has_left` and ends the thread, which from then on touches no memory. It must have blocked every signal.
pub fn announce_and_exit(has_left: &AtomicBool, status: i32) -> ! {
    // SAFETY: the store is atomic, and nothing runs afterwards.
    unsafe {
        asm!(
            "mov byte ptr [rsi], 1",
            "2:", "mov eax, {exit}", "syscall", "jmp 2b",
            exit = const libc::SYS_exit, in("rsi") has_left.as_ptr(), in("edi") status,
            options(noreturn),
        );
    }
}

/// Sets the thread's alternate signal stack and its mask, and says whether the kernel agreed. It does so by returning from
/// a signal that never came, because seccomp filters allow that and may refuse `sigaltstack`.
///
/// # Safety
/// Signal handlers must be free to write to `stack`.
pub unsafe fn set_signal_stack_and_mask(stack: Range<u64>, mask: u64) -> bool {
    /// Word positions in the kernel's `struct ucontext`.
    const STACK: usize = 2;
    const REGISTERS: usize = 5;
    const MASK: usize = 37;
    const WORDS: usize = 38;
    const USER_SEGMENTS: u64 = 0x002b_0000_0000_0033;
    const fn position(register: i32) -> usize {
        REGISTERS + register as usize
    }
    let mut context = [0; WORDS];
    context[STACK..REGISTERS].copy_from_slice(&[stack.start, 0, stack.end - stack.start]);
    context[position(libc::REG_CSGSFS)] = USER_SEGMENTS;
    context[MASK] = mask;
    let result: i64;
    // SAFETY: the call comes back to the label with the same stack, whether it works or not. It zeroes every other
    // register, and those are declared or put back.
    unsafe {
        asm!(
            "push rbx", "push rbp", "sub rsp, {bytes}",
            "mov rdi, rsp", "rep movsq",
            "mov [rsp + {rsp}], rsp", "lea rax, [rip + 2f]", "mov [rsp + {rip}], rax",
            "mov eax, {sigreturn}", "syscall",
            "2:", "add rsp, {bytes}", "pop rbp", "pop rbx",
            bytes = const 8 * WORDS, sigreturn = const libc::SYS_rt_sigreturn,
            rsp = const 8 * position(libc::REG_RSP), rip = const 8 * position(libc::REG_RIP),
            in("rsi") context.as_ptr(), in("rcx") WORDS, lateout("rax") result,
            out("r12") _, out("r13") _, out("r14") _, out("r15") _, clobber_abi("C"),
        );
    }
    result == 0
}

/// Runs an instruction that raises `signal`, if there is one.
pub fn raise_by_instruction(signal: i32) {
    // SAFETY: each of these faults or traps, and changes nothing that is not declared.
    unsafe {
        match signal {
            libc::SIGSEGV => asm!("hlt"),
            libc::SIGILL => asm!("ud2"),
            libc::SIGTRAP => asm!("int3"),
            libc::SIGFPE => asm!("div {:e}", in(reg) 0, out("eax") _, out("edx") _),
            _ => {}
        }
    }
}

extern "C" fn call_once(body: &mut &mut dyn FnMut()) {
    body();
}

/// Moves to the stack that ends at `top` and runs `body`, having stored the old stack pointer in `left_at`.
///
/// # Safety
/// `top` must be the 16-byte aligned end of a stack that is never freed. `body` must not return.
pub unsafe fn switch_stack(top: u64, left_at: *mut u64, mut body: &mut dyn FnMut()) -> ! {
    // SAFETY: nothing comes back, and the frames that `body` borrows from stay where they are.
    unsafe {
        asm!(
            "mov [{left_at}], rsp", "mov rsp, {top}",
            // A null return address ends backtraces.
            "push 0", "jmp {call_once}",
            left_at = in(reg) left_at, top = in(reg) top, call_once = sym call_once,
            in("rdi") &raw mut body,
            options(noreturn),
        );
    }
}
