//! Hands out the code that a process ran, as the lifter gave it, for `plait explain`.

use iced_x86::{Decoder, DecoderOptions, Formatter, IntelFormatter};
use plait_frontend::form::{BlockCounts, RegionBuilder};
use plait_frontend::instrument::remove_instrumentation;
use plait_frontend::ir;
use plait_frontend::lift::LiftOptions;
use plait_runtime::memory::access;
use rustc_hash::FxHashMap;

use super::Counts;
use super::regions::head_of;
use plait_symbols::Pattern;

/// How far from its start the code of a cold function is read.
const LONGEST_FUNCTION: u64 = 1 << 20;

/// A region of guest code, as the lifter gave it.
pub struct Lifted {
    pub name: String,
    /// How many ran in it.
    pub instructions: u64,
    /// The guest address and text of each instruction.
    pub x86: Vec<(u64, String)>,
    pub code: ir::Region,
}

/// The address and text of each instruction in `bytes`.
pub fn disassemble(bytes: &[u8], address: u64) -> Vec<(u64, String)> {
    let mut formatter = IntelFormatter::new();
    let style = formatter.options_mut();
    style.set_hex_prefix("0x");
    style.set_hex_suffix("");
    style.set_uppercase_hex(false);
    style.set_branch_leading_zeros(false);
    style.set_show_branch_size(false);
    style.set_space_after_operand_separator(true);
    let instructions = Decoder::with_ip(64, bytes, address, DecoderOptions::NONE).into_iter();
    let format = |instruction: iced_x86::Instruction| {
        let mut text = String::new();
        formatter.format(&instruction, &mut text);
        (instruction.ip(), text)
    };
    instructions.map(format).collect()
}

/// How often each block of one function began.
struct Executed(FxHashMap<u64, u64>);

impl BlockCounts for Executed {
    fn count(&self, address: u64) -> u32 {
        self.0.get(&address).map_or(0, |&count| count.min(1 << 24) as u32)
    }

    fn is_optimised(&self, address: u64) -> bool {
        !self.0.contains_key(&address)
    }
}

impl Counts<'_> {
    /// The `most` hottest regions, or those of the functions with that name. A function that never got hot gives one
    /// region, from its start along the paths that it took.
    pub fn lifted(&self, name: Option<&str>, most: usize) -> Vec<Lifted> {
        let pattern = name.map(Pattern::source);
        let is_wanted = |function: u32| pattern.as_ref().is_none_or(|it| it.matches(&self.functions.name_of(function)));
        let hot = self.ranked().into_iter().filter(|&(.., function)| is_wanted(function)).take(most);
        let mut lifted: Vec<_> = hot
            .map(|(hot, instructions, function)| {
                let mut code = hot.code.clone();
                remove_instrumentation(&mut code);
                let x86 = self.code_of(hot, 0).into_iter().map(|it| (it.address, it.text)).collect();
                Lifted { name: self.functions.label(function, head_of(&code)), instructions, x86, code }
            })
            .collect();
        if lifted.is_empty() && name.is_some() {
            let functions = (0..self.functions.known.len() as u32).filter(|&function| is_wanted(function));
            lifted.extend(functions.filter_map(|function| self.lift_function(function)));
        }
        lifted
    }

    fn lift_function(&self, function: u32) -> Option<Lifted> {
        let mut executed = Executed(FxHashMap::default());
        let mut instructions = 0;
        let mut end = 0;
        for block in self.totals.counts.blocks().filter(|&block| self.totals.function_of(block) == function) {
            instructions += self.totals.counts.instructions(block).map(|(_, count)| count).sum::<u64>();
            if let Some((start, count @ 1..)) = self.totals.counts.instructions(block).next() {
                *executed.0.entry(start).or_default() += count;
                end = end.max(self.totals.counts.range(block).end);
            }
        }
        let start = *executed.0.keys().min()?;
        let mut bytes = vec![0; (end - start).min(LONGEST_FUNCTION) as usize];
        access::read(start, &mut bytes).ok()?;
        let mut code = ir::Region::default();
        let mut builder = RegionBuilder::new(LiftOptions { features: self.process.launch.engine.model.features() });
        builder.region(&mut (start, &bytes[..]), &executed, start, &mut code);

        let bytes_of =
            |site: &ir::Site| bytes.get(site.address.checked_sub(start)? as usize..)?.get(..site.length.into());
        let decoded = code.sites.iter().flat_map(|site| disassemble(bytes_of(site).unwrap_or_default(), site.address));
        let mut x86: Vec<_> = decoded.collect();
        x86.sort();
        x86.dedup();
        Some(Lifted { name: self.functions.label(function, start), instructions, x86, code })
    }
}
