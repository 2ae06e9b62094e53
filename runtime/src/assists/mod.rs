//! Instructions that the engine completes in Rust, because they describe the guest's CPU and not the host's.

mod cpuid;
mod model;
pub mod saved_state;
mod segments;
mod user_msrs;

use plait_frontend::canonical;
use plait_frontend::ir::{Event, Reg};
use plait_frontend::state::Registers;

use crate::memory::access::{self, Fault};
pub use model::{Level, Model};
pub use user_msrs::UserMsr;

/// Completes the instruction at `rip`, if `event` is an assist. After a fault, the registers are unchanged.
pub fn perform(event: Event, length: u8, regs: &mut Registers, model: &Model) -> Option<Result<(), Fault>> {
    let outcome = match event {
        Event::Cpuid => {
            let answer = model.cpuid(regs[Reg::RAX] as u32, regs[Reg::RCX] as u32);
            [regs[Reg::RAX], regs[Reg::RBX], regs[Reg::RCX], regs[Reg::RDX]] = answer.map(u64::from);
            Ok(())
        }
        Event::Xgetbv => general_protection_unless(regs[Reg::RCX] as u32 == 0).map(|()| {
            (regs[Reg::RAX], regs[Reg::RDX]) = (model.state_components(), 0);
        }),
        Event::Fxsave => saved_state::fxsave(regs),
        Event::Fxrstor => saved_state::fxrstor(regs),
        Event::Xsave => saved_state::xsave(regs, model.state_components()),
        Event::Xrstor => saved_state::xrstor(regs, model.state_components()),
        Event::ReadUserMsr => user_msrs::read(regs, &model.user_msrs),
        Event::WriteUserMsr => user_msrs::write(regs, &model.user_msrs),
        Event::LoadSegment => segments::load(regs),
        Event::SegmentLimit | Event::SegmentRights | Event::VerifyRead | Event::VerifyWrite => {
            segments::inspect(event, regs);
            Ok(())
        }
        _ => return None,
    };
    Some(outcome.map(|()| regs.rip += u64::from(length)))
}

const GENERAL_PROTECTION: Fault =
    Fault { signal: libc::SIGSEGV, code: libc::SI_KERNEL, address: 0, trap: 13, error: 0 };

const STACK_FAULT: Fault = Fault { signal: libc::SIGBUS, trap: 12, ..GENERAL_PROTECTION };

/// The fault that the guest's instruction at `rip` raises, given the one that the host's raised in its place.
pub fn guest_fault(fault: Fault, regs: &Registers) -> Fault {
    if fault != GENERAL_PROTECTION && fault != STACK_FAULT {
        return fault;
    }
    let bytes: Vec<u8> = (regs.rip..).take(15).map_while(|at| Some(access::load(at, 1).ok()? as u8)).collect();
    if canonical::is_stack_fault(&bytes, regs) { STACK_FAULT } else { GENERAL_PROTECTION }
}

fn general_protection_unless(allowed: bool) -> Result<(), Fault> {
    if allowed { Ok(()) } else { Err(GENERAL_PROTECTION) }
}
