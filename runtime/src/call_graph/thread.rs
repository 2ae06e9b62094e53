//! One thread's records and log. Records of calls go to its shadow stack, those of `rep` instructions correct the counts of
//! blocks, and the log goes to its tracer.

use std::sync::atomic::Ordering::Relaxed;

use plait_frontend::call_events::{EventKind, EventTag};
use plait_frontend::instrument::{BlockId, Repetitions};
use plait_frontend::ir::Reg;

use super::CallGraph;
use super::collection::ThreadNumber;
use super::costs::{Corrections, Costs};
use super::process::ProcessCalls;
use super::shadow_stack::ShadowStack;
use super::simulation::{Tracer, add_up};
use crate::cpu::{ClockReader, Cpu, Log, Record};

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
    pub number: ThreadNumber,
    pub stack: ShadowStack,
    clock: ClockReader,
    corrections: Corrections,
    /// Present if blocks are logged, and have no counters.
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
            number: cpu.locals.get().copied().unwrap_or(ThreadNumber::FIRST),
            stack,
            clock: cpu.clock.reader(),
            corrections: Corrections::default(),
            tracer: graph.traces().then(|| Tracer::new(&graph.simulation)),
            mapping_version: graph.mapping_version.load(Relaxed),
        }
    }

    pub fn follow(&mut self, records: &[Record], graph: &CallGraph) {
        self.begin_batch(records, graph);
        self.follow_records(records, graph);
    }

    pub fn follow_with_log(&mut self, mut records: &[Record], mut log: Log, graph: &CallGraph) {
        self.begin_batch(records, graph);
        if let Some(tracer) = self.tracer.as_mut().filter(|_| !log.blocks.is_empty()) {
            tracer.correct(log.clock.start);
        }
        // Only if calls bear on what is counted must the two take turns.
        while self.stack.affects_tracing()
            && let Some(transfer) = records.iter().position(|record| record.event().is_transfer())
        {
            let (turn, later) = records.split_at(transfer + 1);
            self.trace(&mut log, turn[transfer].clock, graph);
            self.follow_records(turn, graph);
            records = later;
        }
        let now = log.clock.end;
        self.trace(&mut log, now, graph);
        self.follow_records(records, graph);
    }

    fn begin_batch(&mut self, records: &[Record], graph: &CallGraph) {
        let version = graph.mapping_version.load(Relaxed);
        if std::mem::replace(&mut self.mapping_version, version) != version {
            self.stack.links.forget_addresses();
        }
        // A thread stops on its way into new code, for that to be translated.
        if let Some(last) = records.last().filter(|last| last.event().is_transfer() && last.target() != 0) {
            self.stack.links.forget_if_replaced(last.target(), graph);
        }
        self.stack.begin_batch(self.clock.instructions(), graph);
    }

    fn follow_records(&mut self, mut records: &[Record], graph: &CallGraph) {
        while let [record, later @ ..] = records {
            records = match record.event() {
                event if event.is_transfer() => self.stack.follow(records, graph),
                event if event.is(EventKind::Repeat) => self.follow_repetitions(records),
                _ => {
                    self.stack.expect_switch();
                    later
                }
            };
        }
    }

    /// Follows the log up to that clock.
    fn trace(&mut self, log: &mut Log, until: u64, graph: &CallGraph) {
        let (Some(tracer), is_counted) = (&mut self.tracer, self.stack.is_collecting()) else { return };
        let outcomes = tracer.follow(log, until, is_counted, graph);
        if let Some(running) = self.stack.running_events().filter(|_| is_counted) {
            add_up(running.as_flattened_mut(), outcomes.as_flattened());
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
        self.stack.advance(self.clock.instructions());
        &mut self.stack
    }

    pub fn empty_caches(&mut self) {
        self.tracer.iter_mut().for_each(Tracer::empty_caches);
    }

    /// Moves all that its records have told of into `costs`, and says how many instructions that is.
    pub fn move_into(&mut self, costs: &mut Costs, process: &ProcessCalls) -> u64 {
        self.corrections.move_into(&mut costs.corrections);
        if let Some(tracer) = &mut self.tracer {
            tracer.correct(self.clock.instructions());
            tracer.move_into(costs, process);
        }
        self.stack.move_into(costs)
    }
}

fn repetitions(record: &Record) -> Repetitions {
    Repetitions::of_record(record.address, record.value)
}
