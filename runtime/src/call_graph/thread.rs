//! One thread's records: those of calls go to its shadow stack, and the rest correct the counts of blocks.

use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::call_events::{EventKind, EventTag};
use plait_frontend::instrument::BlockId;
use rustc_hash::FxHashMap;

use super::CallGraph;
use super::shadow_stack::ShadowStack;
use crate::cpu::{ClockReader, Cpu, Record};
use crate::dispatcher::Counts;
use crate::linux::lock;

/// Reads a record as a [call event](plait_frontend::call_events).
pub(super) trait CallEvent {
    fn event(&self) -> EventTag;
    /// RSP before the instruction.
    fn stack(&self) -> u64;
    /// The target, or 0 if the call site names it.
    fn target(&self) -> u64;
}

impl CallEvent for Record {
    #[inline(always)]
    fn event(&self) -> EventTag {
        EventTag(self.tag)
    }

    #[inline(always)]
    fn stack(&self) -> u64 {
        self.address
    }

    #[inline(always)]
    fn target(&self) -> u64 {
        if self.event().has_target_value() { self.value } else { 0 }
    }
}

/// What the records say of blocks, and their counters do not.
#[derive(Default)]
pub(super) struct Corrections {
    /// By block, for those that have no counters.
    executions: Vec<u64>,
    /// How often such a block completed only so many instructions.
    cuts: FxHashMap<(BlockId, u32), u64>,
    /// How often a block's last instruction came back for another element. Only its last element counts.
    repeats: FxHashMap<BlockId, u64>,
}

impl Corrections {
    fn add_executions(&mut self, BlockId(block): BlockId, times: u64) {
        if self.executions.len() <= block as usize {
            self.executions.resize(block as usize + 1, 0);
        }
        self.executions[block as usize] += times;
    }

    fn move_into(&mut self, total: &mut Corrections) {
        for (times, block) in self.executions.drain(..).zip(0..) {
            total.add_executions(BlockId(block), times);
        }
        for (cut, times) in self.cuts.drain() {
            *total.cuts.entry(cut).or_default() += times;
        }
        for (block, times) in self.repeats.drain() {
            *total.repeats.entry(block).or_default() += times;
        }
    }

    pub fn apply_to(&self, counts: &mut Counts) {
        for (&times, block) in self.executions.iter().zip(0..) {
            counts.add_executions(BlockId(block), times);
        }
        for (&(block, completed), &times) in &self.cuts {
            counts.cut_short(block, completed, times);
        }
        for (&block, &times) in &self.repeats {
            counts.cut_short(block, counts.length(block) - 1, times);
        }
    }
}

pub(super) struct ThreadCalls {
    /// Among the process's threads.
    pub index: usize,
    stack: ShadowStack,
    clock: ClockReader,
    corrections: Corrections,
    /// The last block of the latest records, if it has no counter, and the clock as it began. The thread may have stopped
    /// part way through it.
    open_block: Option<(BlockId, u64)>,
    mapping_version: u64,
}

impl ThreadCalls {
    pub fn new(cpu: &Cpu, graph: &CallGraph) -> ThreadCalls {
        let mut stack = ShadowStack::new(graph.detail.keeps_contexts);
        stack.advance(cpu.clock.instructions());
        stack.resume_at(cpu.regs.rip, graph);
        ThreadCalls {
            index: 0,
            stack,
            clock: cpu.clock.reader(),
            corrections: Corrections::default(),
            open_block: None,
            mapping_version: graph.mapping_version.load(Relaxed),
        }
    }

    pub fn follow(&mut self, mut records: &[Record], graph: &CallGraph) {
        let version = graph.mapping_version.load(Relaxed);
        if std::mem::replace(&mut self.mapping_version, version) != version {
            self.stack.links.forget_addresses();
        }
        if let Some(first) = records.first() {
            self.close_block(first.clock - 1);
        }
        while let [record, later @ ..] = self.stack.follow(records, graph) {
            let block = BlockId(record.event().number());
            let is_counting = self.stack.is_counting();
            if record.event().is(EventKind::Repeat) {
                self.stack.uncount();
                if is_counting {
                    *self.corrections.repeats.entry(block).or_default() += 1;
                }
            } else if is_counting {
                self.corrections.add_executions(block, 1);
                self.open_block = Some((block, record.clock - 1));
            } else {
                self.open_block = None;
            }
            records = later;
        }
    }

    /// The shadow stack, with every instruction so far charged to it.
    pub fn up_to_date(&mut self) -> &mut ShadowStack {
        self.stack.advance(self.clock.instructions());
        &mut self.stack
    }

    /// Moves everything so far into the process's totals.
    pub fn hand_in(&mut self, graph: &CallGraph) {
        self.close_block(self.clock.instructions());
        let mut process = lock(&graph.process);
        let instructions = self.up_to_date().move_into(&mut process.graph);
        let total = &mut process.threads[self.index].instructions;
        *total = total.wrapping_add(instructions);
        self.corrections.move_into(&mut process.corrections);
    }

    /// The thread left the open block when its clock said `now`. A cut after a block's last instruction takes nothing.
    fn close_block(&mut self, now: u64) {
        if let Some((block, began)) = self.open_block.take() {
            *self.corrections.cuts.entry((block, (now - began) as u32)).or_default() += 1;
        }
    }
}
