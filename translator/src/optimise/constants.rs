//! Propagates copies and constants, and follows how wide values are.

use plait_frontend::ir::scalar::{Inputs, can_evaluate, evaluate};
use plait_frontend::ir::{Effect, Opcode, Operand, Size};

use super::build::{Builder, Resolved};
use super::ssa::{Term, Value};
use super::state::Flags;
use crate::Pass;

/// What an operation comes to. If it makes flags and they are not given, it must still run for their sake.
#[derive(Clone, Copy)]
pub struct Folded {
    pub result: Option<Term>,
    pub flags: Option<Flags>,
}

fn sum(term: Term, addend: i64) -> Option<Term> {
    let offset = term.offset.checked_add(addend).filter(|&offset| i32::try_from(offset).is_ok())?;
    Some(Term { offset, ..term })
}

impl Builder<'_> {
    fn bits(&self, term: Term) -> u32 {
        match term {
            Term { base: None, offset } => u64::BITS - offset.leading_zeros(),
            Term { base: Some(value), offset: 0 } => self.function.values[value.index()].bits.into(),
            _ => u64::BITS,
        }
    }

    /// The simplest term that equals `term` at `size`.
    pub fn narrowed(&self, term: Term, size: Size) -> Term {
        let whole = term.base.filter(|_| term.offset == 0);
        match whole.and_then(|value| self.function.values[value.index()].low_part) {
            Some((valid, earlier)) if size <= valid => self.narrowed(earlier, size),
            _ => term,
        }
    }

    /// Where an operation reads only the low part of a source, it may as well read what that part came from.
    pub fn look_through_extensions(&self, resolved: &mut Resolved) {
        use Opcode::*;
        let op = &resolved.op;
        let keeps_upper_bits = op.size.merges() && op.dst != Operand::None;
        let sizes = match op.opcode {
            ZeroExtend(from) | SignExtend(from) => [None, Some(from)],
            Move | Add | Sub | And | Or | Xor | Compare | Test => {
                [(!keeps_upper_bits).then_some(op.size), Some(op.size)]
            }
            _ => return,
        };
        for (source, size) in resolved.sources.iter_mut().zip(sizes) {
            if let (Some(term), Some(size)) = (source, size) {
                *term = self.narrowed(*term, size);
            }
        }
    }

    /// Notes what the operation says about its result.
    pub fn describe(&mut self, result: Value, resolved: &Resolved) {
        use Opcode::*;
        let op = &resolved.op;
        let [a, b] = [0, 1].map(|position| resolved.term(position).map_or(u64::BITS, |term| self.bits(term)));
        let width = op.size.bits().min(u64::BITS);
        let own_bits = match op.opcode {
            Move => b.min(width),
            ZeroExtend(from) => b.min(from.bits()),
            And => a.min(b).min(width),
            Or | Xor => a.max(b).min(width),
            Set(_) => 1,
            Add | Sub | Lea | SignExtend(_) | Multiply | Negate | Not | Increment | Decrement | Select(_) => width,
            _ => u64::BITS,
        };
        let info = &mut self.function.values[result.index()];
        if !op.size.merges() || a <= width {
            info.bits = own_bits as u8;
        }
        let low_size = match op.opcode {
            Move => op.size,
            ZeroExtend(from) | SignExtend(from) => from,
            _ => return,
        };
        info.low_part = resolved.sources[1].map(|source| (low_size, source));
    }

    pub fn fold(&mut self, resolved: &Resolved) -> Option<Folded> {
        let op = &resolved.op;
        if op.accesses_memory() || op.effect() != Effect::Pure || op.dst2.is_some() || !can_evaluate(op.opcode) {
            return None;
        }
        let copy = self.copied(resolved).map(|term| Folded { result: Some(term), flags: None });
        if copy.is_some() || !self.runs(Pass::Constants) {
            return copy.or_else(|| self.adjusted(resolved).filter(|folded| self.is_on_stack(folded)));
        }
        let folded = self.evaluated(resolved).or_else(|| self.adjusted(resolved));
        self.counts[Pass::Constants] += u64::from(folded.is_some());
        folded
    }

    fn is_on_stack(&self, folded: &Folded) -> bool {
        folded.result.is_some_and(|term| term.base == Some(self.state.stack))
    }

    /// The term that a move, an extension or an address comes to, if that takes no work.
    fn copied(&mut self, resolved: &Resolved) -> Option<Term> {
        let op = &resolved.op;
        let term = match op.opcode {
            _ if op.size.merges() => return None,
            Opcode::Move => resolved.term(1).filter(|term| self.bits(*term) <= op.size.bits())?,
            Opcode::ZeroExtend(from) => resolved.term(1).filter(|term| self.bits(*term) <= from.bits())?,
            Opcode::SignExtend(from) => resolved.term(1).filter(|term| self.bits(*term) < from.bits())?,
            Opcode::Lea if op.size == Size::B64 => {
                let place = resolved.place.filter(|place| place.pointer.index.is_none())?;
                let term = Term { base: place.pointer.base, offset: place.offset };
                if term.base.is_some() { sum(term, 0)? } else { term }
            }
            _ => return None,
        };
        Some(term.as_constant().map_or(term, |constant| self.constant(constant)))
    }

    /// A 64-bit term with a constant added or taken away.
    fn adjusted(&self, resolved: &Resolved) -> Option<Folded> {
        let op = &resolved.op;
        let (a, b) = (resolved.sources[0]?, resolved.term(1)?.as_constant()?);
        let addend = match (op.opcode, op.size, i32::try_from(b)) {
            (Opcode::Add, Size::B64, Ok(_)) => b,
            (Opcode::Sub, Size::B64, Ok(_)) => -b,
            _ => return None,
        };
        let flags = op.flags_out.map(|_| Flags::Recipe { opcode: op.opcode, size: op.size, a, b });
        Some(Folded { result: Some(sum(a, addend)?), flags })
    }

    /// An operation whose inputs are all known.
    fn evaluated(&mut self, resolved: &Resolved) -> Option<Folded> {
        use Opcode::*;
        let op = &resolved.op;
        let cancels = matches!(op.opcode, Xor | Sub)
            && !op.size.merges()
            && resolved.sources[0].is_some()
            && resolved.sources[0] == resolved.sources[1];
        let input = |position: usize| match [op.a, op.b, op.c][position] {
            _ if cancels => Some(0),
            Operand::None => Some(0),
            _ => resolved.term(position)?.as_constant(),
        };
        let (a, mut b, mut c) = (input(0)?, input(1)?, input(2)?);
        let has_recipe = matches!(op.opcode, Add | Sub | And | Or | Xor | Compare | Test);
        match op.opcode {
            Lea => b = resolved.place.filter(|place| place.pointer.base.or(place.pointer.index).is_none())?.offset,
            Multiply if op.c == Operand::None => c = a,
            Move | ZeroExtend(_) | SignExtend(_) | SignFill | Multiply | Not | Negate | Set(_) | Select(_) => {}
            ShiftLeft | ShiftRight | ShiftRightSigned | Increment | Decrement => {}
            _ if has_recipe => {}
            _ => return None,
        }
        let flags = if matches!(op.opcode, Set(_) | Select(_)) { self.state.flags.as_constant()? } else { 0 };
        let outputs = evaluate(op.opcode, op.size, Inputs { a: a as u64, b: b as u64, c: c as u64, flags })?;
        let recipe = Flags::Recipe { opcode: op.opcode, size: op.size, a: Term::constant(a), b };
        Some(Folded {
            result: (op.dst != Operand::None).then(|| self.constant(outputs.first as i64)),
            flags: op.flags_out.filter(|_| has_recipe).map(|_| recipe),
        })
    }

    /// Whether a branch is taken, if that is known.
    pub fn decide(&mut self, resolved: &Resolved) -> Option<bool> {
        let op = &resolved.op;
        let is_equal = || Some((resolved.term(0)?.as_constant()? ^ op.b.constant()?) as u64 & op.size.mask() == 0);
        let outcome = match op.opcode {
            _ if !self.runs(Pass::Constants) => None,
            Opcode::Branch(condition) => self.state.flags.as_constant().map(|flags| condition.holds(flags)),
            Opcode::BranchIfEqual => is_equal(),
            Opcode::BranchIfDifferent => is_equal().map(|is_equal| !is_equal),
            _ => None,
        };
        self.counts[Pass::Constants] += u64::from(outcome.is_some());
        outcome
    }
}
