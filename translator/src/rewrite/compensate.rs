//! Makes the writes that renaming deferred, wherever control leaves a trace.
//!
//! On a rare exit they go in a trace of their own, so that the main path pays nothing for them.

use plait_frontend::ir::{Op, Opcode, Pending, Size, Target};

use super::rename::Renamer;
use crate::dependence::ends_trace;

/// An exit is rare if it is taken less than once in this many arrivals.
const RARE: u64 = 4;

impl Renamer<'_, '_> {
    /// Emits an operation that has an exit.
    pub fn leave(&mut self, op: Op) {
        self.close_window();
        let exit = self.editor.region[op.exit.expect("the operation leaves")];
        let live = self.liveness.at_exit(self.editor.region, &op);
        let is_wanted = |write: &Pending| write.guest.is_guest() || live.is_some_and(|live| live.contains(write.guest));
        let is_simple = !op.may_fault() && !matches!(exit.target, Target::Indirect | Target::Return);
        let is_last = self.input.get(self.position + 1).is_some_and(ends_trace);
        let is_rare = u64::from(exit.weight) * RARE <= u64::from(self.weight);
        self.weight = self.weight.saturating_sub(exit.weight);

        let is_better_inline = is_last || !is_rare || self.options.rules.stays_in_blocks;
        if !is_simple || ends_trace(&op) || (is_better_inline && !self.options.is_for_pipeline) {
            // A write that is not wanted there may still be wanted here, and its source may be about to change.
            let is_exposed = |write: &Pending| !self.options.pool.contains(write.source);
            self.write_back(self.table.pending().filter(|write| is_wanted(write) || is_exposed(write)).collect());
            let op = self.resolve(op);
            return self.commit(op);
        }
        let op = self.resolve(op);
        let mut body = self.copies(self.table.pending().filter(is_wanted).collect());
        if body.is_empty() {
            return self.commit(op);
        }
        body.push(Op { site: op.site, exit: op.exit, ..Op::new(Opcode::Jump, Size::B64) });
        let compensation = self.editor.add_trace(body, exit.weight);
        let op = self.editor.redirect(op, compensation, exit.weight);
        self.commit(op);
    }

    /// Puts every value in its home, and frees every temporary.
    pub fn write_back_all(&mut self) {
        self.close_window();
        self.write_back(self.table.pending().collect());
        self.table.bindings.clear();
        self.table.in_use.clear();
    }

    fn write_back(&mut self, writes: Vec<Pending>) {
        for op in self.copies(writes.clone()) {
            self.emit(op);
        }
        self.table.mark_written(&writes);
    }

    pub fn copies(&mut self, writes: Vec<Pending>) -> Vec<Op> {
        let site = self.site();
        self.table.sequence(writes).into_iter().map(|op| Op { site, ..op }).collect()
    }
}
