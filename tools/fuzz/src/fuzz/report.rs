//! What the fuzzer says about a case on which the engine and the CPU disagree.

use std::fmt;

use iced_x86::{Formatter, IntelFormatter};
use plait_frontend::state::Registers;

use super::assemble::Assembled;
use super::final_state::{Difference, hexadecimal, visit_registers};

const MAX_DIFFERENCES: usize = 24;

pub struct Divergence {
    /// The cases to run in order to see it again: the last fails, and any others prepare the engine.
    pub cases: std::ops::RangeInclusive<u64>,
    pub(super) code: Assembled,
    /// Which of the case's runs it was, from 0, and how that began.
    pub(super) run: usize,
    pub(super) input: Registers,
    pub(super) has_avx512: bool,
    /// What the engine was compared with, and where that stopped.
    pub(super) reference: &'static str,
    pub(super) stop: u64,
    pub(super) differences: Vec<Difference>,
}

impl Assembled {
    /// A line for each instruction, with a mark at `stop`.
    pub fn listing(&self, stop: Option<u64>) -> String {
        let mut listing = String::new();
        let Assembled { start, bytes, instructions } = self;
        let ends = instructions.iter().skip(1).map(|(address, _)| (address - start) as usize).chain([bytes.len()]);
        for (&(address, _), end) in instructions.iter().zip(ends) {
            let bytes = &bytes[(address - start) as usize..end];
            let mut text = String::new();
            IntelFormatter::new().format(&self.instruction_at(address), &mut text);
            let bytes: String = bytes.iter().map(|byte| format!("{byte:02x}")).collect();
            listing += &format!("{} {address:x}  {bytes:24} {text}\n", if Some(address) == stop { '>' } else { ' ' });
        }
        listing
    }
}

impl fmt::Display for Divergence {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        let (case, run, reference) = (self.cases.end(), self.run + 1, self.reference);
        writeln!(out, "case {case} diverges in run {run}\n\nprogram (the {reference} stopped at >)")?;
        out.write_str(&self.code.listing(Some(self.stop)))?;
        let mut input = String::new();
        visit_registers(&self.input, 0, self.has_avx512, |name, bytes| {
            input += &format!("  {:12} {}\n", name.to_string(), hexadecimal(bytes))
        });
        writeln!(out, "\nat the start\n{input}\nat the end")?;
        for Difference { name, values: [native, engine] } in self.differences.iter().take(MAX_DIFFERENCES) {
            writeln!(out, "  {name:16} {reference:6} {native}\n  {:16} plait  {engine}", "")?;
        }
        match self.differences.len().saturating_sub(MAX_DIFFERENCES) {
            0 => Ok(()),
            more => writeln!(out, "  and {more} more"),
        }
    }
}
