//! What the words of an operand mean: registers and their aliases, labels, numbers and addresses.

use std::ops::Range;

use plait_frontend::ir::{Address, Bank, Operand, Reg, Rotation};
use rustc_hash::FxHashMap;

use super::quoted;

pub(super) const FIRST_STACKED: usize = 32;
pub(super) const MAX_STACKED: usize = 96;
pub(super) const FIRST_ROTATING_PREDICATE: usize = 16;

/// IA-64's special registers live above the 128 that it numbers.
const SPECIAL: [(&str, usize); 7] =
    [("gp", 1), ("sp", 12), ("ar.lc", 240), ("ar.ec", 241), ("ar.pfs", 242), ("rp", 248), ("ret0", 8)];
const FIRST_SPECIAL: usize = 240;
const FIRST_BRANCH_REGISTER: usize = 248;

/// For the use of instructions that stand for several operations. No value stays in them.
const SCRATCH: [(&str, Reg); 4] = [
    ("$value", Bank::Integer.reg(244)),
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
}

#[derive(Default)]
pub(super) struct Names<'a> {
    pub symbols: FxHashMap<&'a str, Symbol>,
    /// The runs of [`Reg::index`] that `.rotr` and its like have named.
    pub rotating: FxHashMap<&'a str, Range<usize>>,
    pub frame: Frame,
}

impl Names<'_> {
    pub fn register(&self, text: &str) -> Option<Reg> {
        if let Some((name, index)) = text.strip_suffix(']').and_then(|text| text.split_once('[')) {
            return self.rotating.get(name)?.clone().nth(index.parse().ok()?).map(Reg::from_index);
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
        alias.or_else(|| Reg::named(&lower)).or_else(scratch)
    }

    pub fn expect_register(&self, text: &str) -> Result<Reg, String> {
        self.register(text).ok_or_else(|| format!("{} is not a register", quoted(text)))
    }

    /// A sum of numbers and labels of data, each of which may be shifted left.
    pub fn constant(&self, text: &str) -> Result<i64, String> {
        terms(text).try_fold(0, |sum: i64, (sign, term)| Ok(sum.wrapping_add(self.term(term)?.wrapping_mul(sign))))
    }

    fn term(&self, text: &str) -> Result<i64, String> {
        let (text, count) = text.split_once("<<").map_or((text, "0"), |(text, count)| (text.trim(), count.trim()));
        let value = match self.symbols.get(text) {
            Some(&Symbol::Data(address)) => address,
            Some(Symbol::Code(_)) => return Err(format!("{} labels code, which has no address", quoted(text))),
            None => number(text).ok_or_else(|| format!("{} is not a register, number or label", quoted(text)))?,
        };
        let count = number(count).filter(|&count| count < 64);
        Ok((value << count.ok_or("a shift must be by a number from 0 to 63")?) as i64)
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
                (None, None) => {
                    address.displacement = address.displacement.wrapping_add(self.term(term)?.wrapping_mul(sign))
                }
                (Some(reg), None) if sign > 0 && address.base.is_none() => address.base = Some(reg),
                (Some(reg), _) if sign > 0 && address.index.is_none() => {
                    let shift = ["1", "2", "4", "8"].iter().position(|&known| known == scale.unwrap_or("1").trim());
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

fn number(text: &str) -> Option<u64> {
    match text.strip_prefix("0x").or_else(|| text.strip_prefix("0X")) {
        Some(digits) => u64::from_str_radix(digits, 16).ok(),
        None => text.parse().ok(),
    }
}

/// The terms of a sum, each with its sign.
pub(super) fn terms(text: &str) -> impl Iterator<Item = (i64, &str)> {
    text.split('+').flat_map(|added| {
        let is_negated = added.trim_start().starts_with('-');
        let parts = added.split('-').enumerate().skip(is_negated.into());
        parts.map(|(position, term)| (if position == 0 { 1 } else { -1 }, term.trim()))
    })
}
