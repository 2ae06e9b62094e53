//! Records the addresses that a block reads and writes.

use super::{Block, Instruction, Value};
use crate::ir::{Address, Bank, Condition, Event, LogWrite, Op, Opcode, Operand, Reg, Size, Target, VectorOp};

const FXSAVE_BYTES: u16 = 512;
/// With the header and the upper halves of the YMM registers.
const XSAVE_BYTES: u16 = 832;

/// One read or write of memory, or both at once. A masked move counts as an access to its whole vector.
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct MemoryAccess<'a> {
    pub instruction: Instruction<'a>,
    pub bytes: u16,
    pub reads: bool,
    pub writes: bool,
    /// The index of the operation that makes it.
    op: usize,
    /// Which lane of a gather or scatter it is.
    lane: Option<u8>,
}

/// The bytes in each of a gather's or scatter's indices, and in each of its elements.
fn gather_widths(op: &Op) -> Option<(u8, u8)> {
    match op.opcode {
        Opcode::Vector(VectorOp::Vpgatherdd | VectorOp::Vpscatterdd) => Some((4, 4)),
        Opcode::Vector(VectorOp::Vpgatherdq | VectorOp::Vpscatterdq) => Some((4, 8)),
        Opcode::Vector(VectorOp::Vpgatherqd | VectorOp::Vpscatterqd) => Some((8, 4)),
        Opcode::Vector(VectorOp::Vpgatherqq | VectorOp::Vpscatterqq) => Some((8, 8)),
        _ => None,
    }
}

