//! Packed pairs: two operations in slices of one ALU, and their replay.

use plait_frontend::ir::{Op, Opcode, Pair, Size};

use super::decoded::DecodedOp;
use super::executor::{Executor, Flow};
use super::sink::OperationSink;
use plait_frontend::ir::scalar::{Inputs, evaluate};

/// There is no result unless it and both sources fit in the slice.
fn in_slice(opcode: Opcode, size: Size, sources: [u64; 2]) -> Option<u64> {
    let [x, y] = sources.map(|source| u16::try_from(source & size.mask()).ok());
    let result = match opcode {
        Opcode::Add => x?.checked_add(y?)?,
        Opcode::Sub => x?.checked_sub(y?)?,
        Opcode::And => x? & y?,
        Opcode::Or => x? | y?,
        _ => x? ^ y?,
    };
    Some(result.into())
}

impl<Sink: OperationSink> Executor<'_, Sink> {
    pub fn run_pair(&mut self, pair: Pair, decoded: &DecodedOp, op: &Op, index: usize) -> Flow {
        let regs = &self.cpu.regs;
        let [first, second] = pair.opcodes();
        let halves = [
            (first, [decoded.a.read(regs), decoded.b.read(regs)]),
            (second, [decoded.c.read(regs), decoded.address(regs)]),
        ];
        let mut results = halves.map(|(opcode, sources)| in_slice(opcode, decoded.size, sources));
        if results.contains(&None) {
            self.count_failure(op, |failures| &mut failures.width_replays);
            self.sink.replayed(index);
            results = halves
                .map(|(opcode, [a, b])| Some(evaluate(opcode, decoded.size, Inputs { a, b, c: 0, flags: 0 })?.first));
        }
        for (reg, result) in [decoded.dst, decoded.dst2].into_iter().zip(results) {
            self.write(reg, result.expect("no slice traps"));
        }
        Flow::Continue
    }
}
