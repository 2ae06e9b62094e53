//! What the process's signal handlers do about generated code.
//!
//! Translated code never polls. A fault is at an exact point already. After any other signal, the thread runs on to
//! the next exact point in a detour, which is a copy that ends in a breakpoint; a call or return on the way is stepped over
//! with the trap flag. Code that must not run again has a breakpoint written over each of its points. In all three cases
//! the handler saves guest state and sends the thread out to the dispatcher.
//!
//! A thread in generated code holds no lock, so these handlers may take one.

use libc::{REG_EFL, REG_ERR, REG_RAX, REG_RCX, REG_RDX, REG_RIP, REG_RSP, REG_TRAPNO, siginfo_t, ucontext_t};
use plait_frontend::ir::{Reg, flag};

use super::cache::JitEntry;
use super::emit::{diverted, vector_bytes};
use super::features;
use super::placement::{CLOCK, guest_vector};
use super::probes;
use super::registers::{Gpr, Xmm};
use super::routines::Reason;
use super::state_map::Snapshot;
use super::thread::{ActiveCode, CacheAccess};
use crate::cpu::Cpu;
use crate::memory::access::{Fault, ProbeResult};

/// The registers of the interrupted code.
struct Interrupted<'a>(&'a mut ucontext_t);

impl Interrupted<'_> {
    fn get(&self, index: libc::c_int) -> u64 {
        self.0.uc_mcontext.gregs[index as usize] as u64
    }

    fn set(&mut self, index: libc::c_int, value: u64) {
        self.0.uc_mcontext.gregs[index as usize] = value as i64;
    }

    fn general(&self, Gpr(number): Gpr) -> u64 {
        use libc::{REG_RBP, REG_RBX, REG_RDI, REG_RSI};
        let legacy = [REG_RAX, REG_RCX, REG_RDX, REG_RBX, REG_RSP, REG_RBP, REG_RSI, REG_RDI];
        self.get(legacy.get(usize::from(number)).copied().unwrap_or(libc::REG_R8 + i32::from(number) - 8))
    }

    fn vector(&self, reg: Xmm) -> [u8; 32] {
        const XMM: usize = 160;
        const XSAVE_MAGIC: (usize, [u8; 4]) = (464, *b"SXPF");
        const COMPONENTS_IN_USE: usize = 512;
        const YMM_UPPER: usize = 576;
        // SAFETY: the kernel's frame has an FXSAVE image, and the rest of an XSAVE image if it has the magic number.
        let sixteen_at =
            |offset: usize| unsafe { self.0.uc_mcontext.fpregs.byte_add(offset).cast::<[u8; 16]>().read() };
        let number = usize::from(reg.0);
        let mut vector = [0; 32];
        vector[..16].copy_from_slice(&sixteen_at(XMM + 16 * number));
        if sixteen_at(XSAVE_MAGIC.0)[..4] == XSAVE_MAGIC.1 && sixteen_at(COMPONENTS_IN_USE)[0] & 4 != 0 {
            vector[16..].copy_from_slice(&sixteen_at(YMM_UPPER + 16 * number));
        }
        vector
    }

    fn save(&self, snapshot: &Snapshot, cpu: &mut Cpu) {
        for (reg, host) in snapshot.state.integers.pinned() {
            cpu.regs[reg] = self.general(host);
        }
        let held = usize::from(vector_bytes(features())).min(32);
        for (reg, host) in snapshot.state.vectors.pinned() {
            cpu.regs.vector_mut(reg)[..held].copy_from_slice(&self.vector(host)[..held]);
        }
        if let Some(flags) = snapshot.state.flags {
            cpu.regs[flags] = self.get(REG_EFL) & flag::STATUS;
        }
        if let Some(pointer) = snapshot.state.x87_pointer {
            cpu.regs[Reg::X87_POINTER] = pointer.get();
        }
        if snapshot.state.holds_clock {
            cpu.clock.running = self.general(CLOCK);
        }
        cpu.counters.block = snapshot.block;
        cpu.counters.path = snapshot.state.path;
        cpu.settle(snapshot.rip, snapshot.pending);
        if snapshot.is_blamed {
            cpu.failures.blame_address(snapshot.rip);
        }
    }

    fn resume_at(&mut self, to: u64) {
        self.set(REG_RIP, to);
        self.set(REG_EFL, self.get(REG_EFL) & !(flag::TRAP | flag::DIRECTION));
    }

    /// For code that leaves them in the host's registers, wherever it has put the lower halves.
    fn save_upper_halves(&self, cpu: &mut Cpu) {
        for host in Xmm::all() {
            cpu.regs.vector_mut(guest_vector(host))[16..].copy_from_slice(&self.vector(host)[16..]);
        }
    }

    /// Makes the thread trap after one instruction.
    fn step(&mut self, cpu: &mut Cpu) {
        cpu.jit.stepping = true;
        self.set(REG_EFL, self.get(REG_EFL) | flag::TRAP);
    }

    /// Brings the thread back to the original code, if `at` is in a detour.
    fn end_detour(&mut self, at: u64) -> bool {
        let mut original = None;
        ActiveCode::at(at, |active, _| {
            if let ActiveCode::Cache(_, access) = active {
                access.with_cache(&mut |cache| original = cache.detours.end(at));
            }
        });
        original.inspect(|&original| self.set(REG_RIP, original)).is_some()
    }

    /// Sends the thread to the dispatcher, if `at` is an exact point.
    fn leave(&mut self, at: u64, reason: Reason, entry: &JitEntry, access: &dyn CacheAccess, cpu: &mut Cpu) -> bool {
        let mut left = false;
        access.with_cache(&mut |cache| {
            let states = cache.states_at(at);
            let Some(snapshot) = states.at(at) else { return };
            self.save(&snapshot, cpu);
            if cache.has_only_sse_at(at) {
                self.save_upper_halves(cpu);
            }
            cpu.regs.rip = snapshot.rip;
            cpu.jit.deoptimising = snapshot.deoptimisation.map(|site| (at, site));
            cpu.jit.stepping = false;
            left = true;
            self.set(REG_RCX, reason.0);
            self.resume_at(entry.routines.leave_saved);
        });
        left
    }
}

