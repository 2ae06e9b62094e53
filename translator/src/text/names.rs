//! What the words of an operand mean: registers and their aliases, labels, numbers and addresses.

use std::ops::Range;

use plait_frontend::ir::{Address, Bank, Operand, Reg, Rotation};
use rustc_hash::FxHashMap;

use super::expression::{evaluate, terms};
use super::lexer::leading_name;
use super::quoted;

pub(super) const FIRST_STACKED: usize = 32;
pub(super) const FIRST_ROTATING_FLOAT: usize = 32;
pub(super) const MAX_STACKED: usize = 96;
pub(super) const FIRST_ROTATING_PREDICATE: usize = 16;

/// IA-64's special registers live above the 128 that it numbers.
const SPECIAL: [(&str, usize); 7] =
    [("gp", 1), ("sp", 12), ("ar.lc", 240), ("ar.ec", 241), ("ar.pfs", 242), ("rp", 248), ("ret0", 8)];
const FIRST_SPECIAL: usize = 240;
const FIRST_BRANCH_REGISTER: usize = 248;

pub(super) const SCRATCH_VALUE: Reg = Bank::Integer.reg(244);
/// For the use of instructions that stand for several operations. No value stays in them.
const SCRATCH: [(&str, Reg); 4] = [
    ("$value", SCRATCH_VALUE),
    ("$guard", Bank::Integer.reg(245)),
    ("$sink", Bank::Integer.reg(246)),
    ("$flags", Bank::Flags.reg(Bank::Flags.count() - 1)),
];

/// Whether the register is one that a machine need not count among its own.
pub(super) fn is_special(reg: Reg) -> bool {
    reg.bank() == Bank::Integer && reg.number() >= FIRST_SPECIAL || is_scratch(reg)
}

pub(super) fn is_scratch(reg: Reg) -> bool {
    SCRATCH.iter().any(|&(_, scratch)| scratch == reg)
}

/// The frame that the latest `alloc` or `.regstk` describes.
#[derive(Clone, Copy, Debug, Default)]
pub(super) struct Frame {
    pub inputs: usize,
    pub locals: usize,
    pub outputs: usize,
    pub rotating: usize,
}

#[derive(Clone, Copy, Debug)]
pub(super) enum Symbol {
    /// The label of code with this ordinal.
    Code(u32),
    Data(u64),
    /// These two have been assigned, and may be again.
    Constant(i64),
    Register(Reg),
}

#[derive(Default)]
pub(super) struct Names<'a> {
    pub symbols: FxHashMap<&'a str, Symbol>,
    /// The runs of [`Reg::index`] that `.rotr` and its like have named.
    pub rotating: FxHashMap<&'a str, Range<usize>>,
    pub frame: Frame,
}

/// Whether IA-64 gives the register a fixed value.
pub(super) fn is_constant_register(text: &str) -> bool {
    ["r0", "p0", "f0", "f1"].iter().any(|name| name.eq_ignore_ascii_case(text))
}

impl<'a> Names<'a> {
    pub fn register(&self, text: &str) -> Option<Reg> {
        if let Some((name, index)) = text.strip_suffix(']').and_then(|text| text.split_once('[')) {
            return self.rotating.get(name)?.clone().nth(self.count(index)?).map(Reg::from_index);
        }
        match self.symbols.get(text) {
            Some(&Symbol::Register(reg)) => return Some(reg),
            Some(_) => return None,
            None => {}
        }
        let lower = text.to_ascii_lowercase();
        let Frame { inputs, locals, outputs, .. } = self.frame;
        let runs = [
            ("in", FIRST_STACKED, inputs),
            ("loc", FIRST_STACKED + inputs, locals),
            ("out", FIRST_STACKED + inputs + locals, outputs),
            ("b", FIRST_BRANCH_REGISTER, 8),
        ];
        let in_run = |(prefix, first, count): (&str, usize, usize)| {
            (first..first + count).nth(lower.strip_prefix(prefix)?.parse().ok()?)
        };
        let special = SPECIAL.iter().find(|(name, _)| *name == lower).map(|&(_, number)| number);
        let alias = special.or_else(|| runs.into_iter().find_map(in_run)).map(|number| Bank::Integer.reg(number));
        let scratch = || SCRATCH.iter().find(|(name, _)| *name == text).map(|&(_, reg)| reg);
        let float = || Reg::named(&format!("v{}", lower.strip_prefix('f')?));
        alias.or_else(|| Reg::named(&lower)).or_else(scratch).or_else(float)
    }

