//! Lets the EPIC core take over from the JIT's code in the middle of a region, when speculation fails there.

use std::sync::atomic::{AtomicBool, Ordering};

use plait_frontend::ir::{Region, SiteId, Target, TraceId};
use plait_translator::machine::Machine;

use super::InterpretedRegion;
use super::executor::Executor;
use super::sink::{IssueOutcome, OperationSink};
use super::window::Window;
use crate::cpu::{Cpu, ExitReason};
use crate::host::{Deoptimisation, Deoptimisations, RegionOptions};

/// Enough for any recovery. A pipelined loop that goes on is stopped after so many operations.
const MOST_OPERATIONS: u32 = 2000;
const SSE_VECTORS: usize = 16;

/// A region that the JIT has compiled, as the EPIC core runs it.
pub(crate) struct Fallback {
    region: InterpretedRegion,
    deoptimisations: Deoptimisations,
    options: RegionOptions,
}

/// Stops the EPIC core as soon as the JIT can go on.
struct Stopper<'a> {
    code: &'a Region,
    issued: u32,
    should_stop: &'a AtomicBool,
}

impl OperationSink for Stopper<'_> {
    fn issued(&mut self, index: usize, outcome: IssueOutcome) {
        self.issued += 1;
        let target =
            self.code.ops[index].exit.filter(|_| outcome == IssueOutcome::Taken).map(|it| self.code[it].target);
        let is_whole = matches!(target, Some(Target::Trace(trace)) if self.code[trace].guest.is_some());
        if is_whole || self.issued > MOST_OPERATIONS {
            self.should_stop.store(true, Ordering::Relaxed);
        }
    }
}

impl Fallback {
    pub fn new(code: &Region, machine: &Machine, deoptimisations: Deoptimisations, options: RegionOptions) -> Fallback {
        Fallback { region: InterpretedRegion::in_order(code.clone(), machine), deoptimisations, options }
    }

    /// Carries on from where the JIT's code has stopped, until guest state is exact.
    pub fn resume(&self, site: SiteId, cpu: &mut Cpu) -> ExitReason {
        let (code, deoptimisation) = (&self.region.code, &self.deoptimisations[&site]);
        let blamed = deoptimisation.blamed.map(|op| &code[code.ops[op].site]);
        let blames_before = blamed.map(|site| cpu.failures.blames_of(site));
        if deoptimisation.must_keep_mxcsr {
            cpu.regs.float.mxcsr = cpu.jit.mxcsr_before_speculation;
        }
        let vectors: [_; SSE_VECTORS] =
            std::array::from_fn(|number| (cpu.regs.vectors[number], cpu.regs.upper_halves.0[number]));

        let should_stop = AtomicBool::new(false);
        let reason = match self.options.keeps_temporaries {
            true => self.run(deoptimisation, cpu, &mut (), &should_stop),
            false => {
                self.run(deoptimisation, cpu, &mut Stopper { code, issued: 0, should_stop: &should_stop }, &should_stop)
            }
        };
        if let Some(site) = blamed.filter(|site| Some(cpu.failures.blames_of(site)) == blames_before) {
            cpu.failures.blame(site);
        }
        if self.options.has_only_sse {
            // The JIT gave the temporaries no upper halves, and the guest's cannot have changed.
            for (number, (vector, upper_half)) in vectors.into_iter().enumerate() {
                cpu.regs.vectors[number][16..].copy_from_slice(&vector[16..]);
                cpu.regs.upper_halves.0[number] = upper_half;
            }
        }
        reason
    }

    fn run(
        &self,
        from: &Deoptimisation,
        cpu: &mut Cpu,
        sink: &mut impl OperationSink,
        stop: &AtomicBool,
    ) -> ExitReason {
        cpu.interpreter.alat.clear();
        let mut executor = Executor::new(&self.region, cpu, sink);
        for &(reg, address) in &from.entries {
            let start =
                address.base.map_or(0, |base| executor.cpu.regs[base]).wrapping_add_signed(address.displacement);
            executor.cpu.interpreter.alat.insert(reg, start, address.bytes, self.region.alat);
        }
        executor.resumes_at = Some(from.op);
        let trace = self.region.code.traces.iter().position(|trace| trace.ops.contains(&(from.op as u32)));
        let trace = TraceId(trace.expect("every operation is in a trace") as u32);
        executor.run(trace, stop, &mut Window::for_one_region()).expect("only strands deadlock")
    }
}
