//! Draws the operands of an instruction, as the decoder's tables describe them.

use iced_x86::{Code, EncodingKind, Instruction, Mnemonic, OpCodeOperandKind, OpKind, Register, RoundingControl};

use super::program::{Generator, RBX, RSP};
use super::steps::has_memory;
use super::values::{self, GS_BASE, percent, pick};

/// The general register of that number and size in bytes.
pub fn general(number: u8, bytes: usize) -> Register {
    let first = match bytes {
        1 if number < 4 => Register::AL,
        1 => Register::AH,
        2 => Register::AX,
        4 => Register::EAX,
        _ => Register::RAX,
    };
    first + u32::from(number)
}

impl Generator<'_> {
    /// It may be one that cannot be encoded, such as AH beside R8B.
    pub fn instruction(&mut self, code: Code) -> Instruction {
        use OpCodeOperandKind as K;
        let mut instruction = Instruction::default();
        instruction.set_code(code);
        let is_narrow = self.arena.is_low() && percent(self.rng, 8);
        for (at, &kind) in (0..).zip(code.op_code().op_kinds()) {
            let may_be_either = matches!(
                kind,
                K::r8_or_mem
                    | K::r16_or_mem
                    | K::r32_or_mem
                    | K::r64_or_mem
                    | K::mm_or_mem
                    | K::xmm_or_mem
                    | K::ymm_or_mem
                    | K::zmm_or_mem
                    | K::k_or_mem
            );
            let register = if may_be_either && percent(self.rng, 45) { None } else { self.register(code, kind) };
            if let Some(register) = register {
                instruction.set_op_register(at, register);
                continue;
            }
            let choose = |narrow, wide| if is_narrow { narrow } else { wide };
            let op_kind = match kind {
                K::imm8 if at > 0 && matches!(code.op_code().op_kind(at - 1), K::imm8 | K::imm16) => {
                    OpKind::Immediate8_2nd
                }
                K::imm8 | K::imm8_const_1 => OpKind::Immediate8,
                K::imm8sex16 => OpKind::Immediate8to16,
                K::imm8sex32 => OpKind::Immediate8to32,
                K::imm8sex64 => OpKind::Immediate8to64,
                K::imm16 => OpKind::Immediate16,
                K::imm32 => OpKind::Immediate32,
                K::imm32sex64 => OpKind::Immediate32to64,
                K::imm64 => OpKind::Immediate64,
                K::br64_1 | K::br64_4 => OpKind::NearBranch64,
                K::seg_rSI => choose(OpKind::MemorySegESI, OpKind::MemorySegRSI),
                K::seg_rDI => choose(OpKind::MemorySegEDI, OpKind::MemorySegRDI),
                K::es_rDI => choose(OpKind::MemoryESEDI, OpKind::MemoryESRDI),
                _ => OpKind::Memory,
            };
            instruction.set_op_kind(at, op_kind);
            match op_kind {
                OpKind::Memory => self.address(&mut instruction, kind, if is_narrow { 4 } else { 8 }),
                OpKind::MemorySegESI | OpKind::MemorySegRSI | OpKind::MemorySegRDI if percent(self.rng, 8) => {
                    instruction.set_segment_prefix(Register::GS);
                }
                _ => {
                    let value = if kind == K::imm8_const_1 { 1 } else { values::integer(self.rng) };
                    // It refuses the kinds that have no immediate.
                    let _ = instruction.try_set_immediate_u64(at, value);
                }
            }
        }
        if code.encoding() == EncodingKind::EVEX {
            self.decorate(&mut instruction);
        }
        instruction
    }

    /// Draws what the encoding allows of a mask, a broadcast and a rounding.
    fn decorate(&mut self, instruction: &mut Instruction) {
        use RoundingControl::{RoundDown, RoundToNearest, RoundTowardZero, RoundUp};
        let form = instruction.op_code();
        if form.require_op_mask_register() || form.can_use_op_mask_register() && percent(self.rng, 40) {
            instruction.set_op_mask(Register::K1 + self.any_mask() % 7);
            let may_zero = form.can_use_zeroing_masking() && instruction.op0_kind() == OpKind::Register;
            instruction.set_zeroing_masking(may_zero && self.rng.bool());
        }
        let is_modified = percent(self.rng, 30);
        if has_memory(instruction) {
            instruction.set_is_broadcast(is_modified && form.can_broadcast());
        } else if is_modified && form.can_use_rounding_control() {
            instruction.set_rounding_control(pick(self.rng, &[RoundToNearest, RoundDown, RoundUp, RoundTowardZero]));
        } else {
            instruction.set_suppress_all_exceptions(is_modified && form.can_suppress_all_exceptions());
        }
    }

    fn any_mask(&mut self) -> u32 {
        if percent(self.rng, 80) { self.rng.u32(..3) } else { self.rng.u32(..8) }
    }

    fn any_general(&mut self) -> u8 {
        if percent(self.rng, 85) { pick(self.rng, &self.roles.data) } else { self.rng.u8(..16) }
    }

    fn any_vector(&mut self, code: Code) -> u32 {
        let number = if percent(self.rng, 85) { pick(self.rng, &self.vectors) } else { self.rng.u8(..16) };
        u32::from(number) + if code.encoding() == EncodingKind::EVEX && percent(self.rng, 25) { 16 } else { 0 }
    }

    fn register(&mut self, code: Code, kind: OpCodeOperandKind) -> Option<Register> {
        use OpCodeOperandKind::*;
        Some(match kind {
            r8_or_mem | r8_reg | r8_opcode if percent(self.rng, 15) => Register::AH + self.rng.u32(..4),
            r8_or_mem | r8_reg | r8_opcode => general(self.any_general(), 1),
            r16_or_mem | r16_reg | r16_reg_mem | r16_rm | r16_opcode => general(self.any_general(), 2),
            r32_or_mem | r32_reg | r32_reg_mem | r32_rm | r32_opcode | r32_vvvv => general(self.any_general(), 4),
            r64_or_mem | r64_reg | r64_reg_mem | r64_rm | r64_opcode | r64_vvvv => general(self.any_general(), 8),
            xmm_or_mem | xmm_reg | xmm_rm | xmm_vvvv | xmm_is4 => Register::XMM0 + self.any_vector(code),
            ymm_or_mem | ymm_reg | ymm_rm | ymm_vvvv | ymm_is4 => Register::YMM0 + self.any_vector(code),
            zmm_or_mem | zmm_reg | zmm_rm | zmm_vvvv => Register::ZMM0 + self.any_vector(code),
            k_or_mem | k_reg | kp1_reg | k_rm | k_vvvv => Register::K0 + self.any_mask(),
            mm_or_mem | mm_reg | mm_rm => Register::MM0 + self.any_vector(code) % 8,
            sti_opcode => Register::ST0 + self.rng.u32(..8).min(self.rng.u32(..8)),
            seg_reg => {
                pick(self.rng, &[Register::ES, Register::SS, Register::DS, Register::FS, Register::GS, Register::CS])
            }
            cr_reg => Register::CR0,
            dr_reg => Register::DR0,
            fs => Register::FS,
            gs => Register::GS,
            al => Register::AL,
            cl => Register::CL,
            ax => Register::AX,
            dx => Register::DX,
            eax => Register::EAX,
            rax => Register::RAX,
            st0 => Register::ST0,
            _ => return Option::None,
        })
    }

    /// Mostly a multiple of the operand's size, and one of few, so that accesses overlap.
    fn displacement(&mut self, instruction: &Instruction) -> i64 {
        let size = instruction.memory_size().size().clamp(1, 64).next_power_of_two() as i64;
        match self.rng.u8(..100) {
            0..4 => self.rng.i64(-40..40),
            4..8 => 32 * self.rng.i64(-20..20),
            8..35 => 0,
            _ => size * self.rng.i64(-2..4),
        }
    }

    /// Draws a memory operand whose registers have `width` bytes.
    fn address(&mut self, instruction: &mut Instruction, kind: OpCodeOperandKind, width: usize) {
        use OpCodeOperandKind::*;
        let pointer = general(pick(self.rng, &self.roles.pointers), width);
        let index = general(self.roles.index, width);
        let hot_address = self.arena.hot_address() as i64;
        let (code, nothing) = (instruction.code(), Register::None);
        // A processor may wrap each lane of a masked access at 4 GiB, which only an offset from FS comes near.
        let has_mask = code.encoding() == EncodingKind::EVEX
            || matches!(
                code.mnemonic(),
                Mnemonic::Vmaskmovps | Mnemonic::Vmaskmovpd | Mnemonic::Vpmaskmovd | Mnemonic::Vpmaskmovq
            );
        let is_free = matches!(instruction.mnemonic(), Mnemonic::Lea | Mnemonic::Nop);
        let (segment, base, index, start) = match (kind, self.rng.u8(..100)) {
            (mem_offs, _) => (nothing, nothing, nothing, hot_address),
            (seg_rBX_al, _) => (nothing, general(RBX, width), Register::AL, 0),
            (mem_vsib32x | mem_vsib64x, _) => (nothing, pointer, Register::XMM0 + self.any_vector(code), 0),
            (mem_vsib32y | mem_vsib64y, _) => (nothing, pointer, Register::YMM0 + self.any_vector(code), 0),
            (mem_vsib32z | mem_vsib64z, _) => (nothing, pointer, Register::ZMM0 + self.any_vector(code), 0),
            (_, 0..70) if is_free => {
                (nothing, general(self.any_general(), width), general(self.any_general(), width), 0)
            }
            (_, 0..48) => (nothing, pointer, nothing, 0),
            (_, 48..68) => (nothing, pointer, index, 0),
            (_, 68..78) if self.frozen >> RSP & 1 == 0 => (nothing, general(RSP, width), nothing, 0),
            (_, 78..82) if self.arena.is_low() => (nothing, nothing, pick(self.rng, &[nothing, index]), hot_address),
            (_, 82..87) if width == 8 || !has_mask => {
                (Register::FS, pick(self.rng, &[nothing, index]), pick(self.rng, &[nothing, index]), 0)
            }
            (_, 87..90) => (Register::GS, pointer, pick(self.rng, &[nothing, index]), -(GS_BASE as i64)),
            _ => (nothing, if width == 4 { Register::EIP } else { Register::RIP }, nothing, hot_address),
        };
        instruction.set_segment_prefix(segment);
        instruction.set_memory_base(base);
        instruction.set_memory_index(index);
        if kind == seg_rBX_al {
            return;
        }
        instruction.set_memory_index_scale(if index == nothing { 1 } else { pick(self.rng, &[1, 2, 4, 8, 8]) });
        let displacement = start + self.displacement(instruction);
        let is_narrow = width == 4 && (base != nothing || index != nothing);
        instruction.set_memory_displacement64(if is_narrow {
            u64::from(displacement as u32)
        } else {
            displacement as u64
        });
        let is_absolute = matches!(base, Register::None | Register::RIP | Register::EIP);
        let absolute_bytes = if is_narrow { 4 } else { 8 };
        instruction.set_memory_displ_size(if is_absolute { absolute_bytes } else { u32::from(displacement != 0) });
    }
}
