//! Instructions that the dispatcher completes in Rust, because they describe the guest's CPU and not the host's.

pub(crate) mod avx512_state;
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
pub use model::{Level, Model, ModelName};
pub use user_msrs::UserMsr;

/// How an instruction is completed.
enum Assist {
    Infallible(fn(&mut Registers, &Model)),
    Fallible(fn(&mut Registers, &Model) -> Result<(), Fault>),
}

impl Assist {
    fn of(event: Event) -> Option<Assist> {
        use Assist::*;
        Some(match event {
            Event::Cpuid => Infallible(cpuid),
            Event::Xgetbv => Fallible(xgetbv),
            Event::Fxsave => Fallible(|regs, _| saved_state::fxsave(regs)),
            Event::Fxrstor => Fallible(|regs, _| saved_state::fxrstor(regs)),
            Event::Xsave => Fallible(|regs, model| saved_state::xsave(regs, model.state_components())),
            Event::Xsavec => Fallible(|regs, model| saved_state::xsavec(regs, model.state_components())),
            Event::Xrstor => Fallible(saved_state::xrstor),
            Event::ReadUserMsr => Fallible(|regs, model| user_msrs::read(regs, &model.user_msrs)),
            Event::WriteUserMsr => Fallible(|regs, model| user_msrs::write(regs, &model.user_msrs)),
            Event::LoadSegment => Fallible(|regs, _| segments::load(regs)),
            Event::SegmentLimit => Infallible(|regs, _| segments::inspect(Event::SegmentLimit, regs)),
            Event::SegmentRights => Infallible(|regs, _| segments::inspect(Event::SegmentRights, regs)),
            Event::VerifyRead => Infallible(|regs, _| segments::inspect(Event::VerifyRead, regs)),
            Event::VerifyWrite => Infallible(|regs, _| segments::inspect(Event::VerifyWrite, regs)),
            _ => return None,
        })
    }
}

/// Whether `event` is one for [`perform`].
pub(crate) fn completes(event: Event) -> bool {
    Assist::of(event).is_some()
}

/// Whether [`perform`] may refuse the instruction that raised `event`.
pub(crate) fn may_fault(event: Event) -> bool {
    matches!(Assist::of(event), Some(Assist::Fallible(_)))
}

/// Completes the instruction at `rip`, if `event` is an assist. After a fault, the registers are unchanged.
pub fn perform(event: Event, length: u8, regs: &mut Registers, model: &Model) -> Option<Result<(), Fault>> {
    let outcome = match Assist::of(event)? {
        Assist::Infallible(complete) => {
            complete(regs, model);
            Ok(())
        }
        Assist::Fallible(complete) => complete(regs, model),
    };
    if outcome.is_ok() {
        regs.rip += u64::from(length);
    }
    Some(outcome)
}

fn cpuid(regs: &mut Registers, model: &Model) {
    let answer = model.cpuid(regs[Reg::RAX] as u32, regs[Reg::RCX] as u32);
    [regs[Reg::RAX], regs[Reg::RBX], regs[Reg::RCX], regs[Reg::RDX]] = answer.map(u64::from);
}

fn xgetbv(regs: &mut Registers, model: &Model) -> Result<(), Fault> {
    const XCR0: u32 = 0;
    general_protection_unless(regs[Reg::RCX] as u32 == XCR0)?;
    regs[Reg::RAX] = model.state_components();
    regs[Reg::RDX] = 0;
    Ok(())
}
