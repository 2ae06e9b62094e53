//! x87 operations that name registers. The host's FPU does their arithmetic, on a stack that is made for each.

use plait_frontend::ir::renamed_x87::{Borrowed, RenamedX87, stack_form};
use plait_frontend::ir::{Op, Reg};

use super::decoded::DecodedOp;
use super::executor::{Executor, Flow};
use super::sink::OperationSink;

impl<Sink: OperationSink> Executor<'_, Sink> {
    #[inline(never)]
    pub fn renamed_x87(&mut self, decoded: &DecodedOp, index: usize) -> Flow {
        let op = &self.region.code.ops[index];
        match RenamedX87::of(op) {
            Some(RenamedX87::Open(layout)) => {
                let fits = layout.open(&mut self.cpu.regs);
                self.write(decoded.dst, (!fits).into());
            }
            Some(RenamedX87::Close(layout)) => layout.close(&mut self.cpu.regs),
            _ => return self.on_borrowed_stack(decoded, op),
        }
        Flow::Continue
    }

    fn on_borrowed_stack(&mut self, decoded: &DecodedOp, op: &Op) -> Flow {
        self.update_alat(decoded, op);
        let regs = &mut self.cpu.regs;
        let float = op.b.reg().map(|reg| *regs.vector(reg)).unwrap_or_default();
        regs[Reg::OPERAND] = float.as_ptr().expose_provenance() as u64;
        let borrowed = Borrowed::lay_out(op, regs);
        let outcome = decoded.thunk(&stack_form(op), &self.region.code[op.site]).run(self.cpu);
        self.cpu.regs[Reg::OPERAND] = 0;
        borrowed.give_back(op, outcome.is_err(), &mut self.cpu.regs);
        outcome.map_or_else(|fault| self.fail(fault), |()| Flow::Continue)
    }
}
