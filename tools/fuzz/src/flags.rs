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
    let mnemonic = instruction.mnemonic();
    let last = instruction.op_count().saturating_sub(1);
    let by_register = instruction.op_kind(last) == OpKind::Register;
    let mut undefined = status_flags(instruction.rflags_undefined());
    if matches!(mnemonic, Shl | Sal | Shr) {
        // So is the carry, once everything has been shifted out.
        let bytes = if instruction.op0_kind() == OpKind::Memory {
            instruction.memory_size().size()
        } else {
            instruction.op0_register().size()
        };
        let bits = 8 * bytes;
        if bits < 32 && (by_register || usize::from(instruction.immediate8() & 31) >= bits) {
            undefined |= flag::CARRY;
        }
    }
    let may_keep_all = match mnemonic {
        Shl | Sal | Shr | Sar | Rol | Ror | Rcl | Rcr | Shld | Shrd => by_register,
        Fcomi | Fcomip | Fucomi | Fucomip => true,
        _ => instruction.has_rep_prefix() || instruction.has_repne_prefix(),
    };
    undefined | if may_keep_all { before } else { before & !status_flags(instruction.rflags_modified()) }
}
