//! What each x86 instruction means, as IR. There is a file for each family of instructions.
//!
//! An instruction does everything that can fault before it changes a guest register, so that a fault shows the state
//! before it. [`verify`](crate::ir::verify) checks that, and lists the exceptions.

mod arithmetic;
mod bits;
mod control;
mod hints;
mod moves;
mod operands;
mod segments;
mod stack;
mod strings;
mod system;
mod vector;
mod x87;

use iced_x86::Instruction;

use crate::features::{Feature, Features};
use crate::ir::{Address, Bank, Event, Exit, Op, Opcode, Operand, Reg, Region, Site, SiteId, Size, Target};

/// What lifting depends on, beside the instruction.
#[derive(Clone, Copy, Debug)]
pub struct LiftOptions {
    pub features: Features,
}

/// Why an instruction has no operations. It raises the event instead.
type LiftResult = Result<(), Event>;

/// Says that the instruction belongs to another family.
const NOT_LIFTED: LiftResult = Err(Event::NotLifted);

/// Appends a site for `instruction`, and its operations, to `region`.
pub fn lift(instruction: &Instruction, options: &LiftOptions, region: &mut Region) {
    lift_with(instruction, options, Repeats::Whole, region);
}

/// What a repeated string instruction becomes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Repeats {
    /// One operation, if there is one for it.
    Whole,
    /// The same if it copies or fills, so that its count says in advance how much it will do. Otherwise a loop.
    WholeIfCertain,
    /// A loop that does one element at a time.
    ByElement,
}

pub(crate) fn lift_with(instruction: &Instruction, options: &LiftOptions, repeats: Repeats, region: &mut Region) {
    let site = region.add_site(Site::new(instruction.ip(), instruction.len() as u8));
    let start = region.ops.len();
    let mut lifter = Lifter {
        instruction,
        options,
        repeats,
        region,
        site,
        address: Address::default(),
        integer_temporaries: 0,
        vector_temporaries: 0,
    };
    if let Err(event) = lifter.any_family() {
        lifter.region.ops.truncate(start);
        lifter.raise(event);
    }
}

/// The state of lifting one instruction.
struct Lifter<'a> {
    instruction: &'a Instruction,
    options: &'a LiftOptions,
    repeats: Repeats,
    region: &'a mut Region,
    site: SiteId,
    /// What [`Operand::Memory`] stands for in the operations that are emitted next.
    address: Address,
    /// How many temporaries are taken. They die with the instruction.
    integer_temporaries: usize,
    vector_temporaries: usize,
}

impl Lifter<'_> {
    fn any_family(&mut self) -> LiftResult {
        let families = [
            Self::moves,
            Self::arithmetic,
            Self::control,
            Self::stack,
            Self::bits,
            Self::hints,
            Self::strings,
            Self::vector,
            Self::x87,
            Self::system,
        ];
        for family in families {
            let result = family(self);
            if result != NOT_LIFTED {
                return result;
            }
        }
        NOT_LIFTED
    }

    fn require(&self, feature: Feature) -> LiftResult {
        if self.options.features.has(feature) { Ok(()) } else { Err(Event::InvalidOpcode) }
    }

    #[inline]
    fn emit(&mut self, mut op: Op) {
        op.site = self.site;
        if op.accesses_memory() {
            op.address = self.address;
        }
        self.region.ops.push(op);
    }

    fn temporary(&mut self, bank: Bank) -> Reg {
        let taken = if bank == Bank::Vector { &mut self.vector_temporaries } else { &mut self.integer_temporaries };
        *taken += 1;
        bank.reg(bank.first_temporary() + *taken - 1)
    }

    /// Emits `op` into a new integer temporary.
    fn compute(&mut self, op: Op) -> Reg {
        let result = self.temporary(Bank::Integer);
        self.emit(op.to(result));
        result
    }

    /// `dst = source`, as x86 writes a register or memory of that size.
    fn assign(&mut self, size: Size, dst: impl Into<Operand>, source: impl Into<Operand>) {
        self.emit(merging(Op::new(Opcode::Move, size).to(dst).b(source)));
    }

    fn leave(&mut self, op: Op, exit: Exit) {
        let exit = Some(self.region.add_exit(exit));
        self.emit(Op { exit, ..op });
    }

    /// Ends the instruction by handing it to the runtime.
    fn raise(&mut self, event: Event) {
        self.leave(Op::new(Opcode::Jump, Size::B64), Exit::to(Target::Event(event)));
    }
}

/// Gives a narrow result the upper bits of the register that it goes to.
fn merging(op: Op) -> Op {
    if op.size.merges() && op.dst.reg().is_some() { op.a(op.dst) } else { op }
}
