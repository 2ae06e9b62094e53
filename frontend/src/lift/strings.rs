//! String instructions.

use iced_x86::{Mnemonic, OpKind, Register};

use super::operands::scalar_size;
use super::{LiftResult, Lifter, NOT_LIFTED, Repeats};
use crate::ir::{Address, Condition, Exit, Op, Opcode, Operand, Reg, Repeat, Size, Target, flag};

#[derive(Clone, Copy, PartialEq)]
enum StringKind {
    Copy,
    Fill,
    Load,
    Compare,
    Scan,
}

impl Lifter<'_> {
    pub(super) fn strings(&mut self) -> LiftResult {
        use Mnemonic::*;
        let instruction = self.instruction;
        let kind = match instruction.mnemonic() {
            _ if !instruction.is_string_instruction() => return NOT_LIFTED,
            Movsb | Movsw | Movsd | Movsq => StringKind::Copy,
            Stosb | Stosw | Stosd | Stosq => StringKind::Fill,
            Lodsb | Lodsw | Lodsd | Lodsq => StringKind::Load,
            Cmpsb | Cmpsw | Cmpsd | Cmpsq => StringKind::Compare,
            Scasb | Scasw | Scasd | Scasq => StringKind::Scan,
            _ => return NOT_LIFTED,
        };
        let size = scalar_size(instruction.memory_size().size());
        let narrow = instruction.op_kinds().any(|kind| matches!(kind, OpKind::MemorySegESI | OpKind::MemoryESEDI));
        let pointer_size = if narrow { Size::B32 } else { Size::B64 };
        if !instruction.has_rep_prefix() && !instruction.has_repne_prefix() {
            self.element(kind, size, pointer_size);
            return Ok(());
        }
        let flat = !narrow && !matches!(instruction.segment_prefix(), Register::FS | Register::GS);
        let while_equal = instruction.has_repe_prefix();
        let is_certain = matches!(kind, StringKind::Copy | StringKind::Fill);
        let is_whole =
            flat && (self.repeats == Repeats::Whole || self.repeats == Repeats::WholeIfCertain && is_certain);
        let repeat = match kind {
            StringKind::Copy if is_whole => Repeat::Copy,
            StringKind::Fill if is_whole => Repeat::Fill,
            StringKind::Compare if is_whole && while_equal => Repeat::CompareWhileEqual,
            StringKind::Compare if is_whole => Repeat::CompareWhileDifferent,
            StringKind::Scan if is_whole && while_equal => Repeat::ScanWhileEqual,
            StringKind::Scan if is_whole => Repeat::ScanWhileDifferent,
            _ => {
                self.element_loop(kind, size, pointer_size);
                return Ok(());
            }
        };
        self.emit(Op::new(Opcode::String(repeat), size));
        Ok(())
    }

    /// The rare repeated forms do one element, and branch back to themselves.
    fn element_loop(&mut self, kind: StringKind, size: Size, pointer_size: Size) {
        let next = Exit::to(Target::Guest(self.instruction.next_ip()));
        let count_is = |opcode| Op::new(opcode, pointer_size).a(Reg::RCX).b(0);
        self.leave(count_is(Opcode::BranchIfEqual), next);
        self.element(kind, size, pointer_size);
        self.emit(Op::new(Opcode::Lea, pointer_size).to(Reg::RCX).at(Address::new(Reg::RCX, -1, 0)));
        if matches!(kind, StringKind::Compare | StringKind::Scan) {
            let done = if self.instruction.has_repe_prefix() { Condition::NotEqual } else { Condition::Equal };
            self.leave(Op::new(Opcode::Branch(done), Size::B64), next);
        }
        self.leave(count_is(Opcode::BranchIfDifferent), Exit::to(Target::Guest(self.instruction.ip())));
    }

    fn element(&mut self, kind: StringKind, size: Size, pointer_size: Size) {
        let uses_source = matches!(kind, StringKind::Copy | StringKind::Load | StringKind::Compare);
        let uses_destination = kind != StringKind::Load;
        let mut value = Reg::RAX;
        if uses_source {
            let offset = Address::new(self.fetch(pointer_size, Reg::RSI.into()), 0, size.bytes());
            self.address = self.in_segment(offset);
            value = self.fetch(size, Operand::Memory);
        }
        let pointer = self.fetch(pointer_size, Reg::RDI.into());
        let destination = self.memory(pointer, 0, size);
        match kind {
            StringKind::Copy | StringKind::Fill => self.assign(size, destination, value),
            StringKind::Compare | StringKind::Scan => self.emit(Op::new(Opcode::Compare, size).a(value).b(destination)),
            StringKind::Load => self.assign(size, Reg::RAX, value),
        }

        // The step is the size, less twice the size if DF is set.
        let direction = self.calculate(Opcode::And, Reg::CONTROL_FLAGS, flag::DIRECTION as i64);
        let distance = flag::DIRECTION.trailing_zeros() - size.bytes().trailing_zeros() - 1;
        let back = self.calculate(Opcode::ShiftRight, direction, i64::from(distance));
        let step = self.calculate(Opcode::Sub, i64::from(size.bytes()), back);
        let advance = |pointer: Reg| Op::new(Opcode::Add, pointer_size).to(pointer).a(pointer).b(step).flagless();
        if uses_source {
            self.emit(advance(Reg::RSI));
        }
        if uses_destination {
            self.emit(advance(Reg::RDI));
        }
    }
}