    /// Whether a symbol may not have this name. One may be called `f2`, since older text could not mean the register.
    pub fn is_reserved(&self, name: &str) -> bool {
        let is_register =
            !self.symbols.contains_key(name) && !name.starts_with(['f', 'F']) && self.register(name).is_some();
        is_register || name.is_empty() || name.starts_with(|c: char| c.is_ascii_digit()) || leading_name(name) != name
    }

    pub fn assign(&mut self, name: &'a str, value: &str) -> Result<(), String> {
        if self.is_reserved(name) || matches!(self.symbols.get(name), Some(Symbol::Code(_) | Symbol::Data(_))) {
            return Err(format!("{} cannot be assigned", quoted(name)));
        }
        let symbol = match self.register(value) {
            Some(_) if is_constant_register(value) => {
                return Err(format!("{} cannot have another name", quoted(value)));
            }
            Some(reg) => Symbol::Register(reg),
            None => Symbol::Constant(self.constant(value)?),
        };
        self.symbols.insert(name, symbol);
        Ok(())
    }

    pub fn expect_register(&self, text: &str) -> Result<Reg, String> {
        self.register(text).ok_or_else(|| format!("{} is not a register", quoted(text)))
    }

    /// An expression of numbers, assigned symbols and labels of data.
    pub fn constant(&self, text: &str) -> Result<i64, String> {
        evaluate(text, &|name| match self.symbols.get(name) {
            Some(&Symbol::Data(address)) => Ok(address as i64),
            Some(&Symbol::Constant(value)) => Ok(value),
            Some(Symbol::Code(_)) => Err(format!("{} labels code, which has no address", quoted(name))),
            _ if self.register(name).is_some() => Err(format!("{} is a register, and not a constant", quoted(name))),
            _ => Err(format!("{} is not a register, number or label", quoted(name))),
        })
    }

    pub fn count(&self, text: &str) -> Option<usize> {
        self.constant(text).ok()?.try_into().ok()
    }

    /// If it is memory, its address is put in `address`.
    pub fn operand(&self, text: &str, address: &mut Option<Address>) -> Result<Operand, String> {
        if let Some(inside) = text.strip_prefix('[').and_then(|text| text.strip_suffix(']')) {
            let this = self.address(inside)?;
            if *address.get_or_insert(this) != this {
                return Err("an operation can have only one address".into());
            }
            return Ok(Operand::Memory);
        }
        self.register(text).map_or_else(|| self.constant(text).map(Operand::Constant), |reg| Ok(reg.into()))
    }

    fn address(&self, text: &str) -> Result<Address, String> {
        let mut address = Address::default();
        for (sign, term) in terms(text) {
            let (name, scale) = term.split_once('*').map_or((term, None), |(name, scale)| (name.trim(), Some(scale)));
            match (self.register(name), scale) {
                (None, _) => {
                    address.displacement = address.displacement.wrapping_add(self.constant(term)?.wrapping_mul(sign))
                }
                (Some(reg), None) if sign > 0 && address.base.is_none() => address.base = Some(reg),
                (Some(reg), _) if sign > 0 && address.index.is_none() => {
                    let shift = [1, 2, 4, 8].iter().position(|&known| Some(known) == self.count(scale.unwrap_or("1")));
                    address.index = Some(reg);
                    address.shift = shift.ok_or("a scale must be 1, 2, 4 or 8")? as u8;
                }
                _ => return Err(format!("{} is not of the form base+index*scale+displacement", quoted(text))),
            }
        }
        Ok(address)
    }

    /// What is inside `rotate(...)`.
    pub fn rotation(&self, text: &str) -> Result<Rotation, String> {
        text.split_whitespace().try_fold(Rotation::default(), |rotation, run| {
            let (first, last) = run.split_once('-').unwrap_or((run, run));
            let (first, last) = (self.expect_register(first)?, self.expect_register(last)?);
            if first.bank() != last.bank() || first > last || first.is_guest() || first.bank() == Bank::Accumulator {
                return Err(format!("{} is not a run of registers that can rotate", quoted(run)));
            }
            Ok(rotation.with(first, last.index() - first.index() + 1))
        })
    }
}
