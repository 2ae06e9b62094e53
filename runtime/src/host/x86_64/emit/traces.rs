//! Lays out a region: its traces in order, then its side entries, and then the code that is kept out of line.

use plait_frontend::ir::{Op, Opcode, Target, TraceId};

use super::Emitter;
use super::allocator::Allocator;
use super::exits::OutOfLineExit;
use super::linkage::IndirectStub;
use crate::cpu::{Path, Paths};
use crate::host::Deoptimisations;
use crate::host::liveness::ends_trace;
use crate::host::x86_64::image::PATCHED_ENTRY_BYTES;
use crate::host::x86_64::routines::Routines;
use crate::host::x86_64::state_map::Snapshot;
use crate::tier::{Chaining, Tier};

/// Where the head of a hot loop starts.
const LOOP_ALIGNMENT: u64 = 32;

/// What a region needs from its surroundings.
pub struct RegionEnv<'a> {
    pub routines: &'a Routines,
    pub tier: Tier,
    pub chaining: Chaining,
    /// Whether indirect jumps are known to go to the head, which then gets a stub in front of it.
    pub is_indirect_target: bool,
    pub keeps_temporaries: bool,
    /// The table of the system calls that may be made without the runtime, if any may.
    pub direct_syscalls: Option<i32>,
}

/// A jump or call to another region, to be patched when the code is installed.
#[derive(Clone, Copy)]
pub struct Link {
    pub fixup: u64,
    pub guest: u64,
}

/// What compiling a region leaves, beside its bytes and its state map. It is reused.
#[derive(Default)]
pub struct RegionOutput {
    /// Guest addresses, and the host addresses at which to enter for them.
    pub entries: Vec<(u64, u64)>,
    pub links: Vec<Link>,
    pub stub: Option<IndirectStub>,
    /// Where each trace starts, as far as they have been compiled.
    pub(super) trace_starts: Vec<u64>,
    /// The fixups of jumps to traces, which are patched at the end.
    pub(super) trace_fixups: Vec<(u64, TraceId)>,
    pub(super) out_of_line_exits: Vec<OutOfLineExit>,
}

impl RegionOutput {
    /// The trace that the code being compiled would fall into.
    pub(super) fn next_trace(&self) -> TraceId {
        TraceId(self.trace_starts.len() as u32)
    }
}

impl<'a> Emitter<'a> {
    /// Compiles the whole region.
    pub fn region(
        &mut self,
        env: &RegionEnv,
        deoptimisations: &'a Deoptimisations,
        paths: Option<&'a mut Paths>,
        out: &mut RegionOutput,
    ) {
        let region = self.region;
        out.entries.clear();
        out.links.clear();
        out.trace_starts.clear();
        self.deoptimisations = Some(deoptimisations).filter(|sites| !sites.is_empty());
        if env.tier == Tier::Hot {
            self.allocator = Allocator::new(region, self.home, env.keeps_temporaries);
        }
        if let Some(paths) = paths {
            self.count_by(paths);
        }

        out.stub = match region.traces[0].guest {
            Some(guest) if env.is_indirect_target => Some(IndirectStub::emit(self.asm, guest)),
            _ => None,
        };
        self.prepare_entry(env);
        let head_entry = self.asm.here();
        self.state = env.routines.shared;
        self.move_to(self.home);
        for index in 0..region.traces.len() {
            self.trace(TraceId(index as u32), env, out);
        }
        // From here on, no code can fall into a trace.
        out.trace_starts.push(self.asm.here());

        self.add_entries(head_entry, env, out);
        self.out_of_line_exits(env, out);
        self.fallbacks();
        for (fixup, trace) in out.trace_fixups.drain(..) {
            self.asm.patch_branch(fixup, out.trace_starts[trace.0 as usize]);
        }
    }

