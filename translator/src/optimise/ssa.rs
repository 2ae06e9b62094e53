//! A region in static single assignment form, with block parameters in place of phi functions.
//!
//! Values stand for the guest's general registers, its flags and the lifter's integer temporaries. Operations stay in
//! their order, and name all other registers as they did.

use std::ops::Range;

use plait_frontend::ir::{Effect, Op, Opcode, Operand, Reg, SiteId, Size, TraceId};

pub const GUEST_REGISTERS: usize = 16;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Value(pub u32);

impl Value {
    /// The first values are no results, but the registers themselves as an exit needs them.
    pub const FLAGS_AT_EXIT: Value = Value(GUEST_REGISTERS as u32);
    /// The address that an indirect exit goes to.
    pub const TARGET_AT_EXIT: Value = Value(GUEST_REGISTERS as u32 + 1);
    pub const AT_EXIT: u32 = GUEST_REGISTERS as u32 + 2;

    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// A value plus a constant, or a constant alone. It costs no operation until one needs it in a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub struct Term {
    pub base: Option<Value>,
    pub offset: i64,
}

impl Term {
    pub fn constant(offset: i64) -> Term {
        Term { base: None, offset }
    }

    pub fn as_constant(self) -> Option<i64> {
        self.base.is_none().then_some(self.offset)
    }
}

impl From<Value> for Term {
    fn from(value: Value) -> Term {
        Term { base: Some(value), offset: 0 }
    }
}

#[derive(Clone, Copy, PartialEq)]
pub enum Naming {
    Fixed(Reg),
    /// The register that the guest keeps it in.
    Preferred(Reg),
    Free,
}

#[derive(Clone, Copy)]
pub struct ValueInfo {
    pub naming: Naming,
    /// All bits from here up are zero.
    pub bits: u8,
    /// An earlier term that it equals at this size.
    pub low_part: Option<(Size, Term)>,
}

/// Positions in [`Instruction::reads`] after those of `a`, `b` and `c`.
pub const BASE: usize = 3;
pub const INDEX: usize = 4;
pub const FLAGS_IN: usize = 5;
/// The position in [`Instruction::writes`] after those of `dst` and `dst2`.
pub const FLAGS_OUT: usize = 2;

/// An operation, with values in place of those of its registers that are renamed.
#[derive(Clone)]
pub struct Instruction {
    pub op: Op,
    pub reads: [Option<Value>; 6],
    pub writes: [Option<Value>; 3],
    pub snapshot: Option<Snapshot>,
}

impl Instruction {
    pub fn new(op: Op) -> Instruction {
        Instruction { op, reads: [None; 6], writes: [None; 3], snapshot: None }
    }

    /// Makes source `position` that value. Until values have names, its operand is just some register.
    pub fn read(&mut self, position: usize, value: Value) {
        self.reads[position] = Some(value);
        self.op = with_register(self.op, position, Reg::RAX);
    }

    /// Whether it does nothing but make its values.
    pub fn is_pure(&self) -> bool {
        let op = &self.op;
        let outputs = [op.dst.reg(), op.dst2, op.flags_out];
        op.effect() == Effect::Pure
            && !op.accesses_memory()
            && !matches!(op.opcode, Opcode::X87(_))
            && self.writes.iter().any(Option::is_some)
            && outputs.iter().zip(self.writes).all(|(output, value)| output.is_some() == value.is_some())
    }
}

pub fn with_register(mut op: Op, position: usize, reg: Reg) -> Op {
    match position {
        0 => op.a = Operand::Reg(reg),
        1 => op.b = Operand::Reg(reg),
        2 => op.c = Operand::Reg(reg),
        BASE => op.address.base = Some(reg),
        INDEX => op.address.index = Some(reg),
        _ => op.flags_in = Some(reg),
    }
    op
}

/// Guest state at one moment.
#[derive(Clone)]
pub struct Snapshot {
    pub place: GuestPoint,
    /// In [`Function::snapshot_writes`].
    pub writes: Range<u32>,
}

/// Where the guest would go on from.
#[derive(Clone, Copy)]
pub enum GuestPoint {
    /// The start of that site's instruction.
    Site(SiteId),
    /// An address between instructions.
    Address(u64),
}

pub type BlockId = usize;
pub type EdgeId = usize;

#[derive(Clone, Default)]
pub enum End {
    /// The block is being built, or its last instruction always stops the thread.
    #[default]
    None,
    Jump(BlockId),
    /// Its edges are resolved through [`Function::edges`], since their blocks may be made later.
    Edge(EdgeId),
    Branch {
        test: Instruction,
        taken: EdgeId,
        otherwise: EdgeId,
    },
    /// Takes the operation's exit. Its [roots](super::cfg::Node::is_root) are in [`Function::roots`].
    Leave(Op),
}

#[derive(Clone, Default)]
pub struct Block {
    /// Set by the moves of its predecessors, or already in their registers if state is whole here.
    pub parameters: Vec<Value>,
    pub instructions: Vec<Instruction>,
    /// They happen at once, after the instructions.
    pub moves: Vec<(Value, Term)>,
    pub end: End,
    /// If guest state is whole here, the trace that it stands for, and whether other regions may enter.
    pub whole: Option<(TraceId, bool)>,
    /// A back edge may lead to it.
    pub is_header: bool,
    pub weight: u32,
}

#[derive(Default)]
pub struct Function {
    pub values: Vec<ValueInfo>,
    /// The first is the entry. Each comes after those that dominate it.
    pub blocks: Vec<Block>,
    pub edges: Vec<BlockId>,
    /// Each is a register as a [`Pending`](plait_frontend::ir::Pending) write has it, and what it is to be given.
    pub snapshot_writes: Vec<(Reg, Term)>,
    /// The block of each trace's root.
    pub roots: Vec<Option<BlockId>>,
}

impl Function {
    pub fn successors(&self, block: &Block) -> impl Iterator<Item = BlockId> + use<> {
        let successors = match block.end {
            End::None | End::Leave(_) => [None, None],
            End::Jump(target) => [Some(target), None],
            End::Edge(edge) => [Some(self.edges[edge]), None],
            End::Branch { taken, otherwise, .. } => [Some(self.edges[taken]), Some(self.edges[otherwise])],
        };
        successors.into_iter().flatten()
    }

    pub fn writes_of(&self, snapshot: &Snapshot) -> &[(Reg, Term)] {
        &self.snapshot_writes[snapshot.writes.start as usize..snapshot.writes.end as usize]
    }

    /// Visits the values that an instruction reads, and those in its snapshot.
    #[inline]
    pub fn visit_uses(&self, instruction: &Instruction, mut visit: impl FnMut(Value)) {
        instruction.reads.into_iter().flatten().for_each(&mut visit);
        if let Some(snapshot) = &instruction.snapshot {
            self.writes_of(snapshot).iter().filter_map(|(_, term)| term.base).for_each(visit);
        }
    }
}
