//! Fetches an operation's sources and writes its result. Masks, broadcasts and alignment are dealt with here, for all rows.

use plait_frontend::ir::VectorOp::{self, *};
use plait_frontend::ir::{Address, Mask, Op, Operand, Reg, Size};
use plait_frontend::state::Registers;

use crate::choices;
use crate::float::mxcsr;
use crate::lanes::{BLOCK, Inputs, Value, WIDEST};
use crate::memory::Memory;
use crate::operation::{Exception, Outcome};
use crate::selection::Selection;

/// An operation, and what it acts on.
pub struct Execution<'a> {
    pub op: &'a Op,
    pub operation: VectorOp,
    pub regs: &'a mut Registers,
    pub memory: &'a mut dyn Memory,
}

impl<'a> Execution<'a> {
    pub fn new(op: &'a Op, operation: VectorOp, regs: &'a mut Registers, memory: &'a mut dyn Memory) -> Self {
        Execution { op, operation, regs, memory }
    }

    pub fn bytes(&self) -> usize {
        self.op.size.bytes().into()
    }

    fn memory_bytes(&self) -> usize {
        self.op.address.bytes.into()
    }

    /// Without a vector index.
    #[inline]
    pub fn address(&self) -> u64 {
        let Address { base, index, shift, displacement, .. } = self.op.address;
        let value = |reg: Option<Reg>| reg.filter(|reg| !reg.is_vector()).map_or(0, |reg| self.regs[reg]);
        value(base).wrapping_add(value(index) << shift).wrapping_add_signed(displacement)
    }

    #[inline]
    pub fn check_alignment(&self) -> Outcome {
        let must_be_aligned = match self.operation {
            MoveAligned | Movntps => self.op.mask.is_none_or(|mask| self.selected(mask).lanes != 0),
            _ if self.op.size != Size::Low128 || self.memory_bytes() != BLOCK => false,
            Move | Maskmovdqu | Pcmpistri | Pcmpistrm | Pcmpestri | Pcmpestri64 | Pcmpestrm | Pcmpestrm64 => false,
            _ => !choices::may_be_misaligned(self.operation) && self.regs.float.mxcsr & mxcsr::ALLOW_MISALIGNED == 0,
        };
        let is_misaligned = must_be_aligned && !self.address().is_multiple_of(self.memory_bytes() as u64);
        if is_misaligned { Err(Exception::GeneralProtection) } else { Ok(()) }
    }

    /// How many lanes a mask has bits for.
    fn lane_count(&self, mask: Mask) -> usize {
        let is_scalar = self.operation.evex_form().is_some_and(|form| form.is_scalar);
        if is_scalar { 1 } else { (self.operation.result_bytes(self.op.size) / mask.lane).into() }
    }

    fn selected(&self, mask: Mask) -> Selection {
        let all = Selection::first(self.lane_count(mask), mask.lane.into());
        Selection { lanes: self.regs[mask.reg()] & all.lanes, ..all }
    }

    /// The lanes of the result that are written.
    fn written(&self, mask: Mask) -> Selection {
        if self.operation == Compress { self.selected(mask).compressed() } else { self.selected(mask) }
    }

    /// The lanes of the memory operand that selected lanes of the result are made from.
    fn needed(&self, mask: Mask) -> Selection {
        let (selected, bytes) = (self.selected(mask), self.memory_bytes());
        match self.operation {
            _ if self.op.broadcast => Selection::first(usize::from(selected.lanes != 0), bytes),
            Vpbroadcastb | Vpbroadcastw | Vpbroadcastd | Vpbroadcastq | Vbroadcastss | Vbroadcastsd
            | Vbroadcastf128 | Vbroadcastf256 => selected.folded(bytes),
            Expand => selected.compressed(),
            _ => Selection { lane_bytes: bytes / self.lane_count(mask), ..selected },
        }
    }

    /// All but the sources' values.
    #[inline(always)]
    pub fn blank_inputs(&self) -> Inputs {
        let immediate = self.op.c.constant().map_or(self.op.immediate, |constant| constant as u8);
        let immediate = match self.operation {
            // Memory has only one lane to choose, and SSE only eight predicates.
            Insertps if self.op.loads() => immediate & 0x3f,
            Cmpps | Cmppd | Cmpss | Cmpsd if self.op.size == Size::Low128 => immediate & 7,
            _ => immediate,
        };
        let selected = self.op.mask.map_or(Selection::first(WIDEST, 1), |mask| self.selected(mask));
        Inputs { a: Value::ZERO, b: Value::ZERO, c: Value::ZERO, immediate, bytes: self.bytes(), selected }
    }