    fn trace(&mut self, id: TraceId, env: &RegionEnv, out: &mut RegionOutput) {
        self.start_trace(id, env, out);
        let trace = &self.region[id];
        let ops = self.region.ops_of(trace);
        for (position, op) in ops.iter().enumerate() {
            let index = trace.ops.start as usize + position;
            self.upcoming = &ops[position + 1..];
            self.follow_path_plan(index);
            if self.allocator.is_some() {
                let allocated = self.allocate(index, id, env.routines.shared);
                self.any_operation(&allocated.op, env, out);
                self.finish_allocation(allocated, index);
            } else {
                self.any_operation(op, env, out);
            }
            if matches!(op.opcode, Opcode::X87(_)) {
                self.settle_x87_pointer(self.upcoming);
            }
            if ends_trace(op) {
                return;
            }
        }
        self.conform_to(TraceId(id.0 + 1));
    }

    #[inline]
    fn any_operation(&mut self, op: &Op, env: &RegionEnv, out: &mut RegionOutput) {
        match op.guard {
            _ if op.exit.is_some() => self.control(op, env, out),
            Some(guard) => self.guarded(op, guard),
            None => self.unguarded(op),
        }
    }

    #[inline]
    pub(super) fn unguarded(&mut self, op: &Op) {
        let deoptimisation = self.deoptimisations.and_then(|sites| sites.get(&op.site));
        if deoptimisation.is_some_and(|it| it.must_keep_mxcsr) {
            self.speculative_arithmetic(op)
        } else {
            self.operation(op)
        }
    }

    fn start_trace(&mut self, id: TraceId, env: &RegionEnv, out: &mut RegionOutput) {
        if env.tier == Tier::Hot && self.is_loop(id) {
            let padding = self.asm.here().next_multiple_of(LOOP_ALIGNMENT) - self.asm.here();
            self.asm.nops(padding as usize);
        }
        // A point that the trace before has left here would not hold for the branches that come to this one.
        if self.region[id].guest.is_none() && self.state_map.ends_at(self.asm.here()) {
            self.asm.nops(1);
        }
        self.prepare_entry(env);
        // A trace that no earlier one leads to finds its registers at home.
        self.state = self.home;
        self.state = self.state_at(Target::Trace(id), env.routines.shared);
        self.rest();
        self.flags_saved = false;
        self.saved = Default::default();
        self.pieces.clear();
        out.trace_starts.push(self.asm.here());
        if let Some(rip) = self.region[id].guest {
            let snapshot =
                Snapshot { rip, state: self.state, pending: &[], block: 0, is_blamed: false, deoptimisation: None };
            self.state_map.add(self.asm.here(), snapshot);
        }
    }

    /// In an image, a cold entry may get a jump written over it while threads run.
    fn prepare_entry(&mut self, env: &RegionEnv) {
        if self.asm.is_movable && env.tier == Tier::Cold {
            self.asm.keep_within_line(0, PATCHED_ENTRY_BYTES);
        }
    }

    /// Whether the trace branches to its own head.
    fn is_loop(&self, id: TraceId) -> bool {
        let mut exits = self.region.ops_of(&self.region[id]).iter().filter_map(|op| op.exit);
        exits.any(|exit| self.region[exit].target == Target::Trace(id))
    }

    fn add_entries(&mut self, head_entry: u64, env: &RegionEnv, out: &mut RegionOutput) {
        for (index, trace) in self.region.traces.iter().enumerate() {
            let Some(guest) = trace.guest else { continue };
            if index == 0 {
                out.entries.push((guest, head_entry));
            } else if trace.is_entry {
                out.entries.push((guest, self.side_entry(index, out.trace_starts[index], env)));
            }
        }
    }

    /// Where other regions enter the trace that starts at `start`.
    fn side_entry(&mut self, trace: usize, start: u64, env: &RegionEnv) -> u64 {
        if self.home == env.routines.shared && self.path_at_head(trace) == Path::EMPTY {
            return start;
        }
        let entry = self.asm.here();
        self.state = env.routines.shared;
        self.move_to(self.home);
        self.change_path(self.path_at_head(trace));
        self.asm.jump(start);
        entry
    }
}
