//! Keeps renamed flags as recipes, since saving and restoring the host's takes many instructions.
//!
//! A comparison is made only where its flags are read, and again if they have been lost since. Flags that have no recipe
//! stay in the register that they name.

use plait_frontend::ir::{Access, Address, Bank, FlagUse, Op, Opcode, Operand, Reg, Size};

use super::knowledge::{Recipe, Term, is_integer};
use super::{Lowering, Unlowerable};
use crate::host::reg_set::RegSet;

fn flags_register(operand: Operand) -> Option<Reg> {
    operand.reg().filter(|reg| reg.bank() == Bank::Flags)
}

fn term(operand: Operand, size: Size) -> Option<Term> {
    let unused = u64::BITS.checked_sub(size.bits())?;
    match operand {
        Operand::Reg(reg) => is_integer(reg).then_some(Term { base: Some(reg), addend: 0 }),
        Operand::Constant(value) => Some(Term { base: None, addend: (value << unused >> unused).try_into().ok()? }),
        Operand::None | Operand::Memory => None,
    }
}

/// The recipe for the flags of `op` in terms of its result, which is likelier to stay in a register than its sources are.
fn recipe_from_result(op: &Op) -> Option<Recipe> {
    let (size, result) = (op.size, term(op.dst, op.size)?);
    let constant = || term(op.b, size).filter(|b| b.base.is_none());
    match op.opcode {
        Opcode::And | Opcode::Or | Opcode::Xor | Opcode::ShiftXor(_) => {
            Some(Recipe { opcode: Opcode::And, size, a: result, b: result })
        }
        Opcode::Add | Opcode::Sub => {
            let b = constant()?;
            let addend = if op.opcode == Opcode::Add { b.addend.checked_neg()? } else { b.addend };
            Some(Recipe { opcode: op.opcode, size, a: Term { addend, ..result }, b })
        }
        _ => None,
    }
}

fn recipe_from_sources(op: &Op) -> Option<Recipe> {
    use Opcode::*;
    let (size, a) = (op.size, term(op.a, op.size)?);
    let shifts = || op.b.constant().is_some_and(|count| count > 0 && count < size.bits().into());
    match op.opcode {
        Add => Some(Recipe { opcode: Add, size, a, b: term(op.b, size)? }),
        Sub | Compare => Some(Recipe { opcode: Sub, size, a, b: term(op.b, size)? }),
        Test => Some(Recipe { opcode: And, size, a, b: term(op.b, size)? }),
        Negate => Some(Recipe { opcode: Sub, size, a: Term { base: None, addend: 0 }, b: a }),
        ShiftLeft | ShiftRight | ShiftRightSigned if shifts() => {
            Some(Recipe { opcode: op.opcode, size, a, b: term(op.b, size)? })
        }
        _ => None,
    }
}

/// Whether a host is likely to do `op` without touching its flags, if they are not wanted. Only speed depends on it.
fn can_spare_flags(op: &Op) -> bool {
    use Opcode::*;
    let has_form = match op.opcode {
        Add | Increment | Decrement | ShiftLeft | ShiftRight | ShiftRightSigned => true,
        Sub | RotateLeft | RotateRight => op.b.constant().is_some(),
        _ => false,
    };
    has_form && op.size >= Size::B32 && !op.accesses_memory()
}

