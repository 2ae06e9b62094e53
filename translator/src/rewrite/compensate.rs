//! Makes the writes that renaming put off, wherever control leaves a trace.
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
        let exit = self.draft.region[op.exit.expect("the operation leaves")];
        let live = self.liveness.at_exit(self.draft.region, &op);
        let is_wanted = |write: &Pending| write.guest.is_guest() || live.is_some_and(|live| live.contains(write.guest));
        let is_simple = !op.may_fault() && !matches!(exit.target, Target::Indirect | Target::Return);
        let is_last = self.input.get(self.position + 1).is_some_and(ends_trace);
        let is_rare = u64::from(exit.weight) * RARE <= u64::from(self.weight);
        self.weight = self.weight.saturating_sub(exit.weight);

        let is_better_inline = is_last || !is_rare || self.settings.rules.stays_in_blocks;
        if !is_simple || ends_trace(&op) || (is_better_inline && !self.settings.is_for_pipeline) {
            // A write that is not wanted there may still be wanted here, and its source may be about to change.
            let is_exposed = |write: &Pending| !self.settings.pool.contains(write.source);
            self.write_back(self.locations.owed().filter(|write| is_wanted(write) || is_exposed(write)).collect());
            let op = self.resolve(op);
            return self.commit(op);
        }
        let op = self.resolve(op);
        let mut body = self.copies(self.locations.owed().filter(is_wanted).collect());
        if body.is_empty() {
            return self.commit(op);
        }
        body.push(Op { site: op.site, exit: op.exit, ..Op::new(Opcode::Jump, Size::B64) });
        let compensation = self.draft.add_trace(body, exit.weight);
        let op = self.draft.redirect(op, compensation, exit.weight);
        self.commit(op);
    }

    /// Puts every value in its home, and frees every temporary.
    pub fn go_home(&mut self) {
        self.close_window();
        self.write_back(self.locations.owed().collect());
        self.locations.bindings.clear();
        self.locations.in_hand.clear();
    }

    fn write_back(&mut self, writes: Vec<Pending>) {
        self.copies(writes.clone()).into_iter().for_each(|op| self.emit(op));
        self.locations.settle(&writes);
    }

    pub fn copies(&mut self, writes: Vec<Pending>) -> Vec<Op> {
        let site = self.site();
        self.locations.sequence(writes).into_iter().map(|op| Op { site, ..op }).collect()
    }
}
