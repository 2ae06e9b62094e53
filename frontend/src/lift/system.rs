//! Instructions about the processor itself: its identity, saved state, segments and privileges.
//!
//! This family comes last, so it also turns away every extension that plait's CPUs do not have.

use iced_x86::{Code, Mnemonic, OpKind, Register};

use super::operands::whole;
use super::{Lifted, Lifter, NOT_LIFTED};
use crate::features::Feature;
use crate::ir::{Address, Event, Exit, Op, Opcode, Operand, Reg, Size, Target};
use crate::state::{CODE_SELECTOR, STACK_SELECTOR, selector_shift};

/// What a program is told of the system's registers when the CPU hides them (UMIP).
const MACHINE_STATUS: i64 = 0x8005_0033;
const TASK_SELECTOR: i64 = 0x40;
const GLOBAL_TABLE: i64 = -0x2_0000;
const INTERRUPT_TABLE: i64 = -0x1_0000;

impl Lifter<'_> {
    pub(super) fn system(&mut self) -> Lifted {
        let instruction = self.instruction;
        self.require_extensions()?;
        match instruction.mnemonic() {
            Mnemonic::Cpuid => self.raise(Event::Cpuid),
            Mnemonic::Xgetbv => self.raise(Event::Xgetbv),
            Mnemonic::Fxsave => self.saved_state(Event::Fxsave, false),
            Mnemonic::Fxsave64 => self.saved_state(Event::Fxsave, true),
            Mnemonic::Fxrstor => self.saved_state(Event::Fxrstor, false),
            Mnemonic::Fxrstor64 => self.saved_state(Event::Fxrstor, true),
            Mnemonic::Xsave => self.saved_state(Event::Xsave, false),
            Mnemonic::Xsave64 => self.saved_state(Event::Xsave, true),
            Mnemonic::Xrstor => self.saved_state(Event::Xrstor, false),
            Mnemonic::Xrstor64 => self.saved_state(Event::Xrstor, true),
            Mnemonic::Rdmsr | Mnemonic::Wrmsr if instruction.op0_register() != Register::None => self.user_msr()?,
            Mnemonic::Clflush => {
                // Only its fault can be seen.
                let line = self.operand(0);
                self.fetch(Size::B8, line);
            }
            Mnemonic::Rdpid => self.processor_number(),

            Mnemonic::Rdfsbase => self.assign_first(Reg::FS_BASE),
            Mnemonic::Rdgsbase => self.assign_first(Reg::GS_BASE),
            Mnemonic::Wrfsbase => self.write_base(Reg::FS_BASE),
            Mnemonic::Wrgsbase => self.write_base(Reg::GS_BASE),
            Mnemonic::Mov if instruction.op1_register().is_segment_register() => {
                let selector = self.selector(instruction.op1_register());
                self.assign_first(selector);
            }
            Mnemonic::Mov if instruction.op0_register().is_segment_register() => {
                let selector = self.operand(1);
                self.load_segment(instruction.op0_register(), selector, 0);
            }
            Mnemonic::Push if instruction.op0_register().is_segment_register() => {
                let selector = self.selector(instruction.op0_register());
                let step = i64::from(instruction.stack_pointer_increment());
                let top = self.memory(Reg::RSP, step, if step == -2 { Size::B16 } else { Size::B64 });
                self.assign(if step == -2 { Size::B16 } else { Size::B64 }, top, selector);
                self.advance(Reg::RSP, step);
            }
            Mnemonic::Pop if instruction.op0_register().is_segment_register() => {
                let top = self.memory(Reg::RSP, 0, Size::B16);
                self.load_segment(instruction.op0_register(), top, instruction.stack_pointer_increment().into());
            }
            Mnemonic::Lsl => self.inspect_segment(Event::SegmentLimit),
            Mnemonic::Lar => self.inspect_segment(Event::SegmentRights),
            Mnemonic::Verr => self.inspect_segment(Event::VerifyRead),
            Mnemonic::Verw => self.inspect_segment(Event::VerifyWrite),

            Mnemonic::Smsw => self.assign_first(MACHINE_STATUS),
            Mnemonic::Str => self.assign_first(TASK_SELECTOR),
            Mnemonic::Sldt => self.assign_first(0),
            Mnemonic::Sgdt => self.store_table_register(GLOBAL_TABLE),
            Mnemonic::Sidt => self.store_table_register(INTERRUPT_TABLE),
            _ if is_privileged(instruction.code()) => return Err(Event::GeneralProtection),
            Mnemonic::Rsm => return Err(Event::InvalidOpcode),
            _ => return NOT_LIFTED,
        }
        Ok(())
    }

    /// Refuses an instruction of an extension that the guest's CPU lacks.
    pub(super) fn require_extensions(&self) -> Lifted {
        if self.options.features.admit(self.instruction.code()) { Ok(()) } else { Err(Event::InvalidOpcode) }
    }

    fn raise_with(&mut self, event: Event, argument: impl Into<Operand>, detail: i64) {
        self.assign(Size::B64, Reg::ARGUMENT, argument);
        self.assign(Size::B64, Reg::DETAIL, detail);
        self.raise(event);
    }

    fn assign_first(&mut self, value: impl Into<Operand>) {
        let dst = self.operand(0);
        self.assign(self.size(0), dst, value);
    }

    fn saved_state(&mut self, event: Event, has_wide_pointers: bool) {
        self.operand(0);
        let area = self.compute(Op::new(Opcode::Lea, Size::B64).at(self.address));
        self.raise_with(event, area, has_wide_pointers.into());
    }

    /// The decoder gives URDMSR and UWRMSR as RDMSR and WRMSR, with the data register and then the index.
    fn user_msr(&mut self) -> Lifted {
        self.require(Feature::UserMsr)?;
        let instruction = self.instruction;
        let event = if instruction.code() == Code::Rdmsr { Event::ReadUserMsr } else { Event::WriteUserMsr };
        let index = self.operand(1);
        self.raise_with(event, index, instruction.op0_register().number() as i64);
        Ok(())
    }

    /// `rdpid` reads what `rdtscp` leaves in RCX.
    fn processor_number(&mut self) {
        let clobbered = [Reg::RAX, Reg::RCX, Reg::RDX].map(|reg| (reg, self.fetch(Size::B64, reg.into())));
        self.emit(Op::new(Opcode::ReadClockAndProcessor, Size::B64));
        let number = self.fetch(Size::B64, Reg::RCX.into());
        for (reg, saved) in clobbered {
            self.assign(Size::B64, reg, saved);
        }
        self.assign_first(number);
    }

    fn write_base(&mut self, base: Reg) {
        let value = whole(self.instruction.op0_register());
        if self.size(0) == Size::B64 {
            let biased = self.compute(Op::new(Opcode::Lea, Size::B64).at(Address::new(value, 1 << 47, 0)));
            let excess = self.compute(Op::new(Opcode::ShiftRight, Size::B64).a(biased).b(48).flagless());
            let not_canonical = Op::new(Opcode::BranchIfDifferent, Size::B64).a(excess).b(0);
            self.leave(not_canonical, Exit::to(Target::Event(Event::GeneralProtection)));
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

    fn load_segment(&mut self, segment: Register, selector: Operand, popped: i64) {
        self.address.bytes = 2;
        let selector = self.fetch(Size::B16, selector);
        self.raise_with(Event::LoadSegment, selector, segment.number() as i64 | popped << 8);
    }

    fn inspect_segment(&mut self, event: Event) {
        let selector = self.operand(self.instruction.op_count() - 1);
        self.address.bytes = 2;
        let selector = self.fetch(Size::B16, selector);
        let dst = self.instruction.op0_register();
        let detail = if self.instruction.op0_kind() == OpKind::Register { dst.number() | dst.size() << 8 } else { 0 };
        self.raise_with(event, selector, detail as i64);
    }

    /// Stores a limit of 0 and then `base`.
    fn store_table_register(&mut self, base: i64) {
        let dst = self.operand(0);
        let start = self.address;
        self.address = Address { bytes: 2, ..start };
        self.assign(Size::B16, dst, 0);
        self.address = Address { displacement: start.displacement.wrapping_add(2), bytes: 8, ..start };
        self.assign(Size::B64, dst, base);
    }
}

fn is_privileged(code: Code) -> bool {
    code.is_privileged() || code == Code::Rdpmc
}