impl Lowering<'_> {
    /// Takes over a copy between flags registers, if its source has a recipe.
    pub(super) fn copies_flags(&mut self, op: &Op) -> bool {
        let (Opcode::Move, Some(dst), Some(source)) = (op.opcode, flags_register(op.dst), flags_register(op.b)) else {
            return false;
        };
        self.known.recipe(source).inspect(|&recipe| self.known.set_recipe(dst, Some(recipe))).is_some()
    }

    /// The register of the lowered code in which to make the flags of `flags`. The guest's is best, since exits want it.
    fn holder_for(&self, flags: Reg, live: &RegSet) -> Reg {
        if live.contains(Reg::FLAGS) && self.known.recipe(Reg::FLAGS).is_none() { flags } else { Reg::FLAGS }
    }

    /// The register of the lowered code that has the value of `flags`, once any recipe has been followed.
    fn flags_in_register(&mut self, flags: Reg) -> Reg {
        let Some(recipe) = self.known.recipe(flags) else { return flags };
        self.known.holder_of(recipe).unwrap_or_else(|| {
            let holder = self.holder_for(flags, &self.live_before());
            self.follow(recipe, holder);
            holder
        })
    }

    /// Puts flags in the register that they name.
    fn settle_flags(&mut self, flags: Reg) {
        if let Some(recipe) = self.known.recipe(flags) {
            if self.known.holder_of(recipe) != Some(flags) {
                self.follow(recipe, flags);
            }
            self.known.set_recipe(flags, None);
        }
    }

    /// The same for all of them. The guest's come last, and so stay in the host's.
    pub(super) fn settle_all_flags(&mut self) {
        while let Some(&(flags, _)) = self.known.recipes.last() {
            self.settle_flags(flags);
        }
        self.known.in_host = None;
    }

    fn follow(&mut self, recipe: Recipe, holder: Reg) {
        let Recipe { opcode, size, a, b } = recipe;
        let [a, b] = [(a, self.scratch[0]), (b, self.scratch[1])].map(|(term, scratch)| match term {
            Term { base: None, addend } => Operand::Constant(addend.into()),
            Term { base: Some(base), addend: 0 } => base.into(),
            Term { base: Some(base), addend } => {
                self.emit(Op::new(Opcode::Lea, Size::B64).to(scratch).at(Address::new(base, addend.into(), 0)));
                scratch.into()
            }
        });
        let op = match opcode {
            Opcode::Sub => Op::new(Opcode::Compare, size),
            Opcode::And => Op::new(Opcode::Test, size),
            _ => Op::new(opcode, size).to(self.scratch[0]),
        };
        self.emit(Op { flags_in: None, flags_out: Some(holder), ..op.a(a).b(b) });
        self.known.in_host = Some((recipe, holder));
    }

    /// `op`, once the flags that it reads have been made. Only text that someone has written reads them as a number.
    pub(super) fn read_flags(&mut self, op: Op) -> Op {
        let as_numbers = op.flagless().reads().filter(|reg| reg.bank() == Bank::Flags);
        as_numbers.for_each(|flags| self.settle_flags(flags));
        Op { flags_in: op.flags_in.map(|flags| self.flags_in_register(flags)), ..op }
    }

    /// Loads the memory source of `op` by itself, if that gives its flags a recipe.
    pub(super) fn separate_load(&mut self, op: Op) -> Result<Op, Unlowerable> {
        let is_wanted = op.flags_out.is_some_and(|flags| self.is_live_after(flags));
        if !is_wanted || !op.loads() || op.stores() || op.access != Access::Plain || recipe_from_result(&op).is_some() {
            return Ok(op);
        }
        let with_loaded = |loaded: Reg| {
            let [a, b] = [op.a, op.b].map(|source| if source == Operand::Memory { loaded.into() } else { source });
            Op { a, b, address: Address::default(), ..op }
        };
        if op.flags_in.is_some() || recipe_from_sources(&with_loaded(self.scratch[0])).is_none() {
            return Ok(op);
        }
        let load = match op.size {
            Size::B8 | Size::B16 => Op::new(Opcode::ZeroExtend(op.size), Size::B32),
            _ => Op::new(Opcode::Move, op.size),
        };
        let load = self.with_snapshot(Op { site: op.site, ..load.b(Operand::Memory).at(op.address) });
        // Nothing else may take a spare register until the recipe names this one.
        self.before_writes(&op)?;
        let loaded = self.spare_register()?;
        self.ops.push(load.to(loaded));
        Ok(with_loaded(loaded))
    }

    /// Emits `op`, unless a recipe can stand for all that it does.
    pub(super) fn write_flags(&mut self, mut op: Op) -> Result<(), Unlowerable> {
        let flags = op.flags_out;
        let mut recipe = None;
        if let Some(flags) = flags.filter(|_| op.flags_in.is_none()) {
            recipe = recipe_from_result(&op);
            if recipe.is_none() {
                recipe = self.recipe_from_kept_sources(&op, flags)?;
            }
        }
        let live = self.values.after[self.place.op];
        if let (Some(flags), Some(recipe)) = (flags, recipe) {
            self.known.set_recipe(flags, Some(recipe));
            if op.dst == Operand::None {
                return Ok(());
            }
            let is_computed = |reg: Reg| reg.bank() == Bank::Flags && self.known.recipe(reg).is_none();
            let is_better_without = !live.contains(flags) || live.iter().any(is_computed);
            op = op.flagless();
            op.flags_out = (!is_better_without || !can_spare_flags(&op)).then(|| self.holder_for(flags, &live));
        }
        self.ops.push(op);
        self.after_writes(&op);

        let computed = op.writes().filter(|reg| reg.bank() == Bank::Flags && recipe.is_none());
        computed.for_each(|flags| self.known.set_recipe(flags, None));
        let makes_flags = matches!(op.opcode.properties().flags, FlagUse::Writes | FlagUse::Updates);
        if op.flags_out.is_some() || flags_register(op.dst).is_some() || makes_flags && !can_spare_flags(&op) {
            self.known.in_host = recipe.zip(op.flags_out);
        }
        Ok(())
    }

    /// Copies a source first, if `op` overwrites it.
    fn recipe_from_kept_sources(&mut self, op: &Op, flags: Reg) -> Result<Option<Recipe>, Unlowerable> {
        let Some(recipe) = recipe_from_sources(op).filter(|_| !op.accesses_memory()) else { return Ok(None) };
        self.known.set_recipe(flags, Some(recipe));
        self.before_writes(op)?;
        Ok(self.known.recipe(flags))
    }
}
