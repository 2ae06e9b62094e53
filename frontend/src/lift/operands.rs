//! x86 operands as IR operands.

use iced_x86::{OpKind, Register};

use super::Lifter;
use crate::ir::{Address, Bank, Op, Opcode, Operand, Reg, Size};

/// The guest register that a general, vector or mask register is part of.
pub(super) fn full_register(register: Register) -> Reg {
    let from = |first: Register| register as usize - first as usize;
    match register {
        _ if register >= Register::K0 => Bank::Mask.reg(from(Register::K0)),
        _ if register >= Register::ZMM0 => Bank::Vector.reg(from(Register::ZMM0)),
        _ if register >= Register::YMM0 => Bank::Vector.reg(from(Register::YMM0)),
        _ if register >= Register::XMM0 => Bank::Vector.reg(from(Register::XMM0)),
        _ if register >= Register::AX => Bank::Integer.reg(from(Register::AX) % 16),
        _ if register >= Register::AH => Bank::Integer.reg(from(Register::AH)),
        _ => Bank::Integer.reg(from(Register::AL)),
    }
}

pub(super) fn scalar_size(bytes: usize) -> Size {
    match bytes {
        1 => Size::B8,
        2 => Size::B16,
        4 => Size::B32,
        _ => Size::B64,
    }
}

fn is_high_byte(register: Register) -> bool {
    (Register::AH..=Register::BH).contains(&register)
}

impl Lifter<'_> {
    /// The size of a general-register or memory operand.
    pub(super) fn size(&self, operand: u32) -> Size {
        scalar_size(match self.instruction.op_kind(operand) {
            OpKind::Register => self.instruction.op_register(operand).size(),
            _ => self.instruction.memory_size().size(),
        })
    }

    /// A register, constant or memory operand. AH and its like are copied to a temporary: see [`Self::write_back`].
    pub(super) fn operand(&mut self, operand: u32) -> Operand {
        match self.instruction.op_kind(operand) {
            OpKind::Register => {
                let register = self.instruction.op_register(operand);
                if is_high_byte(register) {
                    return self.compute(Op::new(Opcode::HighByte, Size::B32).b(full_register(register))).into();
                }
                full_register(register).into()
            }
            OpKind::Memory => {
                let offset = self.offset();
                self.address = self.in_segment(offset);
                Operand::Memory
            }
            _ => Operand::Constant(self.instruction.immediate(operand) as i64),
        }
    }

    /// Completes a write to `value`, which [`Self::operand`] gave for that operand.
    pub(super) fn write_back(&mut self, operand: u32, value: Operand) {
        let register = self.instruction.op_register(operand);
        if is_high_byte(register) {
            self.emit(
                Op::new(Opcode::SetHighByte, Size::B64).to(full_register(register)).a(full_register(register)).b(value),
            );
        }
    }

    /// The memory operand's address within its segment.
    pub(super) fn offset(&mut self) -> Address {
        let instruction = self.instruction;
        let bytes = instruction.memory_size().size() as u8;
        let displacement = instruction.memory_displacement64();
        if instruction.is_ip_rel_memory_operand() {
            return Address::absolute(displacement, bytes);
        }
        let (base, index) = (instruction.memory_base(), instruction.memory_index());
        let present = |register: Register| (register != Register::None).then(|| full_register(register));
        let shift = instruction.memory_index_scale().trailing_zeros() as u8;
        let address =
            Address { base: present(base), index: present(index), shift, bytes, displacement: displacement as i64 };
        if !base.is_gpr32() && !index.is_gpr32() || address.index.is_some_and(Reg::is_vector) {
            return address;
        }
        let unwrapped = Address { displacement: i64::from(displacement as i32), ..address };
        Address::new(self.compute(Op::new(Opcode::Lea, Size::B32).at(unwrapped)), 0, bytes)
    }

    /// Whether the memory operand's address wraps at 4 GiB.
    pub(super) fn has_narrow_address(&self) -> bool {
        match self.instruction.memory_base() {
            Register::None => self.instruction.memory_displ_size() == 4,
            base => base.size() == 4,
        }
    }

    /// Adds the base of the instruction's segment.
    pub(super) fn in_segment(&mut self, offset: Address) -> Address {
        let segment = Some(match self.instruction.segment_prefix() {
            Register::FS => Reg::FS_BASE,
            Register::GS => Reg::GS_BASE,
            _ => return offset,
        });
        match (offset.base, offset.index) {
            (None, _) => Address { base: segment, ..offset },
            (base, None) => Address { base: segment, index: base, shift: 0, ..offset },
            (base, Some(_)) => {
                let sum = Address { base: segment, index: base, ..Address::default() };
                Address { base: Some(self.compute(Op::new(Opcode::Lea, Size::B64).at(sum))), ..offset }
            }
        }
    }

    /// Points [`Operand::Memory`] at `base + displacement`.
    pub(super) fn memory(&mut self, base: Reg, displacement: i64, size: Size) -> Operand {
        self.address = Address::new(base, displacement, size.bytes());
        Operand::Memory
    }

    /// Copies `value` to a temporary, zero-extended.
    pub(super) fn fetch(&mut self, size: Size, value: Operand) -> Reg {
        let op = if size.merges() { Op::new(Opcode::ZeroExtend(size), Size::B32) } else { Op::new(Opcode::Move, size) };
        self.compute(op.b(value))
    }

    /// `reg += amount`, leaving the flags alone.
    pub(super) fn advance(&mut self, reg: Reg, amount: i64) {
        self.emit(Op::new(Opcode::Lea, Size::B64).to(reg).at(Address::new(reg, amount, 0)));
    }
}
