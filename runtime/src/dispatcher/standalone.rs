//! Runs single translations that no guest program lies behind, such as bundles written by hand.

use std::io;
use std::sync::Arc;

use plait_frontend::ir::{Address, Op, Opcode, Site};
use plait_translator::Translation;

use super::Options;
use super::engines::{CodeGenerator, CodeStore, StoreAccess, new_engine};
use super::hooks::Configuration;
use crate::cpu::{Cpu, ExitReason};
use crate::host::{self, CacheAccess, CodeCache, RegionOptions, Thunk};
use crate::interpreter::Fallback;
use crate::tier::Tier;

pub struct Standalone {
    generator: CodeGenerator,
    store: CodeStore,
}

impl Standalone {
    /// It takes over the process's handlers for faults.
    pub fn new(options: &Options) -> io::Result<Standalone> {
        for signal in [libc::SIGSEGV, libc::SIGBUS, libc::SIGFPE, libc::SIGILL, libc::SIGTRAP] {
            // SAFETY: all zeros is a valid `sigaction`, and the handler has the signature that SA_SIGINFO asks for.
            let result = unsafe {
                let mut action: libc::sigaction = std::mem::zeroed();
                action.sa_sigaction = claim_or_die as *const () as usize;
                action.sa_flags = libc::SA_SIGINFO;
                libc::sigaction(signal, &action, std::ptr::null_mut())
            };
            if result != 0 {
                return Err(io::Error::last_os_error());
            }
        }
        let (generator, store) = new_engine(&Configuration::new(options.clone(), &[]), 0)?;
        Ok(Standalone { generator, store })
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
        let is_hosted =
            op.exit.is_none() && !matches!(op.opcode, Opcode::Allocate | Opcode::TestNat | Opcode::Packed(_));
        let site = Site::new(0, 0);
        is_hosted
            && Thunk::new(&op.at(address), &site).run(&mut Cpu::new()).is_err_and(|fault| fault.signal == libc::SIGILL)
    }

    /// Enters at the entry for `rip`, and runs until control leaves the region.
    pub fn run(&mut self, translation: &Translation, cpu: &mut Cpu) -> io::Result<ExitReason> {
        let options = RegionOptions { keeps_temporaries: true, ..RegionOptions::unchained(Tier::Hot) };
        let code = loop {
            let code = self.generator.generate(translation, options, || None, || None);
            if let Some(code) = code
                && !self.store.is_full()
            {
                break code;
            }
            self.store.clear(&self.generator);
        };
        let entry = self.store.install_alone(code, cpu.regs.rip);
        let entry = entry.ok_or_else(|| io::Error::other(format!("the region has no entry at {:#x}", cpu.regs.rip)))?;
        let before = cpu.regs.clone();
        let reason = entry.run(cpu, self, &mut |run, cpu| run.execute(cpu, &mut ()));
        for reg in host::borrowed_registers(&translation.code) {
            match reg.is_vector() {
                true => cpu.regs.set_wide_vector(reg, &before.wide_vector(reg)),
                false => cpu.regs[reg] = before[reg],
            }
        }
        cpu.complete_stores(|_| false);
        reason
    }
}

impl CacheAccess for Standalone {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache)) {
        if let Some(cache) = self.store.code_cache() {
            use_it(cache);
        }
    }
}

impl StoreAccess for Standalone {
    fn fallback_at(&self, address: u64) -> Arc<Fallback> {
        self.store.fallback_at(address)
    }
}

extern "C" fn claim_or_die(signal: libc::c_int, info: &libc::siginfo_t, context: &mut libc::ucontext_t) {
    if !host::claim_fault(signal, info, context) {
        // SAFETY: both calls are allowed in a handler.
        unsafe {
            libc::signal(signal, libc::SIG_DFL);
            libc::raise(signal);
        }
    }
}
