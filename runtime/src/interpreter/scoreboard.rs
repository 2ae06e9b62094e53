//! The scoreboard of one trace: what each operation needs of it, and does to it.

use std::ops::Range;

use plait_frontend::ir::Reg;
use plait_translator::Translation;
use plait_translator::strand::Token;

use crate::cpu::Scoreboard;

const AVAILABLE: u8 = 1;
const BUSY: u8 = 2;

/// Some bits of one cell of the scoreboard, which has a cell for each register and then one for each token.
#[derive(Clone, Copy)]
struct CellBits {
    cell: u32,
    mask: u8,
    value: u8,
}

/// One operation's tests and updates, as ranges of [`ScoreboardRules::bits`].
struct OpRules {
    needs: Range<usize>,
    at_issue: Range<usize>,
    at_write_back: Range<usize>,
}

/// Operations go by their indices in the region.
pub(super) struct ScoreboardRules {
    first_op: usize,
    ops: Vec<OpRules>,
    bits: Vec<CellBits>,
    at_entry: Range<usize>,
    tokens: usize,
}

impl ScoreboardRules {
    /// Registers that are not `scoreboarded` are left out.
    pub fn new(translation: &Translation, trace: usize, scoreboarded: impl Fn(&Reg) -> bool) -> ScoreboardRules {
        let Translation { code, strands, .. } = translation;
        let register = |reg: Reg, mask, value| CellBits { cell: reg.index() as u32, mask, value };
        let token = |Token(n)| CellBits { cell: Reg::COUNT as u32 + u32::from(n), mask: AVAILABLE, value: AVAILABLE };
        let mut bits = Vec::new();
        let mut add = |more: &mut dyn Iterator<Item = CellBits>| {
            let start = bits.len();
            bits.extend(more);
            start..bits.len()
        };

        let at_entry = add(&mut strands.awaited_in(trace).iter().map(|&reg| register(reg, AVAILABLE, 0)));
        let first_op = code.traces[trace].ops.start as usize;
        let mut ops = Vec::new();
        for (index, op) in (first_op..).zip(code.ops_of(&code.traces[trace])) {
            let strand_op = strands.op(index);
            let writes = || op.writes().filter(&scoreboarded);
            let mut needs = (op.reads().filter(&scoreboarded).map(|reg| register(reg, AVAILABLE | BUSY, AVAILABLE)))
                .chain(writes().map(|reg| register(reg, BUSY, 0)))
                .chain(strand_op.claimed(op).map(|reg| register(reg, AVAILABLE, 0)))
                .chain(strands.waits_of(index).iter().copied().map(token));
            let mut at_issue = (strand_op.freed(op).map(|reg| register(reg, AVAILABLE, 0)))
                .chain(writes().map(|reg| register(reg, BUSY, BUSY)));
            let mut at_write_back =
                writes().map(|reg| register(reg, AVAILABLE | BUSY, AVAILABLE)).chain(strand_op.signal.map(token));
            let [needs, at_issue, at_write_back] = [add(&mut needs), add(&mut at_issue), add(&mut at_write_back)];
            ops.push(OpRules { needs, at_issue, at_write_back });
        }
        ScoreboardRules { first_op, ops, bits, at_entry, tokens: strands.trace(trace).tokens.into() }
    }

    fn of(&self, op: usize) -> &OpRules {
        &self.ops[op - self.first_op]
    }
}

impl Scoreboard {
    pub(super) fn reset(&mut self, rules: &ScoreboardRules) {
        self.cells.clear();
        self.cells.resize(Reg::COUNT, AVAILABLE);
        self.cells.resize(Reg::COUNT + rules.tokens, 0);
        self.set(rules, &rules.at_entry);
    }

    pub(super) fn allows(&self, rules: &ScoreboardRules, op: usize) -> bool {
        let needs = &rules.bits[rules.of(op).needs.clone()];
        needs.iter().all(|bits| self.cells[bits.cell as usize] & bits.mask == bits.value)
    }

    pub(super) fn issue(&mut self, rules: &ScoreboardRules, op: usize) {
        self.set(rules, &rules.of(op).at_issue);
    }

    pub(super) fn write_back(&mut self, rules: &ScoreboardRules, op: usize) {
        self.set(rules, &rules.of(op).at_write_back);
    }

    fn set(&mut self, rules: &ScoreboardRules, bits: &Range<usize>) {
        for &CellBits { cell, mask, value } in &rules.bits[bits.clone()] {
            self.cells[cell as usize] = self.cells[cell as usize] & !mask | value;
        }
    }
}
