//! Builds and reads the kernel's signal frame on the guest's stack.

use plait_frontend::ir::{Reg, flag};

use super::actions::SA_RESTORER;
use super::alternate_stack::MIN_STACK_BYTES;
use super::{Action, SignalInfo, float_frame};
use crate::assists::Model;
use crate::linux::guest_memory::GuestPointer;
use crate::linux::{Errno, SyscallResult, Thread, guest_memory};

/// Word positions in `struct ucontext`.
const STACK: usize = 2;
const GENERAL: usize = 5;
const RIP: usize = 21;
const RFLAGS: usize = 22;
const FLOAT_POINTER: usize = 28;
const MASK: usize = 37;
const CONTEXT_WORDS: usize = 38;
/// A return address, the context and the `siginfo_t`.
const FRAME_BYTES: u64 = 8 + 8 * CONTEXT_WORDS as u64 + 128;

/// The numbers of the general registers, in the order that the context keeps them.
const GENERAL_ORDER: [usize; 16] = [8, 9, 10, 11, 12, 13, 14, 15, 7, 6, 5, 3, 2, 0, 1, 4];
/// CS, GS, FS and SS.
const SEGMENTS: u64 = 0x002b_0000_0000_0033;
/// `UC_SIGCONTEXT_SS` and `UC_STRICT_RESTORE_SS`.
const CONTEXT_FLAGS: u64 = 6;
const UC_FP_XSTATE: u64 = 1;
const RESUME_FLAG: u64 = 1 << 16;
const RED_ZONE: u64 = 128;

/// `AT_MINSIGSTKSZ`: room for a frame however the stack is aligned, and never less than `sigaltstack` accepts.
pub fn least_stack_bytes(model: &Model) -> u64 {
    const PADDING: u64 = 63 + 15 + 8;
    (FRAME_BYTES + float_frame::bytes(model) as u64 + PADDING).next_multiple_of(16).max(MIN_STACK_BYTES)
}

impl Thread {
    /// Saves the registers on the guest's stack and points them at the handler.
    pub(super) fn push_frame(&mut self, signal: &SignalInfo, action: Action, old_mask: u64) -> Result<(), Errno> {
        let model = &self.process.launch.engine.model;
        let regs = &self.cpu.regs;
        let alternate = &self.signals.alternate_stack;
        let below_red_zone = regs[Reg::RSP].wrapping_sub(RED_ZONE);
        let switched = if action.has(libc::SA_ONSTACK) { alternate.entry(below_red_zone) } else { None };
        let float = switched.unwrap_or(below_red_zone).wrapping_sub(float_frame::bytes(model) as u64) & !63;
        let frame = (float.wrapping_sub(FRAME_BYTES) & !15).wrapping_sub(8);
        let overflows = (switched.is_some() || alternate.is_in_use(regs[Reg::RSP])) && !alternate.contains(frame);
        if overflows || !action.has(SA_RESTORER) {
            return Err(Errno::FAULT);
        }

        let exception = self.signals.exception;
        let rflags = regs.rflags() | if exception.is_fault_behind(signal) { RESUME_FLAG } else { 0 };
        let mut words = [0; FRAME_BYTES as usize / 8];
        words[0] = action.restorer;
        let (context, information) = words[1..].split_at_mut(CONTEXT_WORDS);
        context[0] = CONTEXT_FLAGS | model.xsave_bytes().map_or(0, |_| UC_FP_XSTATE);
        context[STACK..GENERAL].copy_from_slice(&alternate.saved());
        context[GENERAL..RIP].copy_from_slice(&GENERAL_ORDER.map(|number| regs.scalars[number]));
        let special = [regs.rip, rflags, SEGMENTS, exception.error, exception.trap, old_mask, exception.address, float];
        context[RIP..=FLOAT_POINTER].copy_from_slice(&special);
        context[MASK] = old_mask;
        information.copy_from_slice(&signal.0);
        // SAFETY: both are on the stack that the guest has chosen for its handler.
        let (float_pointer, frame_pointer) = unsafe { (GuestPointer::new(float), GuestPointer::new(frame)) };
        float_frame::save(regs, model, |saved| float_pointer.write(self.process, saved))?;
        frame_pointer.write_words(self.process, &words)?;

        self.signals.alternate_stack.disarm_if_asked();
        let regs = &mut self.cpu.regs;
        regs.rip = action.handler;
        regs[Reg::RSP] = frame;
        regs[Reg::RAX] = 0;
        regs[Reg::RDI] = signal.number() as u64;
        regs[Reg::RSI] = frame + 8 + 8 * CONTEXT_WORDS as u64;
        regs[Reg::RDX] = frame + 8;
        regs[Reg::CONTROL_FLAGS] &= !(flag::DIRECTION | flag::TRAP);
        float_frame::reset(regs, model);
        Ok(())
    }

    /// `rt_sigreturn`. Its result is the restored RAX.
    pub(in crate::linux) fn return_from_handler(&mut self) -> SyscallResult {
        if self.pop_frame().is_ok() {
            self.process.notify(|tool| tool.handler_returned(self));
        } else {
            self.force(&SignalInfo::new(libc::SIGSEGV, libc::SI_KERNEL, 0));
            self.call_attention();
        }
        Ok(self.cpu.regs[Reg::RAX])
    }

    fn pop_frame(&mut self) -> Result<(), Errno> {
        let regs = &mut self.cpu.regs;
        let context: [u64; CONTEXT_WORDS] = guest_memory::read_words(regs[Reg::RSP])?;
        for (number, value) in GENERAL_ORDER.into_iter().zip(&context[GENERAL..]) {
            regs.scalars[number] = *value;
        }
        regs.rip = context[RIP];
        regs.set_rflags(context[RFLAGS]);
        float_frame::restore(regs, context[FLOAT_POINTER], &self.process.launch.engine.model)?;
        let stack = [context[STACK], context[STACK + 1], context[STACK + 2]];
        // The kernel too ignores a stack that it cannot accept here.
        let _ = self.signals.alternate_stack.set(stack, regs[Reg::RSP]);
        if context[MASK] != self.signals.mask {
            self.set_signal_mask(context[MASK]);
        }
        Ok(())
    }
}
