//! Runs a region's operations on symbolic state, and makes instructions of those that are left with something to do.

use plait_frontend::ir::{Address, Bank, FlagsRecipe, Op, Opcode, Operand, Reg, Region, SiteId, Size, Target};

use super::cfg::{Graph, NodeId, NodeSet, needs_whole_state};
use super::joins::Joins;
use super::sinking::Guards;
use super::ssa::*;
use super::state::{Flags, Place, Pointer, State};
use super::subexpressions::Available;
use crate::{Hints, Pass, PassCounts, Techniques};

/// No instruction is lifted with more integer temporaries.
const MAX_TEMPORARIES: usize = 64;
/// A constant this near the region's head can be in a snapshot, as an offset from its own address.
const MAX_CODE_DISTANCE: u64 = 1 << 30;

pub struct Builder<'a> {
    pub region: &'a Region,
    pub graph: &'a Graph<'a>,
    pub techniques: Techniques,
    pub hints: &'a Hints,
    pub counts: PassCounts,
    pub function: Function,
    pub joins: Joins,
    pub available: Available,
    pub guards: Guards,
    pub state: State,
    pub node: NodeId,
    pub block: BlockId,
    /// How often control gets as far as the current operation.
    pub weight: u32,
    /// That of the current operation.
    pub site: SiteId,
    /// The current instruction ends in an indirect exit, before which no snapshot can be taken.
    pub is_leaving: bool,
    temporaries: [Option<Term>; MAX_TEMPORARIES],
}

/// An operation with what is known of its inputs.
#[derive(Clone, Copy)]
pub struct Resolved {
    pub op: Op,
    /// For those of `a`, `b` and `c` that are renamed, or whose memory has been forwarded.
    pub sources: [Option<Term>; 3],
    /// Its address, if it has one.
    pub place: Option<Place>,
}

impl Resolved {
    /// A source that is a constant or has been renamed.
    pub fn term(&self, position: usize) -> Option<Term> {
        self.sources[position].or([self.op.a, self.op.b, self.op.c][position].constant().map(Term::constant))
    }
}

pub fn build(region: &Region, graph: &Graph, techniques: Techniques, hints: &Hints) -> Option<(Function, PassCounts)> {
    let at_exit = (0..GUEST_REGISTERS).map(Reg::from_index).chain([Reg::FLAGS, super::names::TARGET]);
    let values = at_exit.map(|reg| ValueInfo { naming: Naming::Fixed(reg), bits: 64, low_part: None }).collect();
    let nothing = Value(0);
    let mut builder = Builder {
        region,
        graph,
        techniques,
        hints,
        counts: PassCounts::default(),
        function: Function { values, roots: vec![None; region.traces.len()], ..Function::default() },
        joins: Joins::new(graph),
        available: Available::default(),
        guards: Guards::default(),
        state: State {
            registers: [nothing.into(); GUEST_REGISTERS],
            flags: Flags::Value(nothing),
            slots: Vec::new(),
            stack: nothing,
            private_below: 0,
            touched: 0..0,
            dominators: NodeSet::default(),
            has_passed_snapshot: false,
        },
        node: 0,
        block: 0,
        weight: 0,
        site: SiteId(0),
        is_leaving: false,
        temporaries: [None; MAX_TEMPORARIES],
    };
    builder.run_nodes()?;
    Some((builder.function, builder.counts))
}

fn is_renamed(reg: Reg) -> bool {
    reg.bank() == Bank::Integer && (reg.index() < GUEST_REGISTERS || !reg.is_guest())
}

