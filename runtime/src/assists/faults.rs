//! The faults that plait raises itself, as Linux would report them.

use plait_frontend::faults::{is_misaligned, is_stack_fault};
use plait_frontend::form::LONGEST_INSTRUCTION;
use plait_frontend::state::Registers;

use crate::memory::access::{self, Fault};

pub(super) const GENERAL_PROTECTION: Fault = Fault::GENERAL_PROTECTION;
const STACK_FAULT: Fault = Fault { signal: libc::SIGBUS, trap: 12, ..GENERAL_PROTECTION };
const ALIGNMENT_CHECK: Fault = Fault { code: libc::BUS_ADRALN, trap: 17, ..STACK_FAULT };

pub(super) fn general_protection_unless(allowed: bool) -> Result<(), Fault> {
    if allowed { Ok(()) } else { Err(GENERAL_PROTECTION) }
}

/// The fault that the guest's instruction at `rip` raises, given the one that the host's raised in its place.
pub fn guest_fault(fault: Fault, regs: &Registers) -> Fault {
    match fault {
        GENERAL_PROTECTION | STACK_FAULT if is_stack_fault(&instruction_bytes(regs), regs) => STACK_FAULT,
        STACK_FAULT => GENERAL_PROTECTION,
        _ => fault,
    }
}

/// The fault of the instruction at `rip`, for a guest that has set the alignment-check flag.
pub fn check_alignment(regs: &Registers) -> Option<Fault> {
    is_misaligned(&instruction_bytes(regs), regs).then_some(ALIGNMENT_CHECK)
}

fn instruction_bytes(regs: &Registers) -> Vec<u8> {
    (0..LONGEST_INSTRUCTION as u64)
        .map_while(|offset| Some(access::load(regs.rip.wrapping_add(offset), 1).ok()? as u8))
        .collect()
}
