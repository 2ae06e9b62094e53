//! How the call graph instruments blocks, and which events it hears.

use std::path::Path;

use plait_frontend::call_events::{EventKind, EventTag, record_departures};
use plait_frontend::instrument::{Block, Value};
use plait_frontend::stack_switches::{HEAD_BYTES, may_switch_stacks};

use super::{CallGraph, Function, HotRegion, Local, StartedBySelection, with_thread};
use crate::cpu::{Cpu, Locals, Log, Record};
use crate::dispatcher::{CachedBlock, Needs, Tier, TranslatedRegion};
use crate::linux::{SignalInfo, Thread, Tool, lock};
use crate::memory::access;

impl CallGraph {
    /// Says whether a block from `start` begins a selected function.
    fn note_selected(&self, start: u64, function: &Function) -> bool {
        let begins = !self.detail.counts_all && function.is_selected && start == function.range.start;
        if begins {
            self.selected_starts.add(start);
        }
        begins
    }
}

/// Makes the block say so, if it may go on to another stack. The shadow stack then reads the guest's, before that changes.
fn record_stack_switch(block: &mut Block, function: &Function) -> bool {
    let (start, end) = (function.range.start, block.range().start);
    let read_head = || {
        let mut bytes = vec![0; HEAD_BYTES.min((end - start) as usize)];
        access::read(start, &mut bytes).map_or(Vec::new(), |()| bytes)
    };
    let may_switch = may_switch_stacks(block, start, read_head);
    if may_switch {
        block.record(block.last(), EventTag::new(EventKind::StackSwitch, 0).0, Value::Unspecified);
        block.drain_after();
    }
    may_switch
}

impl Tool for CallGraph {
    fn needs(&self) -> Needs {
        let for_blocks = match (self.traces(), self.detail.counts_all) {
            (true, _) if self.simulation.caches.is_some() => Needs::LOG | Needs::ACCESSES,
            (true, _) => Needs::LOG,
            (false, true) => Needs::EXIT_COUNTERS,
            (false, false) => Needs::EXIT_COUNTERS | Needs::SCOPES,
        };
        Needs::REPETITIONS | Needs::HOT_REGIONS | for_blocks
    }

    /// A block lies in one function.
    fn block_limit(&self, start: u64) -> u64 {
        let mut process = lock(&self.process);
        // Code that has just been generated may lie in what had no name a moment ago.
        process.forget_functions();
        process.function(start).range.end
    }

    /// A region then lies in one function too, apart from its tail calls.
    fn may_inline(&self, callee: u64) -> bool {
        lock(&self.process).function(callee).is_stub
    }

    fn instrument(&self, block: &mut Block, tier: Tier) {
        let mut process = lock(&self.process);
        let id = block.id();
        let function = process.add_block(id, block.range(), block.transfer());
        let begins_selection = self.note_selected(block.range().start, &function);
        if self.traces() {
            process.sites.instrument(block, &self.simulation);
        } else {
            block.count();
        }
        block.record_repetitions(EventTag::new(EventKind::Repeat, id.0).0);
        let every_jump = record_stack_switch(block, &function) || function.is_stub;
        record_departures(block, function.range, every_jump, |site| process.call_sites.number(site, id, tier));
        if self.needs().contains(Needs::SCOPES) {
            block.close_scope();
            if begins_selection {
                block.open_scope();
            }
        }
    }

    fn cache_key(&self, path: &Path) -> Option<u64> {
        let _process = lock(&self.process);
        if self.traces() { None } else { (self.hash_functions)(path) }
    }

    fn blocks_loaded(&self, blocks: &mut dyn Iterator<Item = CachedBlock>) {
        let mut process = lock(&self.process);
        for CachedBlock { id, range, transfer } in blocks {
            self.note_selected(range.start, &process.add_block(id, range.clone(), transfer));
        }
    }

    fn drain(&self, records: &[Record], locals: &mut Locals) {
        with_thread(locals, |thread| thread.follow(records, self));
    }

    fn drain_with_log(&self, records: &[Record], log: Log, locals: &mut Locals) {
        with_thread(locals, |thread| thread.follow_with_log(records, log, self));
    }

    fn interrupted(&self, records: &[Record], cpu: &Cpu) {
        if let Some(thread) = cpu.locals.get::<Local>() {
            lock(thread).interrupted(records, cpu);
        }
    }

    fn translated(&self, region: &TranslatedRegion) {
        let region = HotRegion::new(region.lifted, &region.translation.code);
        lock(&self.process).regions.push(region);
    }

    fn thread_starting(&self, parent: &Thread, locals: &mut Locals) {
        if self.includes_threads && parent.cpu.locals.scope() != 0 {
            locals.insert(Box::new(StartedBySelection));
        }
        if self.collection.is_some() {
            locals.insert(Box::new(lock(&self.process).dumps.number_thread()));
        }
    }

    fn thread_started(&self, thread: &mut Thread) {
        self.add_thread(&mut thread.cpu);
    }

    fn thread_exited(&self, thread: &mut Thread) {
        self.remove_thread(&mut thread.cpu);
    }

    fn handler_entered(&self, thread: &mut Thread, _: &SignalInfo) {
        self.enter_handler(&thread.cpu);
    }

    fn handler_returned(&self, thread: &mut Thread) {
        self.leave_handler(&thread.cpu);
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _process = lock(&self.process);
        fork();
    }

    fn forked(&self, thread: &mut Thread) {
        self.restart(&thread.cpu);
    }
}