    #[inline(always)]
    pub fn fetch_sources(&mut self, inputs: &mut Inputs) -> Outcome {
        self.fetch_into(self.op.a, &mut inputs.a)?;
        self.fetch_into(self.op.b, &mut inputs.b)?;
        self.fetch_into(self.op.c, &mut inputs.c)
    }

    pub fn inputs(&mut self) -> Outcome<Inputs> {
        let mut inputs = self.blank_inputs();
        self.fetch_sources(&mut inputs)?;
        Ok(inputs)
    }

    pub fn fetch(&mut self, source: Operand) -> Outcome<Value> {
        let mut value = Value::ZERO;
        self.fetch_into(source, &mut value)?;
        Ok(value)
    }

    /// `value` must be zero. It is filled in place, because copying values is most of a simple operation's time.
    #[inline(always)]
    fn fetch_into(&mut self, source: Operand, value: &mut Value) -> Outcome {
        match source {
            Operand::None => {}
            Operand::Reg(reg) if reg.is_vector() => *value = self.vector(reg),
            Operand::Reg(reg) => *value = Value::of(self.regs[reg]),
            Operand::Constant(constant) => *value = Value::of(constant as u8),
            Operand::Memory => self.load(value)?,
        }
        Ok(())
    }

    fn load(&mut self, value: &mut Value) -> Outcome {
        let (address, bytes) = (self.address(), self.memory_bytes());
        match self.op.mask {
            Some(mask) if self.operation.evex_form().is_some_and(|form| form.suppresses_faults) => {
                *value = self.needed(mask).read(self.memory, address)?;
            }
            _ => self.memory.read(address, &mut value.0[..bytes])?,
        }
        if self.op.broadcast {
            (bytes..WIDEST).step_by(bytes).for_each(|start| value.0.copy_within(..bytes, start));
        }
        Ok(())
    }

    #[inline(always)]
    pub fn vector(&self, reg: Reg) -> Value {
        Value(self.regs.wide_vector(reg))
    }

    /// Gives the fault that storing the result would.
    pub fn check_store(&mut self) -> Outcome {
        let address = self.address();
        match self.op.mask {
            Some(mask) => self.written(mask).check_write(self.memory, address)?,
            None => self.memory.check_write(address, self.memory_bytes())?,
        }
        Ok(())
    }

    /// Writes to `dst`, under the mask.
    #[inline(always)]
    pub fn write_result(&mut self, result: &mut Value, inputs: &Inputs) -> Outcome {
        if let Some(mask) = self.op.mask {
            let written = self.written(mask);
            match self.op.dst {
                Operand::Reg(reg) if reg.is_vector() => {
                    let others = match self.operation {
                        _ if mask.zeroing => Value::ZERO,
                        Vpblendm => inputs.a,
                        _ => self.vector(reg),
                    };
                    written.inverted(self.lane_count(mask)).copy(&others, result);
                }
                Operand::Memory => {
                    let address = self.address();
                    if !self.operation.evex_form().is_some_and(|form| form.suppresses_faults) {
                        self.memory.check_write(address, self.memory_bytes())?;
                    }
                    return Ok(written.write(self.memory, address, result)?);
                }
                _ => *result = Value::of(result.lane::<u64>(0) & written.lanes),
            }
        }
        self.write(self.op.dst, result)
    }

    #[inline(always)]
    pub fn write(&mut self, dst: Operand, value: &Value) -> Outcome {
        match dst {
            Operand::None | Operand::Constant(_) => {}
            Operand::Reg(reg) if reg.is_vector() => self.write_vector(reg, value, self.op.a),
            Operand::Reg(reg) => self.regs[reg] = value.lane(0),
            Operand::Memory => self.memory.write(self.address(), &value.0[..self.memory_bytes()])?,
        }
        Ok(())
    }

    /// A legacy operation takes all but the lowest block from `old`.
    #[inline(always)]
    pub fn write_vector(&mut self, reg: Reg, value: &Value, old: Operand) {
        match (self.op.size, old) {
            (Size::Low128, Operand::Reg(old)) => {
                self.regs.set_wide_vector(reg, &self.vector(old).with(0, value.lane::<u128>(0)).0);
            }
            _ => self.regs.set_wide_vector(reg, &value.0),
        }
    }
}