impl<'a> Block<'a> {
    /// Those of all its instructions, in the order that they happen. Prefetches are not among them.
    pub fn accesses(&self) -> Vec<MemoryAccess<'a>> {
        let mut accesses = Vec::new();
        for &instruction in self.instructions {
            for index in self.ops_of(instruction) {
                let op = &self.region.ops[index];
                let (bytes, reads, writes) = match op.exit.map(|exit| self.region[exit].target) {
                    Some(Target::Event(Event::Fxsave)) => (FXSAVE_BYTES, false, true),
                    Some(Target::Event(Event::Fxrstor)) => (FXSAVE_BYTES, true, false),
                    Some(Target::Event(Event::Xsave | Event::Xsavec)) => (XSAVE_BYTES, false, true),
                    Some(Target::Event(Event::Xrstor)) => (XSAVE_BYTES, true, false),
                    _ => (op.address.bytes.into(), op.loads(), op.stores()),
                };
                let access = MemoryAccess { instruction, bytes, reads, writes, op: index, lane: None };
                if let Some((index_bytes, element_bytes)) = gather_widths(op) {
                    let lanes = 0..op.size.bytes() / index_bytes.max(element_bytes);
                    let bytes = element_bytes.into();
                    accesses.extend(lanes.map(|lane| MemoryAccess { bytes, lane: Some(lane), ..access }));
                } else if reads || writes {
                    accesses.push(access);
                }
            }
        }
        accesses
    }

    /// Appends a record each time that `access` is made. Its `address` is the one accessed.
    pub fn record_access(&mut self, access: MemoryAccess, tag: u32, value: Value) {
        self.append_before(access, Vec::new(), access.instruction.append(tag).a(value.operand()));
    }

    /// The same, with the data for its `value`: what is read, or else what is stored. That is 0 for a store from a vector
    /// or x87 register, and for any access that does not have 1, 2, 4 or 8 bytes.
    pub fn record_data(&mut self, access: MemoryAccess, tag: u32) {
        let op = self.region.ops[access.op];
        let [data] = self.spare_registers(access.instruction, Bank::Integer);
        let sizes = [Size::B8, Size::B16, Size::B32, Size::B64];
        let size = sizes.into_iter().find(|size| u16::from(size.bytes()) == access.bytes && access.lane.is_none());
        let fetch = match (size, op.b) {
            (Some(size), _) if access.reads => zero_extend(size).b(Operand::Memory).at(op.address),
            (Some(size), Operand::Constant(value)) if op.opcode == Opcode::Move => {
                zero_extend(Size::B64).b(value & size.mask() as i64)
            }
            (Some(size), source) if op.opcode == Opcode::Move => zero_extend(size).b(source),
            _ => zero_extend(Size::B64).b(0),
        };
        self.append_before(access, vec![fetch.to(data)], access.instruction.append(tag).a(data));
    }

    /// Makes the block add itself to the thread's [log](LogWrite) each time that it begins, with the addresses of these
    /// `accesses` of its own.
    pub fn log(&mut self, accesses: &[MemoryAccess]) {
        let note = |write: LogWrite| write.apply(Op::new(Opcode::Note, Size::B64));
        let addresses = accesses.len() as u32;
        let begin = note(LogWrite::Block { block: self.id.0, addresses });
        self.add(self.first(), self.ops_of(self.first()).start, [begin]);
        for (&access, from_end) in accesses.iter().zip((1..=addresses).rev()) {
            let (write, first) = (note(LogWrite::Address { from_end }), self.ops_of(access.instruction).start);
            // A gather may leave a lane out, and a `rep` instruction may have nothing to do.
            if access.lane.is_some() || self.region.ops[first..access.op].iter().any(|op| op.exit.is_some()) {
                let none = Address { displacement: LogWrite::NO_ACCESS as i64, ..Address::default() };
                self.add(access.instruction, first, [write.at(none)]);
            }
            self.append_before(access, Vec::new(), write);
        }
    }

    /// Adds `ops`, and then `append` with the access's address.
    fn append_before(&mut self, access: MemoryAccess, mut ops: Vec<Op>, append: Op) {
        let op = self.region.ops[access.op];
        let address =
            if op.accesses_memory() { Address { bytes: 0, ..op.address } } else { Address::new(Reg::ARGUMENT, 0, 0) };
        match (access.lane, gather_widths(&op), op.address.index, op.c.reg().or(op.dst2)) {
            (Some(lane), Some((index_bytes, element_bytes)), Some(indices), Some(mask)) => {
                let [_, scalar] = self.spare_registers(access.instruction, Bank::Integer);
                let [half] = self.spare_registers(access.instruction, Bank::Vector);
                let [flags] = self.spare_registers(access.instruction, Bank::Flags);
                if mask.is_mask() {
                    ops.push(Op::new(Opcode::Vector(VectorOp::Kmov), Size::B64).to(scalar).b(mask));
                    ops.push(
                        Op::new(Opcode::ShiftLeft, Size::B64).to(scalar).a(scalar).b(63 - i64::from(lane)).flagless(),
                    );
                } else {
                    ops.extend(extract_lane(mask, lane, element_bytes, half, scalar));
                }
                ops.push(Op { flags_out: Some(flags), ..Op::new(Opcode::Test, Size::B64).a(scalar).b(scalar) });
                ops.extend(extract_lane(indices, lane, index_bytes, half, scalar));
                let append = append.at(Address { index: Some(scalar), ..address });
                ops.push(Op { opcode: Opcode::NoteIf(Condition::Sign), flags_in: Some(flags), ..append });
            }
            _ => ops.push(append.at(address)),
        }
        self.add(access.instruction, access.op, ops);
    }
}

fn zero_extend(size: Size) -> Op {
    if size.merges() { Op::new(Opcode::ZeroExtend(size), Size::B32) } else { Op::new(Opcode::Move, size) }
}

/// Sign-extends one lane of `vector` into `scalar`, by way of `half`.
fn extract_lane(vector: Reg, lane: u8, bytes: u8, half: Reg, scalar: Reg) -> Vec<Op> {
    let lanes_in_half = Size::V128.bytes() / bytes;
    let operation = |operation, size| Op::new(Opcode::Vector(operation), size);
    let mut ops = Vec::new();
    let mut source = vector;
    if lane >= lanes_in_half {
        let part = lane / lanes_in_half;
        let size = if part > 1 { Size::V512 } else { Size::V256 };
        ops.push(operation(VectorOp::Vextractf128, size).to(half).b(vector).c(i64::from(part)));
        source = half;
    }
    let extract = if bytes == 4 { VectorOp::Pextrd } else { VectorOp::Pextrq };
    ops.push(operation(extract, Size::V128).to(scalar).b(source).c(i64::from(lane % lanes_in_half)));
    if bytes == 4 {
        ops.push(Op::new(Opcode::SignExtend(Size::B32), Size::B64).to(scalar).b(scalar));
    }
    ops
}
