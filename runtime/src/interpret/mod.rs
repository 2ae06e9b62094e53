//! The two engines that interpret a translation: the EPIC core, which runs its bundles, and the strand engine.
//!
//! They differ only in the order in which they issue operations. What an operation does is the same in both, and on the
//! JIT:
//!
//! - An operation that cannot fault or branch passes the NaT bits of its sources, its guard among them, to its results.
//!   Their values are then unspecified. Any other operation that meets a NaT raises SIGILL, unless it is a check.
//! - An ALAT entry belongs to a register, and lasts until a store overlaps it, a barrier runs, or it is dropped.
//! - Neither is guest state: both are forgotten wherever guest state is whole at the head of a trace.

mod alat;
mod arithmetic;
mod control;
mod core;
mod execute;
mod groups;
mod packed;
mod scalar;
mod shifts;
mod speculation;
mod step;
mod strands;

use std::sync::atomic::AtomicBool;

use plait_frontend::ir::{Op, Region, TraceId};
use plait_translator::Translation;
use plait_translator::machine::Machine;

use self::core::Core;
use crate::cpu::Cpu;
use crate::engine::Leave;
pub use execute::{Observer, Outcome};
use step::Step;
pub use strands::Deadlock;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Interpreter {
    Epic,
    Strand,
}

/// A translation, made ready to interpret.
pub struct Program {
    code: Region,
    /// One for each operation.
    steps: Vec<Step>,
    /// For the strand engine, one for each trace that needs the scoreboard.
    strands: Vec<Option<strands::Plan>>,
    issue_cycles: Vec<u32>,
    alat: alat::Shape,
}

/// What a thread keeps from one program to the next.
pub struct ThreadState {
    /// The lengths of the hot schedules that it has run, each up to the exit that it took.
    pub scheduled_cycles: u64,
    random: fastrand::Rng,
    alat: alat::Alat,
    old_values: groups::OldValues,
    scoreboard: strands::Scoreboard,
}

impl ThreadState {
    /// The seed chooses the strand engine's interleavings. Any but 0 also drops entries from the ALAT at random.
    pub fn seeded(seed: u64) -> ThreadState {
        ThreadState {
            scheduled_cycles: 0,
            random: fastrand::Rng::with_seed(seed),
            alat: alat::Alat::new((seed != 0).then(|| fastrand::Rng::with_seed(!seed))),
            old_values: Default::default(),
            scoreboard: Default::default(),
        }
    }
}

impl Program {
    pub fn new(translation: &Translation, interpreter: Interpreter, machine: &Machine) -> Program {
        let code = translation.code.clone();
        let mut steps: Vec<Step> = code.ops.iter().map(Step::new).collect();
        let mut strands = Vec::new();
        match interpreter {
            Interpreter::Epic => groups::mark_hazards(translation, &mut steps),
            Interpreter::Strand => strands.extend((0..code.traces.len()).map(|at| strands::Plan::new(translation, at))),
        }
        Program { code, steps, strands, issue_cycles: translation.issue_cycles.clone(), alat: alat::Shape::of(machine) }
    }

    /// Roughly how much memory it takes.
    pub fn bytes(&self) -> usize {
        size_of::<Program>() + self.steps.len() * (size_of::<Step>() + size_of::<Op>())
    }

    /// Runs from `entry` until control leaves the region. It also stops where guest state is next whole, once `retired`
    /// or the thread's `attention` is set.
    #[inline]
    pub fn run(&self, entry: TraceId, cpu: &mut Cpu, retired: &AtomicBool) -> Result<Leave, Deadlock> {
        self.run_observed(entry, cpu, retired, &mut |_, _| {})
    }

    /// The same, telling `observer` of every operation.
    pub fn run_observed(
        &self,
        entry: TraceId,
        cpu: &mut Cpu,
        retired: &AtomicBool,
        observer: &mut impl Observer,
    ) -> Result<Leave, Deadlock> {
        Core::new(self, cpu, observer).run(entry, retired)
    }
}
