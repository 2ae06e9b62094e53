//! One thread's records: those of calls go to its shadow stack, those of blocks and accesses to its tracer, and those of
//! `rep` instructions correct the counts of blocks.

use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::call_events::{EventKind, EventTag};
use plait_frontend::instrument::{BlockId, Repetitions};
use plait_frontend::ir::Reg;

use super::costs::{Corrections, Costs};
use super::process::ProcessCalls;
use super::shadow_stack::ShadowStack;
use super::simulation::{Tracer, add_up};
use super::{CallGraph, Simulation};
use crate::cpu::{ClockReader, Cpu, Record};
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

pub(super) struct ThreadCalls {
    /// Among the process's threads.
    pub index: usize,
    pub stack: ShadowStack,
    clock: ClockReader,
    corrections: Corrections,
    /// Present if blocks make records, and have no counters.
    tracer: Option<Tracer>,
    mapping_version: u64,
}

impl ThreadCalls {
    /// With `counts_all`, every function is selected for this thread.
    pub fn new(cpu: &Cpu, counts_all: bool, graph: &CallGraph) -> ThreadCalls {
        let mut stack = ShadowStack::new(counts_all, cpu.clock.instructions(), graph);
        stack.resume_at(cpu.regs.rip, graph);
        ThreadCalls {
            index: 0,
            stack,
            clock: cpu.clock.reader(),
            corrections: Corrections::default(),
            tracer: graph.traces().then(|| Tracer::new(&graph.simulation)),
            mapping_version: graph.mapping_version.load(Relaxed),
        }
    }

    pub fn follow(&mut self, mut records: &[Record], graph: &CallGraph) {
        let version = graph.mapping_version.load(Relaxed);
        if std::mem::replace(&mut self.mapping_version, version) != version {
            self.stack.links.forget_addresses();
        }
        // Any other record belongs to the block that is open.
        let first_block = records.first().filter(|first| first.event().is(EventKind::Block));
        if let Some((tracer, first)) = self.tracer.as_mut().zip(first_block) {
            tracer.stopped(first.clock - 1, true);
        }
        self.stack.begin_batch(self.clock.instructions(), graph);
        while let Some(record) = records.first() {
            records = match record.event() {
                event if event.is_transfer() => self.stack.follow(records, graph),
                event if event.is(EventKind::Repeat) => self.follow_repetitions(records),
                EventTag::STACK_SWITCH => {
                    self.stack.expect_switch();
                    &records[1..]
                }
                _ => self.trace(records, graph),
            };
        }
    }

    #[inline(always)]
    fn trace<'a>(&mut self, records: &'a [Record], graph: &CallGraph) -> &'a [Record] {
        let (tracer, is_counted) =
            (self.tracer.as_mut().expect("only a tracer asks for these"), self.stack.is_collecting());
        match self.stack.running_events() {
            Some(all) => {
                tracer.follow(records, is_counted, graph, |activity, more| add_up(&mut all[activity as usize], &more))
            }
            None => tracer.follow(records, is_counted, graph, |_, _| {}),
        }
    }

    /// Follows the first record, and those that it is repeated by.
    fn follow_repetitions<'a>(&mut self, records: &'a [Record]) -> &'a [Record] {
        let first = &records[0];
        let length = records.iter().take_while(|it| (it.tag, it.address) == (first.tag, first.address)).count();
        let (mut total, mut comebacks) = (0u64, 0);
        for Repetitions { count, comes_back, .. } in records[..length].iter().map(repetitions) {
            total = total.saturating_add(count);
            comebacks += u64::from(comes_back);
        }
        self.add_repetitions(first, total, comebacks);
        &records[length..]
    }

    /// An instruction that comes back counts only with its last element.
    fn add_repetitions(&mut self, record: &Record, total: u64, comebacks: u64) {
        let (block, index) = (BlockId(record.event().number()), repetitions(record).index);
        if self.stack.is_collecting() {
            self.stack.repeated(total, comebacks);
            self.corrections.add_repetitions(block, index, total);
            if comebacks > 0 {
                self.corrections.cut_short(block, index, comebacks);
            }
        }
    }

    /// Counts the elements that a `rep` instruction did before it was stopped.
    pub fn interrupted(&mut self, records: &[Record], cpu: &Cpu) {
        for record in records.iter().filter(|record| record.event().is(EventKind::Repeat)) {
            let done = record.value.wrapping_sub(cpu.regs[Reg::RCX]);
            if done <= repetitions(record).count {
                self.add_repetitions(record, done, 0);
            }
        }
    }

    /// The shadow stack, with every instruction so far charged to it. The thread may go on from somewhere else.
    pub fn up_to_date(&mut self) -> &mut ShadowStack {
        if let Some(tracer) = &mut self.tracer {
            tracer.stopped(self.clock.instructions(), false);
        }
        self.stack.advance(self.clock.instructions());
        &mut self.stack
    }

    pub fn empty_caches(&mut self, simulation: &Simulation) {
        self.tracer.iter_mut().for_each(|tracer| tracer.empty_caches(simulation));
    }

    /// Moves all that its records have told of into `costs`, and says how many instructions that is.
    pub fn move_into(&mut self, costs: &mut Costs, process: &ProcessCalls) -> u64 {
        self.corrections.move_into(&mut costs.corrections);
        self.tracer.iter_mut().for_each(|tracer| tracer.move_into(costs, process));
        self.stack.move_into(costs)
    }
}

fn repetitions(record: &Record) -> Repetitions {
    Repetitions::of_record(record.address, record.value)
}
