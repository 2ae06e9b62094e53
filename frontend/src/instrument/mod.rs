//! Lets a tool add counters and records to a basic block, before the translator sees it.
//!
//! An instrumented block begins with one [`Opcode::Tally`], which counts the block and advances the thread's clock by all
//! its instructions. If the thread then stops part way, the site where it stopped names the block, and the runtime takes
//! back the instructions that were not completed, with their records.

mod accesses;
mod regions;
mod repeats;
mod transfers;

use std::ops::Range;

use smallvec::SmallVec;

use crate::ir::{Address, Append, Bank, Op, Opcode, Operand, Reg, Region, ScopeEdge, Site, SiteId, Size};
use crate::lift::Repeats;
pub use accesses::MemoryAccess;
pub(crate) use regions::count_exits;
pub use regions::remove_instrumentation;
pub use repeats::Repetitions;
pub use transfers::{Outcome, Transfer};

/// Numbers a translated block within its process, from 1 up. Code that is translated twice may have two numbers.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct BlockId(pub u32);

/// What region formation asks of the runtime, for code that is instrumented.
pub trait Instrumenter {
    /// The address at which the block from `start` must end, if no branch ends it first.
    fn block_limit(&mut self, start: u64) -> u64;

    fn may_inline(&mut self, callee: u64) -> bool;

    /// Whether a repeated string instruction becomes a loop that does one element at a time.
    fn expands_repeats(&self) -> bool {
        false
    }

    /// The same, with more choices.
    fn repeats(&self) -> Repeats {
        if self.expands_repeats() { Repeats::ByElement } else { Repeats::Whole }
    }

    /// Whether each exit of a hot region needs a count, and so each jump that follows a branch gets a counter.
    fn counts_exits(&self) -> bool;

    fn keeps_clock(&self) -> bool;

    /// Numbers the block that has these sites and bytes. Sites with no length are no instructions.
    fn add_block(&mut self, sites: &[Site], bytes: &[u8]) -> BlockId;

    fn instrument(&mut self, block: &mut Block);
}

/// One instruction of a [`Block`].
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct Instruction<'a> {
    pub address: u64,
    pub bytes: &'a [u8],
    site: SiteId,
    /// How many come after it in the block.
    later: u32,
}

/// What to put in a record's `value`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Value {
    /// Whatever the buffer held before. It saves a store.
    Unspecified,
    Constant(u64),
    /// One of the guest's general registers, as it is before the instruction.
    Register(Reg),
}

/// A basic block: instructions with one entrance, of which only the last can branch.
pub struct Block<'a> {
    id: BlockId,
    instructions: &'a [Instruction<'a>],
    region: &'a mut Region,
    /// The block's operations are the region's from here on.
    first_op: usize,
    falls_to: Option<u64>,
    is_counted: bool,
    opens_scope: bool,
    stops_after: bool,
    /// Operations to add, each with the index of the one that it goes before.
    additions: SmallVec<[(usize, Op); 2]>,
}

/// A block that has just been lifted to the end of a region.
pub(crate) struct LiftedBlock<'a> {
    pub first_op: usize,
    pub first_site: usize,
    pub bytes: &'a [u8],
    pub falls_to: Option<u64>,
}

pub(crate) fn instrument(instrumenter: &mut dyn Instrumenter, lifted: LiftedBlock, region: &mut Region) {
    let LiftedBlock { first_op, first_site, bytes, falls_to } = lifted;
    let instructions: SmallVec<[_; 16]> = list_instructions(&region.sites, first_site, bytes).collect();
    let instructions = &instructions[..];
    let Some(start) = instructions.first().map(|first| first.address) else { return };
    let id = instrumenter.add_block(&region.sites[first_site..], bytes);
    let (is_counted, opens_scope, stops_after, additions) = Default::default();
    let mut block =
        Block { id, instructions, region, first_op, falls_to, is_counted, opens_scope, stops_after, additions };
    instrumenter.instrument(&mut block);

    let length = block.instructions.len();
    let Block { is_counted, opens_scope, stops_after, mut additions, .. } = block;
    additions.sort_by_key(|&(position, _)| position);
    for (position, op) in additions.into_iter().rev() {
        region.ops.insert(position, op);
    }
    if is_counted || instrumenter.keeps_clock() {
        for site in &mut region.sites[first_site..] {
            site.run = id.0;
        }
        let mut tally = Op { site: region.add_site(Site::new(start, 0)), ..Op::new(Opcode::Tally, Size::B64) };
        if is_counted {
            tally = tally.a(i64::from(id.0));
        }
        if instrumenter.keeps_clock() {
            tally = tally.b(length as i64);
        }
        region.ops.insert(first_op, tally);
    }
    if opens_scope {
        let site = region.add_site(Site::new(start, 0));
        region.ops.insert(first_op, Op { site, ..ScopeEdge::Open.op() });
    }
    if stops_after {
        transfers::leave_for_runtime(region);
    }
}

