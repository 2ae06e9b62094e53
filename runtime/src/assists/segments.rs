//! Segment selectors. The guest shares the host's descriptor tables, in which every segment starts at 0.

use plait_frontend::ir::{Bank, Event, Reg, flag};
use plait_frontend::state::{Registers, STACK_SELECTOR, selector_shift};

use super::GENERAL_PROTECTION;
use crate::host::descriptors;
use crate::memory::access::Fault;

const FS: usize = 4;
const GS: usize = 5;

pub(super) fn load(regs: &mut Registers) -> Result<(), Fault> {
    let detail = regs[Reg::DETAIL] as usize;
    let selector = detail as u16;
    let segment = detail >> 16 & 7;
    let also_written = Bank::Integer.reg(detail >> 24 & 15);
    let without_privilege = selector & !3;
    match selector_shift(segment) {
        Some(shift) if without_privilege == 0 || descriptors::is_readable(selector) => {
            regs[Reg::SELECTORS] = regs[Reg::SELECTORS] & !(0xffff << shift) | u64::from(selector) << shift;
        }
        None if selector == STACK_SELECTOR => {}
        _ => return Err(Fault { error: without_privilege.into(), ..GENERAL_PROTECTION }),
    }
    match segment {
        FS => regs[Reg::FS_BASE] = 0,
        GS => regs[Reg::GS_BASE] = 0,
        _ => {}
    }
    regs[also_written] = regs[Reg::ARGUMENT];
    Ok(())
}

pub(super) fn inspect(event: Event, regs: &mut Registers) {
    let selector = regs[Reg::ARGUMENT] as u16;
    let succeeded = match event {
        Event::SegmentLimit => write_answer(descriptors::limit(selector), regs),
        Event::SegmentRights => write_answer(descriptors::rights(selector), regs),
        Event::VerifyRead => descriptors::is_readable(selector),
        _ => descriptors::is_writable(selector),
    };
    regs[Reg::FLAGS] = regs[Reg::FLAGS] & !flag::ZERO | if succeeded { flag::ZERO } else { 0 };
}

/// Writes the result of `lsl` or `lar`, and says whether there is one.
fn write_answer(answer: Option<u32>, regs: &mut Registers) -> bool {
    let Some(value) = answer else { return false };
    let dst = Bank::Integer.reg(regs[Reg::DETAIL] as usize & 15);
    let bytes = regs[Reg::DETAIL] >> 8;
    regs[dst] = if bytes == 2 { regs[dst] & !0xffff | u64::from(value as u16) } else { value.into() };
    true
}
