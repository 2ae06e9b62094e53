//! Instructions that the dispatcher completes in Rust, because they describe the guest's CPU and not the host's.

mod cpuid;
mod faults;
mod model;
pub mod saved_state;
mod segments;
mod user_msrs;

use plait_frontend::ir::{Event, Reg};
use plait_frontend::state::Registers;

use crate::memory::access::Fault;
use faults::{GENERAL_PROTECTION, general_protection_unless};
pub use faults::{check_alignment, guest_fault};
pub use model::{Level, Model};
pub use user_msrs::UserMsr;

/// Whether [`perform`] may refuse the instruction that raised `event`.
pub(crate) fn may_fault(event: Event) -> bool {
    use Event::*;
    matches!(event, Xgetbv | Fxsave | Fxrstor | Xsave | Xrstor | ReadUserMsr | WriteUserMsr | LoadSegment)
}

/// Completes the instruction at `rip`, if `event` is an assist. After a fault, the registers are unchanged.
pub fn perform(event: Event, length: u8, regs: &mut Registers, model: &Model) -> Option<Result<(), Fault>> {
    let outcome = match event {
        Event::Cpuid => {
            let answer = model.cpuid(regs[Reg::RAX] as u32, regs[Reg::RCX] as u32);
            [regs[Reg::RAX], regs[Reg::RBX], regs[Reg::RCX], regs[Reg::RDX]] = answer.map(u64::from);
            Ok(())
        }
        Event::Xgetbv => xgetbv(regs, model),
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
    if outcome.is_ok() {
        regs.rip += u64::from(length);
    }
    Some(outcome)
}

fn xgetbv(regs: &mut Registers, model: &Model) -> Result<(), Fault> {
    const XCR0: u32 = 0;
    general_protection_unless(regs[Reg::RCX] as u32 == XCR0)?;
    regs[Reg::RAX] = model.state_components();
    regs[Reg::RDX] = 0;
    Ok(())
}
