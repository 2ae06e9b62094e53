//! Decodes URDMSR and UWRMSR, which are newer than the decoder.

use iced_x86::{Code, Instruction, OpKind, Register};

pub enum Decoded {
    /// As RDMSR or WRMSR, with the data register and then the index for operands.
    Whole(Instruction),
    /// The bytes end before the instruction does.
    Truncated,
    Other,
}

pub fn decode(bytes: &[u8], address: u64) -> Decoded {
    let is_ignored = |byte: &u8| matches!(byte, 0x26 | 0x2e | 0x36 | 0x3e | 0x64 | 0x65 | 0x67);
    let prefixes = bytes.iter().take_while(|byte| is_ignored(byte)).count();
    let register = |field: u8, extension: u8| Register::RAX + u32::from(field & 7 | (extension & 1) << 3);
    let legacy = |rex: u8, modrm: u8, length| (register(modrm, rex), Ok(register(modrm >> 3, rex >> 2)), length);
    let (reads, (data, index, length)) = match bytes[prefixes..] {
        [prefix @ (0xf2 | 0xf3), 0x0f, 0x38, 0xf8, modrm @ 0xc0..=0xff, ..] => (prefix == 0xf2, legacy(0, modrm, 5)),
        [prefix @ (0xf2 | 0xf3), rex @ 0x40..0x50, 0x0f, 0x38, 0xf8, modrm @ 0xc0..=0xff, ..] => {
            (prefix == 0xf2, legacy(rex, modrm, 6))
        }
        [0xc4, map, tail @ (0x7a | 0x7b), 0xf8, modrm @ 0xc0..0xc8, a, b, c, d, ..] if map & 0x1f == 7 => {
            (tail == 0x7b, (register(modrm, !map >> 5), Err(u32::from_le_bytes([a, b, c, d])), 9))
        }
        [0xc4, map, ref rest @ ..] if map & 0x1f == 7 && rest.len() < 7 => return Decoded::Truncated,
        _ => return Decoded::Other,
    };
    let mut instruction = Instruction::with(if reads { Code::Rdmsr } else { Code::Wrmsr });
    instruction.set_op0_register(data);
    match index {
        Ok(register) => instruction.set_op1_register(register),
        Err(immediate) => {
            instruction.set_op1_kind(OpKind::Immediate32);
            instruction.set_immediate32(immediate);
        }
    }
    instruction.set_len(prefixes + length);
    instruction.set_ip(address);
    if instruction.len() > super::block::LONGEST_INSTRUCTION { Decoded::Other } else { Decoded::Whole(instruction) }
}
