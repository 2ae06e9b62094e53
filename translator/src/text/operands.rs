//! Decides which operand is which. Text lists only those that are present, so the opcode's signature says where they go.

use plait_frontend::ir::signature::{Signature, problem};
use plait_frontend::ir::{Bank, FlagUse, Op, Opcode, Operand, Reg};

/// Spreads `given` over the positions that a layout fills, for the first layout whose outcome is accepted.
fn spread<const N: usize>(
    given: &[Operand],
    layouts: &[[bool; N]],
    accepts: impl Fn([Operand; N]) -> bool,
) -> Option<[Operand; N]> {
    let mut fitting =
        layouts.iter().filter(|layout| layout.iter().filter(|&&is_filled| is_filled).count() == given.len());
    fitting.find_map(|layout| {
        let mut given = given.iter().copied();
        let operands = layout.map(|is_filled| if is_filled { given.next().unwrap_or_default() } else { Operand::None });
        accepts(operands).then_some(operands)
    })
}

/// Gives `op` its results and sources, flags included.
pub(super) fn assign(op: &mut Op, mut results: Vec<Operand>, mut sources: Vec<Operand>) -> Result<(), String> {
    const Y: bool = true;
    const N: bool = false;
    let flags = op.opcode.properties().flags;
    let take_flags = |operands: &mut Vec<Operand>, is_used: bool| {
        operands.pop_if(|last| is_used && last.reg().is_some_and(|reg| reg.bank() == Bank::Flags))?.reg()
    };
    op.flags_out = take_flags(&mut results, matches!(flags, FlagUse::Writes | FlagUse::Updates));
    op.flags_in = take_flags(&mut sources, matches!(flags, FlagUse::Reads | FlagUse::Updates));

    let name = op.opcode;
    let signature = Signature::of(op.opcode, op.size);
    // Only the runtime may count and record, so text can give these no operands at all, not even absent ones.
    let is_instrumentation = matches!(op.opcode, Opcode::Tally | Opcode::Note | Opcode::NoteIf(_));
    let results = spread(&results, &[[N, N], [Y, N], [N, Y], [Y, Y]], |results| {
        !is_instrumentation && signature.accepts_results(results)
    });
    let [dst, dst2] = results.ok_or_else(|| format!("`{name}` does not have such results"))?;
    // A constant comes last, and an operation that writes a register or memory has no use for `a` before `b`.
    let prefers_last = matches!(name, Opcode::Multiply) || matches!(name, Opcode::X87(_)) && dst != Operand::None;
    let is_tail = prefers_last && matches!(sources[..], [first, Operand::Constant(_)] if !is_vector(first));
    let pair = if is_tail { [[N, Y, Y], [Y, Y, N]] } else { [[Y, Y, N], [N, Y, Y]] };
    let layouts = [[N, N, N], [N, Y, N], [Y, N, N], pair[0], pair[1], [Y, Y, Y]];
    let sources = spread(&sources, &layouts, |sources| signature.accepts_sources(sources));
    [op.a, op.b, op.c] = sources.ok_or_else(|| format!("`{name}` does not take such sources"))?;
    op.dst = dst;
    op.dst2 = dst2.reg();
    match problem(op) {
        Some(problem) => Err(format!("`{name}` {problem}")),
        None => Ok(()),
    }
}

fn is_vector(operand: Operand) -> bool {
    operand.reg().is_some_and(Reg::is_vector)
}
