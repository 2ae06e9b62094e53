//! Segment registers and their bases, and far transfers within the 64-bit code segment.

use iced_x86::{Code, Mnemonic, OpKind, Register};

use super::operands::{full_register, scalar_size};
use super::{LiftResult, Lifter, NOT_LIFTED};
use crate::ir::{Address, Event, Exit, Op, Opcode, Operand, Reg, Size, Target, flag};
use crate::state::{ADDRESS_BITS, CODE_SELECTOR, STACK_SELECTOR, selector_shift};

/// The code segment of 32-bit programs, which plait does not run.
const COMPATIBILITY_SELECTOR: i64 = 0x23;
/// The bits of a selector that hold its requested privilege level.
const PRIVILEGE_BITS: i64 = 3;

/// Fields of [`Reg::DETAIL`], for [`Event::LoadSegment`] and for the events that inspect a segment.
const SEGMENT_SHIFT: u32 = 16;
const DESTINATION_SHIFT: u32 = 24;
const SIZE_SHIFT: u32 = 8;

impl Lifter<'_> {
    pub(super) fn segments(&mut self) -> LiftResult {
        let instruction = self.instruction;
        let step = i64::from(instruction.stack_pointer_increment());
        match instruction.mnemonic() {
            Mnemonic::Rdfsbase => self.assign_first(Reg::FS_BASE),
            Mnemonic::Rdgsbase => self.assign_first(Reg::GS_BASE),
            Mnemonic::Wrfsbase => self.write_base(Reg::FS_BASE),
            Mnemonic::Wrgsbase => self.write_base(Reg::GS_BASE),
            Mnemonic::Mov if instruction.op1_register().is_segment_register() => {
                let selector = self.selector(instruction.op1_register());
                self.assign_first(selector);
            }
            Mnemonic::Mov => {
                let selector = self.operand(1);
                self.load_segment(instruction.op0_register(), selector, Reg::RAX, Reg::RAX);
            }
            Mnemonic::Push => {
                let selector = self.selector(instruction.op0_register());
                self.push_value(scalar_size(-step as usize), selector);
            }
            Mnemonic::Pop => {
                let popped = self.compute(Op::new(Opcode::Lea, Size::B64).at(Address::new(Reg::RSP, step, 0)));
                let top = self.memory(Reg::RSP, 0, Size::B16);
                self.load_segment(instruction.op0_register(), top, Reg::RSP, popped);
            }
            Mnemonic::Lfs => self.load_far_pointer(Register::FS),
            Mnemonic::Lgs => self.load_far_pointer(Register::GS),
            Mnemonic::Lss => self.load_far_pointer(Register::SS),
            Mnemonic::Lsl => self.inspect_segment(Event::SegmentLimit),
            Mnemonic::Lar => self.inspect_segment(Event::SegmentRights),
            Mnemonic::Verr => self.inspect_segment(Event::VerifyRead),
            Mnemonic::Verw => self.inspect_segment(Event::VerifyWrite),
            Mnemonic::Jmp | Mnemonic::Call => self.far_jump(),
            Mnemonic::Retf => self.far_return(step),
            Mnemonic::Iret => self.interrupt_return(Size::B16),
            Mnemonic::Iretd => self.interrupt_return(Size::B32),
            Mnemonic::Iretq => self.interrupt_return(Size::B64),
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    pub(super) fn raise_when(&mut self, test: Opcode, value: Reg, constant: i64, event: Event) {
        self.leave(Op::new(test, Size::B64).a(value).b(constant), Exit::to(Target::Event(event)));
    }

    fn write_base(&mut self, base: Reg) {
        let value = full_register(self.instruction.op0_register());
        if self.size(0) == Size::B64 {
            let biased =
                self.compute(Op::new(Opcode::Lea, Size::B64).at(Address::new(value, 1 << (ADDRESS_BITS - 1), 0)));
            let excess =
                self.compute(Op::new(Opcode::ShiftRight, Size::B64).a(biased).b(i64::from(ADDRESS_BITS)).flagless());
            self.raise_when(Opcode::BranchIfDifferent, excess, 0, Event::GeneralProtection);
        }
        self.assign(self.size(0), base, value);
    }

    fn selector(&mut self, segment: Register) -> Operand {
        let Some(shift) = selector_shift(segment.number()) else {
            return i64::from(if segment == Register::CS { CODE_SELECTOR } else { STACK_SELECTOR }).into();
        };
        let shift = Op::new(Opcode::ShiftRight, Size::B64).a(Reg::SELECTORS).b(i64::from(shift));
        let shifted = self.compute(shift.flagless());
        self.fetch(Size::B16, shifted.into()).into()
    }

    fn fetch_selector(&mut self, selector: Operand) -> Reg {
        self.address.bytes = 2;
        self.fetch(Size::B16, selector)
    }

    /// If the load succeeds, `also` gets `value`.
    fn load_segment(&mut self, segment: Register, selector: Operand, also: Reg, value: Reg) {
        let selector = self.fetch_selector(selector);
        let numbers = (segment.number() << SEGMENT_SHIFT | also.number() << DESTINATION_SHIFT) as i64;
        let detail = self.compute(Op::new(Opcode::Lea, Size::B64).at(Address::new(selector, numbers, 0)));
        self.raise_with(Event::LoadSegment, value, detail);
    }

    fn inspect_segment(&mut self, event: Event) {
        let selector = self.operand(self.instruction.op_count() - 1);
        let selector = self.fetch_selector(selector);
        let dst = self.instruction.op0_register();
        let detail =
            if self.instruction.op0_kind() == OpKind::Register { dst.number() | dst.size() << SIZE_SHIFT } else { 0 };
        self.raise_with(event, selector, detail as i64);
    }

    /// Fetches the offset of the far pointer in memory, and leaves [`Operand::Memory`] at its selector.
    fn far_offset(&mut self) -> (Size, Reg) {
        let pointer = self.operand(self.instruction.op_count() - 1);
        self.address.bytes -= 2;
        let size = scalar_size(self.address.bytes.into());
        let offset = self.fetch(size, pointer);
        self.address.displacement += i64::from(size.bytes());
        (size, offset)
    }

    fn load_far_pointer(&mut self, segment: Register) {
        let dst = full_register(self.instruction.op0_register());
        let (size, offset) = self.far_offset();
        let value = self.fetch(Size::B64, dst.into());
        self.assign(size, value, offset);
        self.load_segment(segment, Operand::Memory, dst, value);
    }

    fn require_code_selector(&mut self, selector: Reg) {
        self.raise_when(Opcode::BranchIfEqual, selector, COMPATIBILITY_SELECTOR, Event::NotLifted);
        self.raise_when(Opcode::BranchIfDifferent, selector, CODE_SELECTOR.into(), Event::GeneralProtection);
    }

    fn jump_to(&mut self, target: Reg) {
        self.leave(Op::new(Opcode::Jump, Size::B64).b(target), Exit::to(Target::Indirect));
    }

    fn far_jump(&mut self) {
        let (size, target) = self.far_offset();
        let selector = self.fetch_selector(Operand::Memory);
        // Any requested privilege level will do.
        let selector = self.calculate(Opcode::Or, selector, PRIVILEGE_BITS);
        self.require_code_selector(selector);
        if self.instruction.mnemonic() == Mnemonic::Call {
            let word = i64::from(size.bytes());
            for (depth, value) in [(1, CODE_SELECTOR.into()), (2, (self.instruction.next_ip() & size.mask()) as i64)] {
                let slot = self.memory(Reg::RSP, -word * depth, size);
                self.assign(size, slot, value);
            }
            self.advance(Reg::RSP, -2 * word);
        }
        self.jump_to(target);
    }

    /// Fetches `read` bits of the stack's word at `depth`, where words have `size` bits.
    fn fetch_from_stack(&mut self, size: Size, depth: i64, read: Size) -> Reg {
        let slot = self.memory(Reg::RSP, depth * i64::from(size.bytes()), read);
        self.fetch(read, slot)
    }

    fn far_return(&mut self, step: i64) {
        let size = match self.instruction.code() {
            Code::Retfw | Code::Retfw_imm16 => Size::B16,
            Code::Retfd | Code::Retfd_imm16 => Size::B32,
            _ => Size::B64,
        };
        let target = self.fetch_from_stack(size, 0, size);
        let selector = self.fetch_from_stack(size, 1, Size::B16);
        self.require_code_selector(selector);
        self.advance(Reg::RSP, step);
        self.jump_to(target);
    }

    fn interrupt_return(&mut self, size: Size) {
        let nested = self.calculate(Opcode::And, Reg::CONTROL_FLAGS, flag::NESTED_TASK as i64);
        self.raise_when(Opcode::BranchIfDifferent, nested, 0, Event::GeneralProtection);
        let [target, rflags, top] = [0, 2, 3].map(|depth| self.fetch_from_stack(size, depth, size));
        let [code, stack] = [1, 4].map(|depth| self.fetch_from_stack(size, depth, Size::B16));
        self.require_code_selector(code);
        self.raise_when(Opcode::BranchIfDifferent, stack, STACK_SELECTOR.into(), Event::GeneralProtection);
        self.assign(Size::B64, Reg::RSP, top);
        self.load_rflags(size, rflags, target.into());
        self.jump_to(target);
    }
}
