//! Carries out an operation. Most rows only compute a result from their sources; the few that do more are here.

use plait_frontend::ir::{Bank, Op, Opcode, Operand, Reg, Shape, Size, VectorOp};
use plait_frontend::state::Registers;

use crate::float::Fpu;
use crate::lanes::{Inputs, Value};
use crate::memory::{Memory, MemoryFault};
use crate::operands::Execution;
use crate::rows::{self, strings};
use crate::selection::Selection;

/// Why an operation was not completed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Exception {
    /// The [`Memory`] refused its latest access.
    Memory,
    /// The address is misaligned, or a reserved bit of MXCSR would be set.
    GeneralProtection,
    /// It raised a floating-point exception that is not masked. MXCSR's flags say which.
    FloatingPoint,
    /// It is not a vector operation.
    InvalidOpcode,
}

impl From<MemoryFault> for Exception {
    fn from(_: MemoryFault) -> Exception {
        Exception::Memory
    }
}

pub(crate) type Outcome<T = ()> = Result<T, Exception>;

/// Carries out a vector operation that the IR's verifier accepts. It heeds neither its guard nor its kind of access.
///
/// After an exception nothing has been written, apart from MXCSR's flags and the lanes that a gather or a scatter has
/// finished.
pub fn perform(op: &Op, regs: &mut Registers, memory: &mut dyn Memory) -> Result<(), Exception> {
    match op.opcode {
        Opcode::Vector(operation) => Execution::new(op, operation, regs, memory).run(),
        Opcode::LaneShiftXor(shift) => match shift.alone() {
            Opcode::Vector(operation) => Execution::new(op, operation, regs, memory).shift_and_xor(),
            _ => Err(Exception::InvalidOpcode),
        },
        _ => Err(Exception::InvalidOpcode),
    }
}

