//! Runs single translations that no guest program lies behind, such as bundles written by hand.

use std::io;

use plait_frontend::ir::{Address, Op, Opcode, Site};
use plait_translator::Translation;

use super::backend::Backend;
use super::{Leave, Options};
use crate::cpu::Cpu;
use crate::x86_64::{CodeCache, Kernel, PointSource, signals};

pub struct Standalone(Backend);

impl Standalone {
    /// It takes over the process's handlers for faults.
    pub fn new(options: &Options) -> io::Result<Standalone> {
        for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP] {
            // SAFETY: all zeros is a valid `sigaction`, and the handler has the signature that SA_SIGINFO asks for.
            unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                action.sa_sigaction = claim_or_die as *const () as usize;
                action.sa_flags = libc::SA_SIGINFO;
                libc::sigaction(signal, &action, std::ptr::null_mut());
            }
        }
        Backend::new(options).map(Standalone)
    }

    /// Puts `contents` at `address`, in writable memory that lasts as long as the process.
    pub fn map(address: u64, contents: &[u8]) -> io::Result<()> {
        if contents.is_empty() {
            return Ok(());
        }
        let protection = libc::PROT_READ | libc::PROT_WRITE;
        let flags = libc::MAP_PRIVATE | libc::MAP_ANONYMOUS | libc::MAP_FIXED_NOREPLACE;
        // SAFETY: it replaces no mapping, and the copy goes to the new one.
        unsafe {
            let start = libc::mmap(address as *mut libc::c_void, contents.len(), protection, flags, -1, 0);
            if start == libc::MAP_FAILED {
                return Err(io::Error::last_os_error());
            }
            start.cast::<u8>().copy_from_nonoverlapping(contents.as_ptr(), contents.len());
        }
        Ok(())
    }

    /// Whether the host has no instruction for `op`, at its size. The lifter never makes such operations, but an author may.
    pub fn host_lacks(&self, op: &Op) -> bool {
        let address = Address { displacement: 0, ..op.address };
        let is_hosted = op.exit.is_none() && op.opcode != Opcode::Allocate;
        let site = Site::new(0, 0);
        is_hosted
            && Kernel::new(&op.at(address), &site).run(&mut Cpu::new()).is_err_and(|fault| fault.signal == libc::SIGILL)
    }

    /// Enters at the entry for `rip`, and runs until control leaves the region.
    pub fn run(&mut self, translation: &Translation, cpu: &mut Cpu) -> io::Result<Leave> {
        if self.0.is_full() {
            self.0.clear();
        }
        let mut entry = None;
        let kept = self.0.install(translation, None, true, false, None, |address, handle| {
            entry = entry.or((address == cpu.regs.rip).then_some(handle));
        });
        let entry = entry.ok_or_else(|| io::Error::other(format!("the region has no entry at {:#x}", cpu.regs.rip)))?;
        self.0.way_in(&kept, entry).run(cpu, self)
    }
}

impl PointSource for Standalone {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache)) {
        self.0.cache().into_iter().for_each(use_it);
    }
}

extern "C" fn claim_or_die(signal: libc::c_int, info: &libc::siginfo_t, context: &mut libc::ucontext_t) {
    if !signals::claim_fault(signal, info, context) {
        // SAFETY: both calls are allowed in a handler.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
