//! The thread settings that would change plait if the kernel applied them.

use plait_frontend::ir::Reg;

use super::Syscall;
use super::filters::PR_SET_MDWE;
use crate::linux::{END_OF_USER_SPACE, Errno, SyscallResult, Thread, guest_memory, kernel, own_memory};

const ARCH_SET_GS: u32 = 0x1001;
const ARCH_SET_FS: u32 = 0x1002;
const ARCH_GET_FS: u32 = 0x1003;
const ARCH_GET_GS: u32 = 0x1004;
const ARCH_GET_CPUID: u32 = 0x1011;
const ARCH_SET_CPUID: u32 = 0x1012;
const PR_SET_SYSCALL_USER_DISPATCH: i32 = 59;

impl Thread {
    pub(super) fn arch_prctl(&mut self, call: &Syscall) -> SyscallResult {
        let [request, value, ..] = call.args;
        let regs = &mut self.cpu.regs;
        match request as u32 {
            ARCH_SET_FS | ARCH_SET_GS if value >= END_OF_USER_SPACE => return Err(Errno(libc::EPERM)),
            ARCH_SET_FS => regs[Reg::FS_BASE] = value,
            ARCH_SET_GS => regs[Reg::GS_BASE] = value,
            ARCH_GET_FS => call.output(1).write_words(self.process, &[regs[Reg::FS_BASE]])?,
            ARCH_GET_GS => call.output(1).write_words(self.process, &[regs[Reg::GS_BASE]])?,
            ARCH_GET_CPUID => return Ok(1),
            ARCH_SET_CPUID => return Err(Errno(libc::ENODEV)),
            _ => return Err(Errno::INVALID),
        }
        Ok(0)
    }

    pub(super) fn prctl(&self, call: &Syscall) -> SyscallResult {
        match call.args[0] as i32 {
            PR_SET_SYSCALL_USER_DISPATCH => Err(Errno::INVALID),
            // plait reads the clock too.
            libc::PR_SET_TSC if call.args[1] as i32 == libc::PR_TSC_SIGSEGV => Err(Errno::INVALID),
            libc::PR_SET_SECCOMP => self.seccomp(call),
            PR_SET_MDWE => self.deny_write_execute(call),
            libc::PR_SET_MM => self.describe_memory(call),
            _ => self.forward(call),
        }
    }

    /// The kernel's record of the break is of plait's heap, and must stay so.
    fn describe_memory(&self, call: &Syscall) -> SyscallResult {
        const BREAK_WORDS: std::ops::Range<usize> = 4..6;
        match call.args[1] as i32 {
            libc::PR_SET_MM_START_BRK | libc::PR_SET_MM_BRK => Err(Errno(libc::EPERM)),
            libc::PR_SET_MM_MAP => {
                let mut map: [u64; 13] = guest_memory::read_words(call.args[2])?;
                map[BREAK_WORDS].fill(own_memory::program_break());
                self.forward(&call.with(2, kernel::input(&map)))
            }
            _ => self.forward(call),
        }
    }
}