impl Execution<'_> {
    #[inline(always)]
    fn run(&mut self) -> Outcome {
        use VectorOp::*;
        if self.op.accesses_memory() {
            self.check_alignment()?;
        }
        match self.operation {
            Vmaskmovps => self.load_by_sign(4),
            Vmaskmovpd => self.load_by_sign(8),
            Maskmovdqu => {
                // It faults even in the lanes that it skips.
                let address = self.address();
                Selection::first(2, 8).check_write(self.memory, address)?;
                self.store_by_sign(1)
            }
            MaskedStore32 => self.store_by_sign(4),
            MaskedStore64 => self.store_by_sign(8),
            Vpgatherdd => self.gather(4, 4),
            Vpgatherdq => self.gather(4, 8),
            Vpgatherqd => self.gather(8, 4),
            Vpgatherqq => self.gather(8, 8),
            Vpscatterdd => self.scatter(4, 4),
            Vpscatterdq => self.scatter(4, 8),
            Vpscatterqd => self.scatter(8, 4),
            Vpscatterqq => self.scatter(8, 8),
            Pcmpistri | Pcmpistrm | Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 => self.compare_strings(),
            Ldmxcsr => self.load_mxcsr(),
            Stmxcsr => self.write(self.op.dst, &Value::of(self.regs.float.mxcsr)),
            Vzeroupper => self.zero_vectors(),
            _ => self.compute(),
        }
    }

    #[inline(always)]
    fn compute(&mut self) -> Outcome {
        if self.operation == VectorOp::Vcvtps2ph && self.op.stores() {
            // A fault in memory comes before any flag.
            self.check_store()?;
        }
        let mut inputs = self.blank_inputs();
        self.fetch_sources(&mut inputs)?;
        let mut fpu = Fpu::new(self.regs.float.mxcsr);
        if let Some(rounding) = self.op.rounding {
            fpu.embed(rounding);
        }
        let Some(result) = &mut rows::evaluate(self.operation, &inputs, &mut fpu) else {
            return Err(Exception::InvalidOpcode);
        };
        if self.op.rounding.is_none() {
            let (flags, traps) = fpu.finish();
            self.regs.float.mxcsr |= flags;
            if traps {
                return Err(Exception::FloatingPoint);
            }
        }
        if self.operation.form().shape == Shape::Compare {
            self.write_flags(result.lane(0));
        }
        if let Some(second) = self.op.dst2 {
            self.regs[second] = result.lane(1);
        }
        self.write_result(result, &inputs)
    }

    fn shift_and_xor(&mut self) -> Outcome {
        let inputs = self.inputs()?;
        let shifted = rows::evaluate(self.operation, &Inputs { b: inputs.c, ..inputs }, &mut Fpu::detached());
        let inputs = Inputs { a: shifted.ok_or(Exception::InvalidOpcode)?, ..inputs };
        self.write(self.op.dst, &inputs.binary(|a: u64, b| a ^ b))
    }

    fn load_by_sign(&mut self, lane_bytes: usize) -> Outcome {
        let selection = Selection::by_sign(&self.fetch(self.op.a)?, lane_bytes, self.bytes());
        let address = self.address();
        let loaded = selection.read(self.memory, address)?;
        self.write(self.op.dst, &loaded)
    }

    fn store_by_sign(&mut self, lane_bytes: usize) -> Outcome {
        let Inputs { a, b, bytes, .. } = self.inputs()?;
        let address = self.address();
        Ok(Selection::by_sign(&a, lane_bytes, bytes).write(self.memory, address, &b)?)
    }

    fn gather(&mut self, index_bytes: usize, lane_bytes: usize) -> Outcome {
        let bytes = self.bytes() / index_bytes.max(lane_bytes) * lane_bytes;
        let mut result = self.fetch(self.op.a)?;
        let outcome = self.for_each_indexed(index_bytes, lane_bytes, |memory, address, lane| {
            let mut loaded = [0; 8];
            memory.read(address, &mut loaded[..lane_bytes])?;
            result.0[lane * lane_bytes..][..lane_bytes].copy_from_slice(&loaded[..lane_bytes]);
            Ok(())
        });
        if outcome.is_ok() {
            result.0[bytes..].fill(0);
        }
        self.write(self.op.dst, &result).and(outcome)
    }

    fn scatter(&mut self, index_bytes: usize, lane_bytes: usize) -> Outcome {
        let data = self.fetch(self.op.b)?;
        self.for_each_indexed(index_bytes, lane_bytes, |memory, address, lane| {
            memory.write(address, &data.0[lane * lane_bytes..][..lane_bytes])
        })
    }

    /// Accesses each selected lane through the vector index, and leaves in `dst2` those that remain.
    fn for_each_indexed(
        &mut self,
        index_bytes: usize,
        lane_bytes: usize,
        mut access: impl FnMut(&mut dyn Memory, u64, usize) -> Result<(), MemoryFault>,
    ) -> Outcome {
        let count = self.bytes() / index_bytes.max(lane_bytes);
        let indices = self.fetch(self.op.address.index.map_or(Operand::None, Operand::Reg))?;
        let mut remaining = self.fetch(self.op.mask.map_or(self.op.c, |mask| mask.reg().into()))?;
        let selection = match self.op.mask {
            Some(_) => Selection { lanes: remaining.lane(0), lane_bytes },
            None => Selection::by_sign(&remaining, lane_bytes, count * lane_bytes),
        };
        let outcome = (0..count).try_for_each(|lane| {
            if selection.has(lane) {
                let index = if index_bytes == 4 { indices.lane::<i32>(lane).into() } else { indices.lane::<i64>(lane) };
                let address = self.address().wrapping_add_signed(index << self.op.address.shift);
                access(self.memory, address, lane)?;
            }
            match self.op.mask {
                Some(_) => remaining = Value::of(remaining.lane::<u64>(0) & !(1 << lane)),
                None => remaining.0[lane * lane_bytes..][..lane_bytes].fill(0),
            }
            Ok(())
        });
        let remaining = if outcome.is_ok() { Value::ZERO } else { remaining };
        self.write(self.op.dst2.map_or(Operand::None, Operand::Reg), &remaining).and(outcome)
    }

    fn compare_strings(&mut self) -> Outcome {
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
            Pcmpistri => self.write(self.op.dst, &matches.index),
            Pcmpestri | Pcmpestri64 => self.write(Reg::RCX.into(), &matches.index),
            _ => {
                let xmm0 = Bank::Vector.reg(0);
                self.write_vector(xmm0, &matches.mask, xmm0.into());
                Ok(())
            }
        }
    }

    fn load_mxcsr(&mut self) -> Outcome {
        let loaded: u32 = self.fetch(self.op.b)?.lane(0);
        if loaded & !self.regs.float.mxcsr_mask != 0 {
            return Err(Exception::GeneralProtection);
        }
        self.regs.float.mxcsr = loaded;
        Ok(())
    }

    fn zero_vectors(&mut self) -> Outcome {
        for reg in (0..16).map(|number| Bank::Vector.reg(number)) {
            let kept = if self.op.size == Size::V256 { Value::ZERO } else { self.vector(reg).lowest_block() };
            self.write_vector(reg, &kept, reg.into());
        }
        Ok(())
    }

    fn write_flags(&mut self, flags: u64) {
        if let Some(reg) = self.op.flags_out {
            self.regs[reg] = flags;
        }
    }
}
