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
    let (selector, segment, also) = (detail as u16, detail >> 16 & 7, Bank::Integer.reg(detail >> 24 & 15));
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
    regs[also] = regs[Reg::ARGUMENT];
    Ok(())
}

pub(super) fn inspect(event: Event, regs: &mut Registers) {
    let selector = regs[Reg::ARGUMENT] as u16;
    let (dst, bytes) = (regs[Reg::DETAIL] as usize & 15, regs[Reg::DETAIL] >> 8);
    let mut deliver = |value: u32| {
        let dst = &mut regs[Bank::Integer.reg(dst)];
        *dst = if bytes == 2 { *dst & !0xffff | u64::from(value as u16) } else { value.into() };
    };
    let succeeded = match event {
        Event::SegmentLimit => descriptors::limit(selector).map(&mut deliver).is_some(),
        Event::SegmentRights => descriptors::rights(selector).map(&mut deliver).is_some(),
        Event::VerifyRead => descriptors::is_readable(selector),
        _ => descriptors::is_writable(selector),
    };
    regs[Reg::FLAGS] = regs[Reg::FLAGS] & !flag::ZERO | if succeeded { flag::ZERO } else { 0 };
}
