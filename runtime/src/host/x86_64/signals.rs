//! What the process's signal handlers do about generated code.
//!
//! Translated code never polls. A fault is at an exact point already. After any other signal, the thread runs on to
//! the next exact point in a detour, which is a copy that ends in a breakpoint; a call or return on the way is stepped over
//! with the trap flag. Code that must not run again has a breakpoint written over each of its points. In all three cases
//! the handler saves guest state and sends the thread out to the dispatcher.
//!
//! A thread in generated code holds no lock, so these handlers may take one.

use std::sync::atomic::Ordering::SeqCst;

use libc::{REG_EFL, REG_ERR, REG_RAX, REG_RCX, REG_RDX, REG_RIP, REG_RSP, REG_TRAPNO, siginfo_t, ucontext_t};
use plait_frontend::ir::{Reg, flag};
use plait_frontend::state::Registers;

use super::cache::JitEntry;
use super::emit::diverted;
use super::features;
use super::placement::{CLOCK, guest_vector};
use super::probes;
use super::registers::{Gpr, VectorWidth, Xmm};
use super::routines::Reason;
use super::state_map::Snapshot;
use super::thread::{ActiveCode, CacheAccess};
use super::vector_slots::fixed_registers;
use super::xsave_layout::avx512_places;
use crate::cpu::Cpu;
use crate::memory::access::{Fault, ProbeResult};

// The numbers of the components of an `xsave` image.
const SSE: u8 = 1;
const AVX: u8 = 2;
const MASKS: u8 = 5;
const UPPER_HALVES: u8 = 6;
const HIGH_VECTORS: u8 = 7;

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

    /// Bytes of the frame's `xsave` image. They are zero if their component is in its initial state, or is not there.
    fn saved<const BYTES: usize>(&self, component: u8, offset: usize) -> [u8; BYTES] {
        const XSAVE_MAGIC: (usize, [u8; 4]) = (464, *b"SXPF");
        const COMPONENTS_IN_USE: usize = 512;
        let image = self.0.uc_mcontext.fpregs.cast::<u8>();
        // SAFETY: the frame has an FXSAVE image. With the magic number it has a header, and each component that this lists.
        unsafe {
            let is_extended = image.add(XSAVE_MAGIC.0).cast::<[u8; 4]>().read() == XSAVE_MAGIC.1;
            let is_present =
                component == SSE || is_extended && image.add(COMPONENTS_IN_USE).read() >> component & 1 == 1;
            if is_present { image.add(offset).cast::<[u8; BYTES]>().read() } else { [0; BYTES] }
        }
    }

    /// Gives `reg` these bytes of a host register, as far as the code has used that `width`.
    fn save_vector(&self, regs: &mut Registers, reg: Reg, host: Xmm, from: usize, width: VectorWidth) {
        const XMM: usize = 160;
        const YMM_UPPER: usize = 576;
        let number = usize::from(host.0);
        let vector = [self.saved::<16>(SSE, XMM + 16 * number), self.saved(AVX, YMM_UPPER + 16 * number)];
        let held = from..usize::from(width.bytes()).min(32);
        regs.vector_mut(reg)[held.clone()].copy_from_slice(&vector.as_flattened()[held]);
        if let (VectorWidth::Zmm, Some(upper)) = (width, reg.upper_half())
            && let Some([_, upper_halves, _]) = avx512_places()
        {
            *regs.vector_mut(upper) = self.saved(UPPER_HALVES, upper_halves.start + 32 * number);
        }
    }

    fn save_fixed(&self, regs: &mut Registers, reg: Reg) {
        let Some([masks, _, high_vectors]) = avx512_places() else { return };
        if reg.is_mask() {
            regs[reg] = u64::from_le_bytes(self.saved(MASKS, masks.start + 8 * reg.number()));
        } else {
            regs.set_wide_vector(reg, &self.saved(HIGH_VECTORS, high_vectors.start + 64 * (reg.number() - Xmm::COUNT)));
        }
    }

    fn save(&self, snapshot: &Snapshot, width: VectorWidth, cpu: &mut Cpu) {
        for (reg, host) in snapshot.state.integers.pinned() {
            cpu.regs[reg] = self.general(host);
        }
        for (reg, host) in snapshot.state.vectors.pinned() {
            self.save_vector(&mut cpu.regs, reg, host, 0, width);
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

    /// Makes the thread trap after one instruction.
    fn step(&mut self, cpu: &mut Cpu) {
        cpu.jit.stepping = true;
        self.set(REG_EFL, self.get(REG_EFL) | flag::TRAP);
    }

    fn detour_or_step(&mut self, detour: Option<u64>, cpu: &mut Cpu) {
        match detour {
            Some(detour) => self.set(REG_RIP, detour),
            None => self.step(cpu),
        }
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
            let width = VectorWidth::widest(entry.routines.host);
            if width == VectorWidth::Zmm {
                fixed_registers().for_each(|reg| self.save_fixed(&mut cpu.regs, reg));
            }
            self.save(&snapshot, width, cpu);
            if cache.has_only_sse_at(at) {
                // Such code leaves all but 16 bytes of each in the host's register, wherever it has put those.
                Xmm::all().for_each(|host| self.save_vector(&mut cpu.regs, guest_vector(host), host, 16, width));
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
            go_on_or_interrupt(thread);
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
                thread.save(&snapshot, VectorWidth::widest(features()), cpu);
                thunk.progress.into_iter().for_each(|mask| thread.save_fixed(&mut cpu.regs, mask));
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
        go_on_or_interrupt(thread);
    }
    was_ours
}

/// After a step or a detour, only a thread that is still within its [`Confinement`](crate::cpu::Confinement) runs on.
fn go_on_or_interrupt(mut thread: Interrupted) {
    let at = thread.get(REG_RIP);
    let go_on = |active: ActiveCode, cpu: &mut Cpu| {
        let (ActiveCode::Cache(entry, access), Some(confinement)) = (active, &mut cpu.jit.confinement) else {
            return false;
        };
        if cpu.attention.load(SeqCst) || !confinement.allows(at) {
            cpu.jit.confinement = None;
            // That routine calls Rust, and stops afterwards only for this.
            cpu.attention.fetch_or(at == entry.routines.emulation.start, SeqCst);
            return false;
        }
        let mut detour = None;
        if confinement.steps.is_none() {
            access.with_cache(&mut |cache| detour = cache.detour_without_loops(at..confinement.host_code.end));
        }
        thread.detour_or_step(detour, cpu);
        true
    };
    if ActiveCode::at(at, go_on) != Some(true) {
        interrupt(thread.0);
    }
}

fn claim_breakpoint(mut thread: Interrupted) -> bool {
    let breakpoint = thread.get(REG_RIP) - 1;
    let onward = ActiveCode::at(breakpoint, |active, _| match active {
        ActiveCode::Cache(entry, _) if breakpoint == entry.routines.emulation.interrupted => Some(breakpoint + 1),
        ActiveCode::Cache(entry, _) if breakpoint == entry.routines.confine => Some(entry.address()),
        _ => None,
    });
    if let Some(Some(onward)) = onward {
        // The thread may have been stepping, and so come here and not to `claim_step`.
        thread.set(REG_EFL, thread.get(REG_EFL) & !flag::TRAP);
        ActiveCode::stop_stepping();
        thread.set(REG_RIP, onward);
        go_on_or_interrupt(thread);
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
            thread.detour_or_step(detour, cpu);
        }
    });
}
