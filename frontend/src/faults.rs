//! The faults that translated code cannot raise for itself, because they depend on the guest's base register or on its
//! alignment-check flag. Each question is about the instruction at `rip`, whose bytes are given.

use iced_x86::{
    Decoder, DecoderOptions, EncodingKind, Instruction, InstructionInfoFactory, Mnemonic, OpAccess, Register,
};

use crate::ir::Reg;
use crate::state::{ADDRESS_BITS, Registers};

/// Whether it reaches a non-canonical address through RSP or RBP, and so raises a stack fault and not a
/// general-protection fault.
pub fn is_stack_fault(bytes: &[u8], regs: &Registers) -> bool {
    let is_canonical = |address: u64| address.wrapping_add(1 << (ADDRESS_BITS - 1)) >> ADDRESS_BITS == 0;
    let is_non_canonical = |access: &MemoryAccess| {
        !is_canonical(access.address) || !is_canonical(access.address.wrapping_add(access.bytes - 1))
    };
    let (instruction, accesses) = accesses(bytes, regs);
    let first = accesses.into_iter().find(is_non_canonical);
    first.is_some_and(|access| access.is_on_stack && access.address.is_multiple_of(alignment(&instruction)))
}

/// Whether it would fail an alignment check. Vendors differ on whole vectors, which are not checked here.
pub fn is_misaligned(bytes: &[u8], regs: &Registers) -> bool {
    // The odd sizes are far pointers, and the x87's numbers, environments and saved states.
    let natural = |bytes: u64| match bytes {
        2 | 14 | 94 => 2,
        4 | 6 | 28 | 108 => 4,
        8 | 10 => 8,
        _ => 1,
    };
    accesses(bytes, regs).1.iter().any(|access| !access.address.is_multiple_of(natural(access.bytes)))
}

struct MemoryAccess {
    address: u64,
    bytes: u64,
    is_on_stack: bool,
}

fn accesses(bytes: &[u8], regs: &Registers) -> (Instruction, Vec<MemoryAccess>) {
    let instruction = Decoder::with_ip(64, bytes, regs.rip, DecoderOptions::NONE).decode();
    let value = |register: Register, _, _| {
        Some(match register {
            Register::FS => regs[Reg::FS_BASE],
            Register::GS => regs[Reg::GS_BASE],
            Register::AL => regs[Reg::RAX] & 0xff,
            _ if register.is_gpr() => regs.scalars[register.full_register().number()],
            _ => 0,
        })
    };
    let is_string = instruction.is_string_instruction();
    let repeats_no_times =
        is_string && (instruction.has_rep_prefix() || instruction.has_repne_prefix()) && regs[Reg::RCX] == 0;
    if repeats_no_times {
        return (instruction, Vec::new());
    }
    let mut factory = InstructionInfoFactory::new();
    let used = factory.info(&instruction).used_memory().iter();
    let accesses = used.filter(|memory| memory.access() != OpAccess::NoMemAccess).filter_map(|memory| {
        Some(MemoryAccess {
            address: memory.virtual_address(0, value)?,
            bytes: if is_string { instruction.memory_size() } else { memory.memory_size() }.size().max(1) as u64,
            is_on_stack: matches!(memory.base(), Register::RSP | Register::RBP)
                && !matches!(memory.segment(), Register::FS | Register::GS),
        })
    });
    (instruction, accesses.collect())
}

/// What the instruction's address must always be a multiple of. That is checked before whether it is canonical.
fn alignment(instruction: &Instruction) -> u64 {
    use Mnemonic::*;
    let bytes = instruction.memory_size().size() as u64;
    match instruction.mnemonic() {
        Vmovaps | Vmovapd | Vmovdqa | Vmovntps | Vmovntpd | Vmovntdq | Vmovntdqa => bytes,
        Movups | Movupd | Movdqu | Lddqu | Pcmpistri | Pcmpistrm | Pcmpestri | Pcmpestrm | Pcmpestri64
        | Pcmpestrm64 => 1,
        // AMD does not align these.
        Sha1nexte | Sha1msg1 | Sha1msg2 | Sha1rnds4 | Sha256msg1 | Sha256msg2 | Sha256rnds2 => 1,
        _ if bytes == 16 && instruction.encoding() == EncodingKind::Legacy => bytes,
        _ => 1,
    }
}
