//! Instructions about the processor itself: its identity, saved state and privileges.
//!
//! This family comes last, so it also refuses every extension that plait's CPUs do not have.

use iced_x86::{Code, Mnemonic, Register};

use super::{LiftResult, Lifter};
use crate::features::Feature;
use crate::ir::{Address, Event, Op, Opcode, Operand, Reg, Size};

/// What a program is told of the system's registers when the CPU hides them (UMIP).
const MACHINE_STATUS: i64 = 0x8005_0033;
const TASK_SELECTOR: i64 = 0x40;
const GLOBAL_TABLE: i64 = -0x2_0000;
const INTERRUPT_TABLE: i64 = -0x1_0000;

/// Bits of XCR0.
const X87_AND_SSE: i64 = 3;
const AVX: i64 = 4;
const AVX512: i64 = 0xe0;

/// Of the x87's pointers in a save area. The discriminant is the event's detail.
enum PointerWidth {
    Bits32 = 0,
    Bits64 = 1,
}

impl Lifter<'_> {
    pub(super) fn system(&mut self) -> LiftResult {
        let instruction = self.instruction;
        self.require_extensions()?;
        match instruction.mnemonic() {
            Mnemonic::Cpuid => self.raise(Event::Cpuid),
            Mnemonic::Xgetbv => self.enabled_components(),
            Mnemonic::Fxsave => self.saved_state(Event::Fxsave, PointerWidth::Bits32),
            Mnemonic::Fxsave64 => self.saved_state(Event::Fxsave, PointerWidth::Bits64),
            Mnemonic::Fxrstor => self.saved_state(Event::Fxrstor, PointerWidth::Bits32),
            Mnemonic::Fxrstor64 => self.saved_state(Event::Fxrstor, PointerWidth::Bits64),
            Mnemonic::Xsave => self.saved_state(Event::Xsave, PointerWidth::Bits32),
            Mnemonic::Xsave64 => self.saved_state(Event::Xsave, PointerWidth::Bits64),
            Mnemonic::Xsavec => self.saved_state(Event::Xsavec, PointerWidth::Bits32),
            Mnemonic::Xsavec64 => self.saved_state(Event::Xsavec, PointerWidth::Bits64),
            Mnemonic::Xrstor => self.saved_state(Event::Xrstor, PointerWidth::Bits32),
            Mnemonic::Xrstor64 => self.saved_state(Event::Xrstor, PointerWidth::Bits64),
            Mnemonic::Rdmsr | Mnemonic::Wrmsr if instruction.op0_register() != Register::None => self.user_msr()?,
            Mnemonic::Clflush | Mnemonic::Clflushopt | Mnemonic::Clwb => {
                // Only its fault can be seen.
                let line = self.operand(0);
                self.fetch(Size::B8, line);
            }
            Mnemonic::Clzero => self.zero_line(),
            Mnemonic::Rdpid => self.processor_number(),

            Mnemonic::Smsw => self.assign_first(MACHINE_STATUS),
            Mnemonic::Str => self.assign_first(TASK_SELECTOR),
            Mnemonic::Sldt => self.assign_first(0),
            Mnemonic::Sgdt => self.store_table_register(GLOBAL_TABLE),
            Mnemonic::Sidt => self.store_table_register(INTERRUPT_TABLE),
            _ if is_privileged(instruction.code()) => return Err(Event::GeneralProtection),
            Mnemonic::Rsm => return Err(Event::InvalidOpcode),
            _ => return self.segments(),
        }
        Ok(())
    }

    /// Refuses an instruction of an extension that the guest's CPU lacks.
    pub(super) fn require_extensions(&self) -> LiftResult {
        if self.options.features.admit(self.instruction.code()) { Ok(()) } else { Err(Event::InvalidOpcode) }
    }

    pub(super) fn raise_with(&mut self, event: Event, argument: impl Into<Operand>, detail: impl Into<Operand>) {
        self.assign(Size::B64, Reg::ARGUMENT, argument);
        self.assign(Size::B64, Reg::DETAIL, detail);
        self.raise(event);
    }

    pub(super) fn assign_first(&mut self, value: impl Into<Operand>) {
        let dst = self.operand(0);
        self.assign(self.size(0), dst, value);
    }

    /// `xgetbv`. XCR0 is the only register that it can read.
    fn enabled_components(&mut self) {
        let index = self.compute(Op::new(Opcode::Move, Size::B32).b(Reg::RCX));
        self.raise_when(Opcode::BranchIfDifferent, index, 0, Event::GeneralProtection);
        let with = |feature, bits| if self.options.features.has(feature) { bits } else { 0 };
        let components = X87_AND_SSE | with(Feature::Avx, AVX) | with(Feature::Avx512F, AVX512);
        self.assign(Size::B64, Reg::RAX, components);
        self.assign(Size::B64, Reg::RDX, 0);
    }

    fn saved_state(&mut self, event: Event, pointers: PointerWidth) {
        self.operand(0);
        let area = self.compute(Op::new(Opcode::Lea, Size::B64).at(self.address));
        self.raise_with(event, area, pointers as i64);
    }

    /// The decoder gives URDMSR and UWRMSR as RDMSR and WRMSR, with the data register and then the index.
    fn user_msr(&mut self) -> LiftResult {
        self.require(Feature::UserMsr)?;
        let instruction = self.instruction;
        let event = if instruction.code() == Code::Rdmsr { Event::ReadUserMsr } else { Event::WriteUserMsr };
        let index = self.operand(1);
        self.raise_with(event, index, instruction.op0_register().number() as i64);
        Ok(())
    }

    /// `clzero`. A line lies within a page, so only the first store can fault.
    fn zero_line(&mut self) {
        const LINE_BYTES: i64 = 64;
        let pointer = if self.instruction.code() == Code::Clzerod { Size::B32 } else { Size::B64 };
        let offset = self.fetch(pointer, Reg::RAX.into());
        let address = self.in_segment(Address::new(offset, 0, 8));
        let address = self.compute(Op::new(Opcode::Lea, Size::B64).at(address));
        let line = self.calculate(Opcode::And, address, -LINE_BYTES);
        for displacement in (0..LINE_BYTES).step_by(8) {
            let word = self.memory(line, displacement, Size::B64);
            self.assign(Size::B64, word, 0);
        }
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