/// Deals with a fault or trap that generated code or [`access`](crate::memory::access) caused, and says whether it was
/// one. If so, the handler has only to return.
pub fn claim_fault(signal: libc::c_int, info: &siginfo_t, context: &mut ucontext_t) -> bool {
    let sent_by_a_process = info.si_code <= 0;
    if sent_by_a_process {
        return false;
    }
    let mut thread = Interrupted(context);
    let at = thread.get(REG_RIP);
    if signal == libc::SIGTRAP {
        if info.si_code != libc::TRAP_TRACE && thread.end_detour(at - 1) {
            interrupt(thread.0);
            return true;
        }
        return if info.si_code == libc::TRAP_TRACE { claim_step(thread) } else { claim_breakpoint(thread) };
    }
    // SAFETY: the kernel fills in `si_addr` for every signal that it raises for a fault.
    let address = unsafe { info.si_addr() } as u64;
    let fault = Fault { signal, code: info.si_code, address, trap: thread.get(REG_TRAPNO), error: thread.get(REG_ERR) };
    if let Some(return_address) = probes::return_address(at) {
        let ProbeResult { value, failure } = ProbeResult::failed(fault);
        thread.set(REG_RAX, value);
        thread.set(REG_RDX, failure);
        thread.resume_at(return_address);
        return true;
    }
    if thread.end_detour(at) {
        // The instruction faults again in its own place, which the side table knows.
        return ActiveCode::at(at, |_, cpu| thread.step(cpu)).is_some();
    }
    let claimed = ActiveCode::at(at, |active, cpu| match active {
        ActiveCode::Thunk(thunk) => {
            if let Some(snapshot) = thunk.state_map.at(at) {
                thread.save(&snapshot, cpu);
                cpu.regs.rip = snapshot.rip;
            }
            cpu.jit.fault.get_or_insert(fault);
            thread.resume_at(thunk.epilogue);
            true
        }
        ActiveCode::Cache(entry, access) => {
            let pushed = thread.get(REG_RSP) - 8;
            if address == pushed
                && let Some(stack) = &cpu.jit.return_stack
                && stack.overflows_at(address)
            {
                thread.set(REG_RSP, stack.emptied(entry.routines.underflow));
                return true;
            }
            if thread.leave(at, Reason::FAULT, entry, access, cpu) {
                // An emulated operation has left the fault that this one stands for.
                cpu.jit.fault.get_or_insert(fault);
                return true;
            }
            // SAFETY: it is in the cache or in an image, and the routines at their start do not fault.
            unsafe { diverted(at) }.inspect(|&fallback| thread.set(REG_RIP, fallback)).is_some()
        }
    });
    claimed == Some(true)
}

/// Whether the signal interrupted generated code.
pub(crate) fn is_in_generated_code(context: &ucontext_t) -> bool {
    ActiveCode::at(context.uc_mcontext.gregs[REG_RIP as usize] as u64, |_, _| ()).is_some()
}

/// The processor's exception vector and error code.
pub fn fault_cause(context: &ucontext_t) -> (u64, u64) {
    let registers = &context.uc_mcontext.gregs;
    (registers[REG_TRAPNO as usize] as u64, registers[REG_ERR as usize] as u64)
}

fn claim_step(mut thread: Interrupted) -> bool {
    thread.set(REG_EFL, thread.get(REG_EFL) & !flag::TRAP);
    let was_ours = ActiveCode::stop_stepping();
    if was_ours {
        interrupt(thread.0);
    }
    was_ours
}

fn claim_breakpoint(mut thread: Interrupted) -> bool {
    let breakpoint = thread.get(REG_RIP) - 1;
    let was_emulating = ActiveCode::at(
        breakpoint,
        |active, _| matches!(active, ActiveCode::Cache(entry, _) if entry.routines.emulation.interrupted == breakpoint),
    );
    if was_emulating == Some(true) {
        // The thread may have been stepping, and so come here and not to `claim_step`.
        thread.set(REG_EFL, thread.get(REG_EFL) & !flag::TRAP);
        ActiveCode::stop_stepping();
        interrupt(thread.0);
        return true;
    }
    let claimed = ActiveCode::at(breakpoint, |active, cpu| match active {
        ActiveCode::Cache(entry, access) => thread.leave(breakpoint, Reason::NEXT, entry, access, cpu),
        ActiveCode::Thunk(_) => false,
    });
    claimed == Some(true)
}

/// Makes translated code return to the dispatcher soon. The caller has set [`Cpu::attention`].
pub fn interrupt(context: &mut ucontext_t) {
    let mut thread = Interrupted(context);
    let at = thread.get(REG_RIP);
    ActiveCode::at(at, |active, cpu| {
        if let ActiveCode::Cache(entry, access) = active
            && !(entry.routines.indirect_miss..entry.routines.end).contains(&at)
            && !thread.leave(at, Reason::NEXT, entry, access, cpu)
        {
            let mut detour = None;
            access.with_cache(&mut |cache| {
                detour = if cache.detours.contains(at) { Some(at) } else { cache.detour_from(at) };
            });
            match detour {
                Some(detour) => thread.set(REG_RIP, detour),
                None => thread.step(cpu),
            }
        }
    });
}
