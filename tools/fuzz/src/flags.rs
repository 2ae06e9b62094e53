//! Which flags the manuals leave undefined.

use iced_x86::{Instruction, Mnemonic, OpKind, RflagsBits};
use plait_frontend::ir::flag;

/// The RFLAGS bits for a set of the decoder's.
pub fn status_flags(decoders: u32) -> u64 {
    let flags = [
        (RflagsBits::CF, flag::CARRY),
        (RflagsBits::PF, flag::PARITY),
        (RflagsBits::AF, flag::ADJUST),
        (RflagsBits::ZF, flag::ZERO),
        (RflagsBits::SF, flag::SIGN),
        (RflagsBits::OF, flag::OVERFLOW),
    ];
    flags.iter().filter(|(bit, _)| decoders & bit != 0).map(|(_, flag)| flag).sum()
}

/// The flags that are undefined after `instruction`, given those that are before it.
pub fn undefined_after(instruction: &Instruction, before: u64) -> u64 {
    use Mnemonic::*;
    let (mnemonic, last) = (instruction.mnemonic(), instruction.op_count().saturating_sub(1));
    let by_register = instruction.op_kind(last) == OpKind::Register;
    let mut undefined = status_flags(instruction.rflags_undefined());
    if matches!(mnemonic, Shl | Sal | Shr) {
        // So is the carry, once everything has been shifted out.
        let bits = 8 * instruction
            .op0_register()
            .size()
            .max(instruction.memory_size().size() * usize::from(instruction.op0_kind() == OpKind::Memory));
        undefined |= if bits < 32 && (by_register || usize::from(instruction.immediate8() & 31) >= bits) {
            flag::CARRY
        } else {
            0
        };
    }
    let may_keep_all = match mnemonic {
        Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd => by_register,
        Fcomi | Fcomip | Fucomi | Fucomip => true,
        _ => instruction.has_rep_prefix() || instruction.has_repne_prefix(),
    };
    undefined | if may_keep_all { before } else { before & !status_flags(instruction.rflags_modified()) }
}
