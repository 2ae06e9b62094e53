//! Takes one thread through a region's traces.

use std::sync::atomic::{AtomicBool, Ordering};

use plait_frontend::ir::{Event, Exchanges, Op, Target, TraceId};

use super::sink::OperationSink;
use super::window::Window;
use super::{Deadlock, InterpretedRegion};
use crate::cpu::{Cpu, ExitReason};
use crate::memory::access::Fault;

pub(super) struct Executor<'a, Sink> {
    pub region: &'a InterpretedRegion,
    pub cpu: &'a mut Cpu,
    pub sink: &'a mut Sink,
    /// Whether [`Cpu::nat`] is in use. Until a fault is deferred, nothing looks at it.
    pub has_nat: bool,
    /// The trace that is running.
    pub trace: TraceId,
    /// The operation of that trace to start at, if not its first.
    pub resumes_at: Option<usize>,
    /// Details of the latest [`Flow`] that has some.
    pub fault: Fault,
    pub destination: u64,
}

/// What follows an operation. It is small, so that it stays in a register.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Flow {
    Continue,
    /// Through its exit. If that is indirect, to [`Executor::destination`].
    Exit,
    /// To the trace whose index is [`Executor::destination`].
    Resume,
    Fault,
    /// The block that it begins would take the clock past its deadline.
    Deadline,
    /// It is a guard, and stops the thread.
    Guard,
}

impl<'a, Sink: OperationSink> Executor<'a, Sink> {
    pub fn new(region: &'a InterpretedRegion, cpu: &'a mut Cpu, sink: &'a mut Sink) -> Self {
        Executor {
            region,
            cpu,
            sink,
            has_nat: false,
            trace: TraceId(0),
            resumes_at: None,
            fault: Fault::default(),
            destination: 0,
        }
    }

    #[inline]
    pub fn run(mut self, entry: TraceId, retired: &AtomicBool, window: &mut Window) -> Result<ExitReason, Deadlock> {
        let InterpretedRegion { code, strands, ordered, .. } = self.region;
        self.trace = entry;
        let mut is_stopping = false;
        loop {
            let ended = match strands.get(self.trace.0 as usize) {
                _ if is_stopping => {
                    window.squash_all(self.cpu);
                    self.run_to_exact_point()
                }
                _ if ordered.is_some() => window.retire_trace(&mut self)?,
                Some(Some(plan)) => self.run_strands(plan)?,
                _ => self.run_bundles(),
            };
            let last = match ended {
                Some((index, _)) => Some(index),
                None => code[self.trace].ops.clone().next_back().map(|index| index as usize),
            };
            self.cpu.interpreter.end_trace(last.unwrap_or(0));
            if let Some(&cycle) = last.and_then(|last| self.region.issue_cycles.get(last)) {
                self.cpu.interpreter.scheduled_cycles += u64::from(cycle) + 1;
            }
            self.trace = match ended.map(|(index, flow)| (&code.ops[index], flow)) {
                None => TraceId(self.trace.0 + 1),
                Some((op, Flow::Fault)) => return Ok(self.faulted(op)),
                Some((op, flow @ (Flow::Continue | Flow::Guard))) => {
                    if flow == Flow::Guard {
                        self.cpu.failures.blame_address(code[op.site].address);
                    }
                    self.stop_before(op);
                    return Ok(self.leave_for(code[op.site].address));
                }
                Some((op, Flow::Deadline)) => {
                    self.stop_before(op);
                    self.cpu.regs.rip = code[op.site].address;
                    return Ok(ExitReason::Event { event: Event::Overdrawn, length: 0 });
                }
                Some((_, Flow::Resume)) => TraceId(self.destination as u32),
                Some((op, _)) => match code[op.exit.expect("only an operation with an exit takes one")].target {
                    Target::Trace(trace) => trace,
                    Target::Guest(address) => return Ok(self.leave_for(address)),
                    Target::Indirect | Target::Return => return Ok(self.leave_for(self.destination)),
                    Target::Event(event) => {
                        self.cpu.regs.rip = code[op.site].address;
                        self.cpu.counters.block = code[op.site].run;
                        return Ok(ExitReason::Event { event, length: code[op.site].length });
                    }
                },
            };
            let is_wanted = retired.load(Ordering::Relaxed) || self.cpu.attention.load(Ordering::Relaxed);
            is_stopping = is_wanted || self.cpu.failures.failing != 0;
            if let Some(address) = code[self.trace].guest {
                if is_stopping {
                    return Ok(self.leave_for(address));
                }
                self.has_nat = false;
                self.cpu.interpreter.alat.clear();
            }
        }
    }

    /// Runs the trace in slot order, and stops with `Continue` before an operation that may fault: a pipelined loop has
    /// no other exact point.
    #[cold]
    fn run_to_exact_point(&mut self) -> Option<(usize, Flow)> {
        let InterpretedRegion { code, decoded_ops, .. } = self.region;
        for index in code[self.trace].ops.clone().map(|index| index as usize) {
            let op = &code.ops[index];
            if op.may_fault() && op.guard.is_none_or(|guard| self.cpu.regs[guard] != 0) {
                return Some((index, Flow::Continue));
            }
            match self.issue(&decoded_ops[index], index) {
                Flow::Continue => {}
                flow => return Some((index, flow)),
            }
        }
        None
    }

    #[inline]
    fn leave_for(&mut self, address: u64) -> ExitReason {
        self.cpu.regs.rip = address;
        self.cpu.failures.take_failing().map_or(ExitReason::Next, |address| ExitReason::SpeculationFailing { address })
    }

    /// Makes guest state what it is before `op`, apart from `rip`.
    fn stop_before(&mut self, op: &Op) {
        let code = &self.region.code;
        self.cpu.settle(code[op.site].address, code.pending_at(op.site));
        self.cpu.counters.block = code[op.site].run;
    }

    fn faulted(&mut self, op: &Op) -> ExitReason {
        let code = &self.region.code;
        self.stop_before(op);
        // Of several instructions in one operation, its thunk has said which faulted.
        if Exchanges::of(op).is_none() {
            self.cpu.regs.rip = code[op.site].address;
        }
        ExitReason::Fault(self.fault)
    }

    #[cold]
    pub fn fail(&mut self, fault: Fault) -> Flow {
        self.fault = fault;
        Flow::Fault
    }
}