impl Builder<'_> {
    /// For the result of an operation that stands for part of another.
    pub const SPARE_TEMPORARY: Reg = Bank::Integer.reg(Bank::Integer.first_temporary() + MAX_TEMPORARIES - 1);

    pub fn spare_temporary(&self) -> Term {
        self.temporaries[MAX_TEMPORARIES - 1].expect("it has just been written")
    }

    pub fn runs(&self, pass: Pass) -> bool {
        self.techniques.runs(pass)
    }

    pub fn new_value(&mut self, naming: Naming) -> Value {
        self.function.values.push(ValueInfo { naming, bits: 64, low_part: None });
        Value(self.function.values.len() as u32 - 1)
    }

    /// Makes it the current block.
    pub fn new_block(&mut self, weight: u32) -> BlockId {
        self.function.blocks.push(Block { weight, ..Block::default() });
        self.block = self.function.blocks.len() - 1;
        self.block
    }

    pub fn current(&mut self) -> &mut Block {
        &mut self.function.blocks[self.block]
    }

    /// Makes the current block one at whose start every guest register has a new value, and nothing else is known.
    pub fn start_whole(&mut self) {
        let names = (0..GUEST_REGISTERS).map(Reg::from_index).chain([Reg::FLAGS]);
        let parameters: Vec<_> = names.map(|reg| self.new_value(Naming::Fixed(reg))).collect();
        let state = &mut self.state;
        state.registers = std::array::from_fn(|number| parameters[number].into());
        state.flags = Flags::Value(parameters[GUEST_REGISTERS]);
        state.slots.clear();
        state.stack = parameters[Reg::RSP.index()];
        state.private_below = if self.hints.memory_is_shared { i64::MIN } else { 0 };
        state.touched = 0..0;
        self.current().parameters = parameters;
    }

    /// Runs the operations of the current node. None if the region cannot be optimised.
    pub fn run_operations(&mut self) -> Option<()> {
        let region = self.region;
        for instruction in
            region.ops[self.graph.nodes[self.node].ops.clone()].chunk_by(|one, next| one.site == next.site)
        {
            self.site = instruction[0].site;
            if instruction.iter().any(|op| needs_whole_state(op, region)) {
                self.run_as_it_is(instruction)?;
                continue;
            }
            if self.state.registers[Reg::RSP.index()].base != Some(self.state.stack) {
                self.run_as_it_is(&[])?;
            }
            let target = instruction.last()?.exit.map(|exit| region[exit].target);
            self.is_leaving = matches!(target, Some(Target::Indirect | Target::Return));
            if self.is_leaving {
                self.store_all_sunk(GuestPoint::Site(self.site));
            }
            self.note_push(instruction);
            for (position, op) in instruction.iter().enumerate() {
                let resolved = self.resolve(op)?;
                if op.exit.is_none() {
                    self.operation(resolved);
                } else if !self.control(resolved, position == 0)? {
                    return Some(());
                }
            }
        }
        self.fall_through()
    }

    /// Makes guest state whole, keeps `ops` as they are, and starts afresh after them.
    fn run_as_it_is(&mut self, ops: &[Op]) -> Option<()> {
        let stays = |op: &Op| op.exit.is_none_or(|exit| matches!(self.region[exit].target, Target::Event(_)));
        if !ops.iter().all(|op| stays(op) && op.opcode != Opcode::Jump) {
            return None;
        }
        self.make_whole(GuestPoint::Site(self.site));
        self.current().end = End::Jump(self.function.blocks.len());
        self.new_block(self.weight);
        self.current().instructions.extend(ops.iter().copied().map(Instruction::new));
        self.current().end = End::Jump(self.function.blocks.len());
        self.new_block(self.weight);
        self.start_whole();
        Some(())
    }

    fn read(&mut self, reg: Reg) -> Option<Term> {
        match reg.number().checked_sub(Bank::Integer.first_temporary()) {
            Some(temporary) => *self.temporaries.get(temporary)?,
            None if is_renamed(reg) => Some(self.state.registers[reg.index()]),
            None => {
                let copy = Instruction::new(Op::new(Opcode::Move, Size::B64).b(reg));
                Some(self.emit_value(copy, Naming::Free).into())
            }
        }
    }

    pub fn write(&mut self, reg: Reg, term: Term) {
        match reg.number().checked_sub(Bank::Integer.first_temporary()) {
            Some(temporary) => {
                // One beyond the table reads as unwritten.
                if let Some(slot) = self.temporaries.get_mut(temporary) {
                    *slot = Some(term);
                }
            }
            None => self.state.registers[reg.index()] = term,
        }
    }

    fn resolve(&mut self, op: &Op) -> Option<Resolved> {
        let mut sources = [None; 3];
        for (source, operand) in sources.iter_mut().zip([op.a, op.b, op.c]) {
            if let Some(reg) = operand.reg().filter(|&reg| is_renamed(reg)) {
                *source = Some(self.read(reg)?);
            }
        }
        let has_address = op.accesses_memory() || op.opcode.has_bare_address() || op.address.base.is_some();
        let place = if has_address { Some(self.place_of(op.address)?) } else { None };
        Some(Resolved { op: *op, sources, place })
    }

    fn place_of(&mut self, address: Address) -> Option<Place> {
        let mut term = |reg: Option<Reg>| reg.map_or(Some(Term::constant(0)), |reg| self.read(reg));
        let (base, index) = (term(address.base)?, term(address.index)?);
        let offset = address.displacement.wrapping_add(base.offset).wrapping_add(index.offset << address.shift);
        let pointer = match (base.base, index.base) {
            (base, None) => Pointer { base, index: None, shift: 0 },
            (None, index) if address.shift == 0 => Pointer { base: index, index: None, shift: 0 },
            (base, index) => Pointer { base, index, shift: address.shift },
        };
        let mut place = Place { pointer, offset, bytes: address.bytes };
        // A table's address is better kept in a register than added at each use.
        if i32::try_from(offset).is_err() && pointer.base.is_some() != pointer.index.is_some() {
            let table = self.constant_in_register(offset);
            place.pointer = Pointer { base: Some(table), index: pointer.index.or(pointer.base), shift: pointer.shift };
            place.offset = 0;
        }
        Some(place)
    }

    pub fn operation(&mut self, mut resolved: Resolved) {
        if !resolved.op.accesses_memory() || !self.access_memory(&mut resolved) {
            self.compute(resolved);
        }
    }

    /// Carries out an operation whose memory, if it has any, needs no more thought.
    pub fn compute(&mut self, mut resolved: Resolved) {
        self.look_through_extensions(&mut resolved);
        let op = resolved.op;
        let dst = op.dst.reg().filter(|&dst| is_renamed(dst));
        let folded = if op.dst == Operand::None || dst.is_some() { self.fold(&resolved) } else { None };
        let mut result = folded.and_then(|folded| folded.result);
        if let Some(flags) = folded.and_then(|folded| folded.flags) {
            self.state.flags = flags;
        } else if folded.is_none() || op.flags_out.is_some() {
            let instruction = self.instruction(&resolved);
            let computed = self.emit_or_reuse(instruction);
            if let Some(value) = computed {
                self.describe(value, &resolved);
            }
            result = result.or(computed.map(Term::from));
        }
        if let (Some(dst), Some(result)) = (dst, result) {
            self.write(dst, result);
        }
        // If both name one register, it gets the second result.
        if let Some(dst2) = op.dst2.filter(|&dst2| is_renamed(dst2))
            && let Some(second) = self.current().instructions.last().and_then(|last| last.writes[1])
        {
            self.write(dst2, second.into());
        }
    }

    /// The operation, with its inputs in registers and a snapshot if it may fault. It has no results yet.
    pub fn instruction(&mut self, resolved: &Resolved) -> Instruction {
        use Opcode::*;
        let mut instruction = Instruction::new(resolved.op);
        let opcode = resolved.op.opcode;
        let takes_constants = matches!(opcode, Move | Add | Sub | And | Or | Xor | Compare | Test | Set(_));
        for (position, source) in resolved.sources.into_iter().enumerate() {
            match (source, source.and_then(Term::as_constant).filter(|_| takes_constants)) {
                (_, Some(constant)) if position == 0 => instruction.op.a = constant.into(),
                (_, Some(constant)) => instruction.op.b = constant.into(),
                (Some(term), None) => instruction.read(position, self.in_register(term)),
                (None, None) => {}
            }
        }
        instruction.op.address = Address::default();
        if let Some(place) = resolved.place {
            set_address(&mut instruction, &place);
        }
        if resolved.op.flags_in.is_some() {
            instruction.reads[FLAGS_IN] = Some(self.flags_in_register());
        }
        if resolved.op.may_fault() {
            instruction.snapshot = Some(self.snapshot(GuestPoint::Site(self.site)));
        }
        instruction
    }

    /// Adds an instruction, with new values for the results that are renamed. Gives that of `dst`.
    pub fn emit(&mut self, mut instruction: Instruction) -> Option<Value> {
        let op = instruction.op;
        for (value, reg) in instruction.writes.iter_mut().zip([op.dst.reg(), op.dst2]) {
            if let Some(reg) = reg.filter(|&reg| is_renamed(reg)) {
                *value = Some(self.new_value(if reg.is_guest() { Naming::Preferred(reg) } else { Naming::Free }));
            }
        }
        if op.flags_out.is_some() {
            let flags = self.new_value(Naming::Fixed(Reg::FLAGS));
            instruction.writes[FLAGS_OUT] = Some(flags);
            self.state.flags = Flags::Value(flags);
        }
        let result = instruction.writes[0];
        self.current().instructions.push(instruction);
        result
    }

    /// Adds an instruction that no guest operation stands behind, to compute one value.
    pub fn emit_value(&mut self, mut instruction: Instruction, naming: Naming) -> Value {
        instruction.op = Op { site: self.site, ..instruction.op.to(super::names::TARGET) };
        let value = self.emit(instruction).expect("a temporary is renamed");
        self.function.values[value.index()].naming = naming;
        value
    }

    /// A constant as a term, unless no snapshot could hold it.
    pub fn constant(&mut self, constant: i64) -> Term {
        let head = self.region.traces[0].guest.unwrap_or(0);
        if i32::try_from(constant).is_ok() || head.abs_diff(constant as u64) < MAX_CODE_DISTANCE {
            Term::constant(constant)
        } else {
            self.constant_in_register(constant).into()
        }
    }

    fn constant_in_register(&mut self, constant: i64) -> Value {
        let load = Op { site: self.site, ..Op::new(Opcode::Move, Size::B64).to(super::names::TARGET).b(constant) };
        self.emit_or_reuse(Instruction::new(load)).expect("a temporary is renamed")
    }

    pub fn in_register(&mut self, term: Term) -> Value {
        let Some(base) = term.base else {
            return self.emit_value(Instruction::new(Op::new(Opcode::Move, Size::B64).b(term.offset)), Naming::Free);
        };
        if term.offset == 0 {
            return base;
        }
        let mut sum = Instruction::new(Op::new(Opcode::Lea, Size::B64).at(Address::absolute(term.offset as u64, 0)));
        sum.read(BASE, base);
        // The guest's register takes the sum, so that its base can die. The stack pointer lives on anyway.
        let holder = self.state.registers.iter().position(|held| *held == term).filter(|_| base != self.state.stack);
        let value =
            self.emit_value(sum, holder.map_or(Naming::Free, |number| Naming::Preferred(Reg::from_index(number))));
        if let Some(number) = holder {
            self.state.registers[number] = value.into();
        }
        value
    }

    pub fn flags_in_register(&mut self) -> Value {
        if let Flags::Recipe { opcode, size, a, b } = self.state.flags {
            let opcode = match opcode {
                Opcode::Sub => Opcode::Compare,
                Opcode::And => Opcode::Test,
                _ => opcode,
            };
            let mut op = Op { site: self.site, ..Op::new(opcode, size).a(a.offset).b(b) };
            if !matches!(opcode, Opcode::Compare | Opcode::Test) {
                op = op.to(super::names::TARGET);
            }
            let mut instruction = Instruction::new(op);
            if let Some(base) = a.base {
                let mut sum =
                    Instruction::new(Op::new(Opcode::Lea, Size::B64).at(Address::absolute(a.offset as u64, 0)));
                sum.read(BASE, base);
                instruction.read(0, if a.offset == 0 { base } else { self.emit_value(sum, Naming::Free) });
            }
            self.emit(instruction);
        }
        match self.state.flags {
            Flags::Value(flags) => flags,
            Flags::Recipe { .. } => unreachable!("the recipe has just been followed"),
        }
    }

    pub fn snapshot(&mut self, place: GuestPoint) -> Snapshot {
        let State { registers, flags, slots, has_passed_snapshot, .. } = &mut self.state;
        let writes = &mut self.function.snapshot_writes;
        let start = writes.len() as u32;
        writes.extend((0..GUEST_REGISTERS).map(Reg::from_index).zip(*registers));
        match (*flags, flags.as_constant()) {
            (Flags::Value(value), _) => writes.push((Reg::FLAGS, value.into())),
            (_, Some(constant)) => writes.push((Reg::FLAGS, Term::constant(constant as i64))),
            (Flags::Recipe { opcode, a, b, .. }, None) => {
                let opcode = if opcode == Opcode::Add { opcode } else { Opcode::Sub };
                let recipe = Term::constant(FlagsRecipe::new(Reg::FLAGS, opcode, Size::B64).code().into());
                writes.extend([(Reg::OPERAND, a), (Reg::OPERATION, recipe), (Reg::FLAGS_OF, Term::constant(b))]);
            }
        }
        for slot in slots.iter().filter(|slot| slot.is_sunk) {
            let address = Term { base: slot.place.pointer.base, offset: slot.place.offset };
            writes.extend([(Reg::OPERAND, address), (Reg::stored(slot.place.bytes), slot.value)]);
        }
        *has_passed_snapshot = true;
        Snapshot { place, writes: start..writes.len() as u32 }
    }
}

pub fn set_address(instruction: &mut Instruction, place: &Place) {
    let Pointer { base, index, shift } = place.pointer;
    instruction.op.address = Address { shift, ..Address::absolute(place.offset as u64, place.bytes) };
    for (position, value) in [(BASE, base), (INDEX, index)] {
        if let Some(value) = value {
            instruction.read(position, value);
        }
    }
}

pub fn has_renamed_result(op: &Op) -> bool {
    op.dst.reg().is_some_and(is_renamed)
}
