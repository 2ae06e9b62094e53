//! Fetches an operation's sources and writes its results, which is done in the same way for nearly every row.

use plait_frontend::ir::{Address, Bank, Op, Opcode, Operand, Reg, Shape, Size, VectorOp};
use plait_frontend::state::Registers;

use crate::choices;
use crate::float::{Fpu, mxcsr};
use crate::lanes::{BLOCK, Inputs, Value};
use crate::memory::{Memory, Selection};
use crate::rows::{self, strings};

/// Why an operation was not completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exception<Fault> {
    Memory(Fault),
    /// The address is misaligned, or a reserved bit of MXCSR would be set.
    GeneralProtection,
    /// It raised a floating-point exception that is not masked. MXCSR's flags say which.
    FloatingPoint,
    /// It is not a vector operation.
    InvalidOpcode,
}

impl<Fault> From<Fault> for Exception<Fault> {
    fn from(fault: Fault) -> Self {
        Exception::Memory(fault)
    }
}

type Outcome<M, T = ()> = Result<T, Exception<<M as Memory>::Fault>>;

/// Carries out a vector operation that the IR's verifier accepts. It heeds neither its guard nor its kind of access.
///
/// After an exception nothing has been written, apart from MXCSR's flags and the lanes that a gather has finished.
pub fn perform<M: Memory>(op: &Op, regs: &mut Registers, memory: &mut M) -> Outcome<M> {
    match op.opcode {
        Opcode::Vector(operation) => Execution { op, operation, regs, memory }.run(),
        Opcode::LaneShiftXor(shift) => {
            let Opcode::Vector(operation) = shift.alone() else { return Err(Exception::InvalidOpcode) };
            Execution { op, operation, regs, memory }.shift_and_xor()
        }
        _ => Err(Exception::InvalidOpcode),
    }
}

struct Execution<'a, M> {
    op: &'a Op,
    operation: VectorOp,
    regs: &'a mut Registers,
    memory: &'a mut M,
}

