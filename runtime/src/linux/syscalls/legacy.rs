//! The old ways into the kernel that 64-bit programs can still take: the vsyscall page and `int 0x80`.

use plait_frontend::ir::Reg;

use super::Syscall;
use crate::host::syscall::raw_32_bit;
use crate::linux::guest_memory::read_words;
use crate::linux::{Errno, Thread, kernel};

const VSYSCALLS: [(u64, i64); 3] = [
    (0xffff_ffff_ff60_0000, libc::SYS_gettimeofday),
    (0xffff_ffff_ff60_0400, libc::SYS_time),
    (0xffff_ffff_ff60_0800, libc::SYS_getcpu),
];

/// 32-bit calls that mean the same as a 64-bit one.
const SAME_IN_64_BITS: [(u32, i64); 11] = [
    (1, libc::SYS_exit),
    (2, libc::SYS_fork),
    (3, libc::SYS_read),
    (4, libc::SYS_write),
    (5, libc::SYS_open),
    (6, libc::SYS_close),
    (29, libc::SYS_pause),
    (45, libc::SYS_brk),
    (91, libc::SYS_munmap),
    (125, libc::SYS_mprotect),
    (252, libc::SYS_exit_group),
];

/// The other 32-bit calls that concern plait: execution, threads, mappings and signals.
const REFUSED: [u32; 25] = [
    11, 48, 67, 69, 72, 90, 119, 120, 126, 163, 173, 174, 175, 179, 186, 190, 192, 219, 243, 358, 380, 384, 386, 397,
    435,
];

impl Thread {
    /// Carries out a call to the vsyscall page, if that is where RIP is.
    pub(in crate::linux) fn call_vsyscall_page(&mut self) -> bool {
        let regs = &self.cpu.regs;
        let Some(&(_, number)) = VSYSCALLS.iter().find(|(entry, _)| *entry == regs.rip) else { return false };
        let Ok([caller]) = read_words(regs[Reg::RSP]) else { return false };
        match self.forward(&Syscall { number, args: kernel::padded([regs[Reg::RDI], regs[Reg::RSI]]) }) {
            Err(Errno::RESTART) => {}
            Err(_) => return false,
            Ok(result) => {
                let regs = &mut self.cpu.regs;
                (regs[Reg::RAX], regs.rip) = (result, caller);
                regs[Reg::RSP] += 8;
            }
        }
        true
    }

    pub(in crate::linux) fn syscall_32_bit(&mut self, length: u8) {
        let regs = &mut self.cpu.regs;
        let number = regs[Reg::RAX] as u32;
        let args = [Reg::RBX, Reg::RCX, Reg::RDX, Reg::RSI, Reg::RDI].map(|reg| regs[reg] as u32);
        regs.rip += u64::from(length);
        let outcome = match SAME_IN_64_BITS.iter().find(|(old, _)| *old == number) {
            Some(&(_, number)) => self.dispatch(&Syscall { number, args: kernel::padded(args.map(u64::from)) }),
            None if REFUSED.contains(&number) => Err(Errno::NO_SUCH_CALL),
            // SAFETY: as in `Thread::guarded`.
            None => kernel::decode(unsafe { raw_32_bit(number, &args) }.into()),
        };
        match outcome {
            Err(Errno::RESTART) => {
                self.cpu.regs.rip -= u64::from(length);
                self.process.dispatcher().take_back_instruction(&self.cpu);
            }
            _ => self.cpu.regs[Reg::RAX] = kernel::encode(outcome),
        }
    }
}