fn list_instructions<'a>(
    sites: &[Site],
    first_site: usize,
    mut rest: &'a [u8],
) -> impl Iterator<Item = Instruction<'a>> {
    let sites = sites.iter().zip(0..).skip(first_site).filter(|(site, _)| site.length > 0);
    let mut later = sites.clone().count() as u32;
    let instruction = move |(site, index): (&Site, u32)| {
        later -= 1;
        let bytes = rest.split_off(..site.length.into()).unwrap_or_default();
        Instruction { address: site.address, bytes, site: SiteId(index), later }
    };
    sites.map(instruction)
}

impl<'a> Block<'a> {
    pub fn id(&self) -> BlockId {
        self.id
    }

    /// The guest addresses of its bytes.
    pub fn range(&self) -> Range<u64> {
        self.instructions[0].address..self.last().address.wrapping_add(self.last().bytes.len() as u64)
    }

    /// There is at least one.
    pub fn instructions(&self) -> &'a [Instruction<'a>] {
        self.instructions
    }

    pub fn first(&self) -> Instruction<'a> {
        self.instructions[0]
    }

    pub fn last(&self) -> Instruction<'a> {
        self.instructions[self.instructions.len() - 1]
    }

    /// Gives the block a counter, from which the runtime knows how often each of its instructions was completed.
    pub fn count(&mut self) {
        self.is_counted = true;
    }

    /// Appends a record each time that `instruction` runs. Its `address` is the stack pointer before the instruction.
    pub fn record(&mut self, instruction: Instruction, tag: u32, value: Value) {
        let append = instruction.append(tag).a(value.operand());
        self.additions.push((self.ops_of(instruction).start, append));
    }

    /// The block begins a function, whose calls are [scopes](ScopeEdge).
    pub fn open_scope(&mut self) {
        self.opens_scope = true;
    }

    /// If the block ends in a return, that may close a [scope](ScopeEdge).
    pub fn close_scope(&mut self) {
        if self.transfer() == Some(Transfer::Return) {
            // After the load of the return address, which may fault, and before the stack pointer moves.
            self.add(self.last(), self.ops_of(self.last()).start + 1, [ScopeEdge::Close.op()]);
        }
    }

    /// Those that write the stack pointer, other than by adding a constant to it.
    pub(crate) fn stack_pointer_writers(&self) -> impl Iterator<Item = &Instruction<'a>> {
        let is_adjustment = |op: &Op| match op.opcode {
            Opcode::Lea => op.address.base == Some(Reg::RSP),
            opcode => matches!(opcode, Opcode::Add | Opcode::Sub),
        };
        let ops = self.region.ops[self.first_op..].iter();
        let writers =
            ops.filter(move |op| (op.dst == Reg::RSP.into() || op.dst2 == Some(Reg::RSP)) && !is_adjustment(op));
        writers.filter_map(|op| self.instructions.iter().find(|instruction| instruction.site == op.site))
    }

    pub fn is_counted(&self) -> bool {
        self.is_counted
    }

    /// Whether anything has asked for a record.
    pub fn has_records(&self) -> bool {
        !self.additions.is_empty()
    }

    /// The indices of an instruction's operations. A `nop` has none, and lies after those of the instruction before.
    fn ops_of(&self, instruction: Instruction) -> Range<usize> {
        let ops = &self.region.ops[self.first_op..];
        let is_up_to_it = |op: &Op| op.site <= instruction.site && self.region[op.site].length > 0;
        let end = ops.iter().rposition(is_up_to_it).map_or(0, |last| last + 1);
        let own = ops[..end].iter().rev().take_while(|op| op.site == instruction.site).count();
        self.first_op + end - own..self.first_op + end
    }

    /// Temporaries of `bank` that the instruction does not use.
    fn spare_registers<const N: usize>(&self, instruction: Instruction, bank: Bank) -> [Reg; N] {
        let used = self.region.ops[self.ops_of(instruction)].iter().flat_map(Op::writes);
        let in_bank = used.filter(|reg| reg.bank() == bank);
        let first = in_bank.map(|reg| reg.number() + 1).fold(bank.first_temporary(), usize::max);
        std::array::from_fn(|index| bank.reg(first + index))
    }

    /// Adds operations of `instruction` before the operation at `position`.
    fn add(&mut self, instruction: Instruction, position: usize, ops: impl IntoIterator<Item = Op>) {
        self.additions.extend(ops.into_iter().map(|op| (position, Op { site: instruction.site, ..op })));
    }
}

impl Instruction<'_> {
    /// An operation that appends `tag` and the stack pointer.
    fn append(self, tag: u32) -> Op {
        let op = Op { site: self.site, ..Op::new(Opcode::Note, Size::B64).at(Address::new(Reg::RSP, 0, 0)) };
        Append { tag, later_instructions: self.later, unless_within: None }.apply(op)
    }
}

impl Value {
    fn operand(self) -> Operand {
        match self {
            Value::Unspecified => Operand::None,
            Value::Constant(value) => Operand::Constant(value as i64),
            Value::Register(reg) => {
                assert!(reg.is_guest() && reg.bank() == Bank::Integer, "{reg} is no general register of the guest");
                Operand::Reg(reg)
            }
        }
    }
}