impl<M: Memory> Execution<'_, M> {
    fn run(&mut self) -> Outcome<M> {
        use VectorOp::*;
        self.check_alignment()?;
        match self.operation {
            Vmaskmovps => self.load_by_sign(4),
            Vmaskmovpd => self.load_by_sign(8),
            Maskmovdqu => {
                // It faults even in the lanes that it skips.
                Selection { lanes: 0b11, lane_bytes: 8 }.check_write(self.memory, self.address())?;
                self.store_by_sign(1)
            }
            MaskedStore32 => self.store_by_sign(4),
            MaskedStore64 => self.store_by_sign(8),
            Vpgatherdd => self.gather(4, 4),
            Vpgatherdq => self.gather(4, 8),
            Vpgatherqd => self.gather(8, 4),
            Vpgatherqq => self.gather(8, 8),
            Pcmpistri | Pcmpistrm | Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 => self.compare_strings(),
            Ldmxcsr => self.load_mxcsr(),
            Stmxcsr => self.write(self.op.dst, Value::of(self.regs.float.mxcsr)),
            Vzeroupper => self.zero_vectors(),
            _ => self.compute(),
        }
    }

    fn compute(&mut self) -> Outcome<M> {
        if self.operation == VectorOp::Vcvtps2ph && self.op.stores() {
            // That comes before any flag is raised.
            self.memory.check_write(self.address(), self.op.address.bytes.into())?;
        }
        let inputs = self.inputs()?;
        let result = self.evaluate(&inputs)?;
        if self.operation.form().shape == Shape::Compare {
            self.write_flags(result.lane(0));
        }
        self.write(self.op.dst, result)
    }

    fn shift_and_xor(&mut self) -> Outcome<M> {
        let inputs = self.inputs()?;
        let shifted = self.evaluate(&Inputs { b: inputs.c, ..inputs })?;
        self.write(self.op.dst, Inputs { a: shifted, ..inputs }.binary(|a: u128, b| a ^ b))
    }

    fn evaluate(&mut self, inputs: &Inputs) -> Outcome<M, Value> {
        let mut fpu = Fpu::new(self.regs.float.mxcsr);
        let result = rows::evaluate(self.operation, inputs, &mut fpu).ok_or(Exception::InvalidOpcode)?;
        let (flags, traps) = fpu.finish();
        self.regs.float.mxcsr |= flags;
        if traps { Err(Exception::FloatingPoint) } else { Ok(result) }
    }

    fn load_by_sign(&mut self, lane_bytes: usize) -> Outcome<M> {
        let selection = Selection::by_sign(&self.fetch(self.op.a)?, lane_bytes, self.bytes());
        let loaded = selection.read(self.memory, self.address())?;
        self.write(self.op.dst, loaded)
    }

    fn store_by_sign(&mut self, lane_bytes: usize) -> Outcome<M> {
        let Inputs { a, b, bytes, .. } = self.inputs()?;
        Ok(Selection::by_sign(&a, lane_bytes, bytes).write(self.memory, self.address(), &b)?)
    }

    fn gather(&mut self, index_bytes: usize, lane_bytes: usize) -> Outcome<M> {
        let count = self.bytes() / index_bytes.max(lane_bytes);
        let indices = self.fetch(self.op.address.index.map_or(Operand::None, Operand::Reg))?;
        let (mut result, mut selector) = (self.fetch(self.op.a)?, self.fetch(self.op.c)?);
        let selection = Selection::by_sign(&selector, lane_bytes, count * lane_bytes);
        let outcome = (0..count).try_for_each(|lane| {
            let bytes = lane * lane_bytes..(lane + 1) * lane_bytes;
            if selection.has(lane) {
                let index = if index_bytes == 4 { indices.lane::<i32>(lane).into() } else { indices.lane::<i64>(lane) };
                let address = self.address().wrapping_add_signed(index << self.op.address.shift);
                let mut loaded = [0; 8];
                self.memory.read(address, &mut loaded[..lane_bytes])?;
                result.0[bytes.clone()].copy_from_slice(&loaded[..lane_bytes]);
            }
            selector.0[bytes].fill(0);
            Ok(())
        });
        if outcome.is_ok() {
            result.0[count * lane_bytes..].fill(0);
            selector = Value::ZERO;
        }
        self.write(self.op.dst, result)?;
        self.write(self.op.dst2.map_or(Operand::None, Operand::Reg), selector)?;
        outcome
    }

    fn compare_strings(&mut self) -> Outcome<M> {
        use VectorOp::*;
        let lengths = [self.regs[Reg::RAX], self.regs[Reg::RDX]];
        let lengths = match self.operation {
            Pcmpestri | Pcmpestrm => Some(lengths.map(|length| i64::from(length as i32))),
            Pcmpestri64 | Pcmpestrm64 => Some(lengths.map(|length| length as i64)),
            _ => None,
        };
        let matches = strings::compare(&self.inputs()?, lengths);
        self.write_flags(matches.flags);
        match self.operation {
            Pcmpistri => self.write(self.op.dst, matches.index),
            Pcmpestri | Pcmpestri64 => self.write(Reg::RCX.into(), matches.index),
            _ => {
                let xmm0 = Bank::Vector.reg(0);
                self.write_vector(xmm0, matches.mask, xmm0.into());
                Ok(())
            }
        }
    }

    fn load_mxcsr(&mut self) -> Outcome<M> {
        let loaded: u32 = self.fetch(self.op.b)?.lane(0);
        if loaded & !self.regs.float.mxcsr_mask != 0 {
            return Err(Exception::GeneralProtection);
        }
        self.regs.float.mxcsr = loaded;
        Ok(())
    }

    fn zero_vectors(&mut self) -> Outcome<M> {
        for reg in (0..16).map(|number| Bank::Vector.reg(number)) {
            let kept = if self.op.size == Size::V256 { Value::ZERO } else { self.vector(reg).lowest_block() };
            self.write_vector(reg, kept, reg.into());
        }
        Ok(())
    }

    fn bytes(&self) -> usize {
        self.op.size.bytes().into()
    }

    /// Without a vector index.
    fn address(&self) -> u64 {
        let Address { base, index, shift, displacement, .. } = self.op.address;
        let value = |reg: Option<Reg>| reg.filter(|reg| !reg.is_vector()).map_or(0, |reg| self.regs[reg]);
        value(base).wrapping_add(value(index) << shift).wrapping_add_signed(displacement)
    }

    fn check_alignment(&self) -> Outcome<M> {
        use VectorOp::*;
        let bytes = self.op.address.bytes;
        let must_be_aligned = match self.operation {
            _ if !self.op.accesses_memory() => false,
            MoveAligned | Movntps => true,
            Move | Maskmovdqu | Pcmpistri | Pcmpistrm | Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 => false,
            operation if choices::may_be_misaligned(operation) => false,
            _ if self.regs.float.mxcsr & mxcsr::ALLOW_MISALIGNED != 0 => false,
            _ => self.op.size == Size::Low128 && usize::from(bytes) == BLOCK,
        };
        let is_misaligned = must_be_aligned && !self.address().is_multiple_of(bytes.into());
        if is_misaligned { Err(Exception::GeneralProtection) } else { Ok(()) }
    }

    #[inline(always)]
    fn inputs(&mut self) -> Outcome<M, Inputs> {
        use VectorOp::*;
        let Op { a, b, c, .. } = *self.op;
        let mut immediate = c.constant().unwrap_or(0) as u8;
        match self.operation {
            // Memory has only one lane to choose, and SSE only eight predicates.
            Insertps if self.op.loads() => immediate &= 0x3f,
            Cmpps | Cmppd | Cmpss | Cmpsd if self.op.size == Size::Low128 => immediate &= 7,
            _ => {}
        }
        Ok(Inputs { a: self.fetch(a)?, b: self.fetch(b)?, c: self.fetch(c)?, immediate, bytes: self.bytes() })
    }

    #[inline(always)]
    fn fetch(&mut self, source: Operand) -> Outcome<M, Value> {
        Ok(match source {
            Operand::None => Value::ZERO,
            Operand::Reg(reg) if reg.is_vector() => self.vector(reg),
            Operand::Reg(reg) => Value::of(self.regs[reg]),
            Operand::Constant(constant) => Value::of(constant as u8),
            Operand::Memory => {
                let mut loaded = Value::ZERO;
                self.memory.read(self.address(), &mut loaded.0[..self.op.address.bytes.into()])?;
                loaded
            }
        })
    }

    #[inline(always)]
    fn vector(&self, reg: Reg) -> Value {
        let mut value = Value::ZERO;
        value.0[..32].copy_from_slice(self.regs.vector(reg));
        value
    }

    #[inline(always)]
    fn write(&mut self, dst: Operand, result: Value) -> Outcome<M> {
        match dst {
            Operand::None | Operand::Constant(_) => {}
            Operand::Reg(reg) if reg.is_vector() => self.write_vector(reg, result, self.op.a),
            Operand::Reg(reg) => self.regs[reg] = result.lane(0),
            Operand::Memory => self.memory.write(self.address(), &result.0[..self.op.address.bytes.into()])?,
        }
        Ok(())
    }

    /// A legacy operation takes all but the lowest block from `old`.
    #[inline(always)]
    fn write_vector(&mut self, reg: Reg, mut result: Value, old: Operand) {
        if let (Size::Low128, Operand::Reg(old)) = (self.op.size, old) {
            result = self.vector(old).with(0, result.lane::<u128>(0));
        }
        self.regs.vector_mut(reg).copy_from_slice(&result.0[..32]);
    }

    fn write_flags(&mut self, flags: u64) {
        if let Some(reg) = self.op.flags_out {
            self.regs[reg] = flags;
        }
    }
}
