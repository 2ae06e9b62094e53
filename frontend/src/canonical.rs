//! Tells which fault a non-canonical address raises.
//!
//! It depends on the base register, and translated code uses other registers than the guest did.

use iced_x86::{Decoder, DecoderOptions, InstructionInfoFactory, OpAccess, Register, UsedMemory};

use crate::ir::Reg;
use crate::state::Registers;

fn is_canonical(address: u64) -> bool {
    address.wrapping_add(1 << 47) >> 48 == 0
}

/// Whether the instruction at `rip`, whose `bytes` these are, goes astray through RSP or RBP, and so raises a stack
/// fault and not a general-protection fault.
pub fn is_stack_fault(bytes: &[u8], regs: &Registers) -> bool {
    let instruction = Decoder::with_ip(64, bytes, regs.rip, DecoderOptions::NONE).decode();
    let value = |register: Register, _, _| {
        Some(match register {
            Register::FS => regs[Reg::FS_BASE],
            Register::GS => regs[Reg::GS_BASE],
            _ if register.is_gpr() => regs.scalars[register.full_register().number()],
            _ => 0,
        })
    };
    let is_astray = |memory: &&UsedMemory| {
        let first = memory.virtual_address(0, value).filter(|_| memory.access() != OpAccess::NoMemAccess);
        let length = memory.memory_size().size().max(1) as u64;
        first.is_some_and(|first| !is_canonical(first) || !is_canonical(first.wrapping_add(length - 1)))
    };
    InstructionInfoFactory::new().info(&instruction).used_memory().iter().find(is_astray).is_some_and(|memory| {
        matches!(memory.base(), Register::RSP | Register::RBP)
            && !matches!(memory.segment(), Register::FS | Register::GS)
    })
}
