//! Runs random programs on the real CPU and on an engine, and shrinks the first on which they disagree.
//!
//! A case is one program and several inputs. Code turns hot after a run or two, so the early runs test the cold tier and
//! train the optimiser, and the later ones take its regions down paths that it has not seen. A case depends only on the
//! seed and its number.
//!
//! A program with an instruction that the real CPU lacks is compared with another engine instead.

mod arena;
mod assemble;
mod constraints;
#[cfg(test)]
mod coverage;
mod encodings;
mod final_state;
mod frames;
mod native;
mod operands;
mod program;
mod report;
mod shrink;
mod steps;
mod values;

use std::io;
use std::ops::Range;
use std::sync::atomic::Ordering;

use fastrand::Rng;
use iced_x86::{Code, InstructionInfoFactory};
use plait_frontend::features::{Feature, Features};
use plait_runtime::cpu::Cpu;
use plait_runtime::dispatcher::{Dispatcher, EngineKind, Options};
use plait_runtime::host;
use plait_translator::Pass;

use arena::{Arena, Arenas, CODE_SLOTS, SLOT_BYTES};
use assemble::Assembled;
use encodings::FAMILIES;
pub use final_state::hexadecimal;
use final_state::{Difference, FinalState, Termination};
use native::Native;
use program::{Generator, Program};
pub use report::Divergence;
use values::{Input, ValuePool};

const RUNS_PER_CASE: usize = 4;
/// One case in so many may have instructions that the real CPU lacks.
const EMULATED_SHARE: u64 = 4;

/// What was tried, when every case agreed.
#[derive(Default)]
pub struct Summary {
    pub cases: u64,
    pub runs: u64,
    /// Runs that trapped before the end of their program.
    pub cut_short: u64,
    pub instructions: u64,
    pub optimised_regions: u64,
    pub nat_recoveries: u64,
    pub alat_misses: u64,
}

struct Case {
    number: u64,
    start: u64,
    inputs: [Input; RUNS_PER_CASE],
    /// Whether the real CPU has all of its instructions.
    is_native: bool,
}

/// What runs one batch of cases.
struct Engines {
    tested: Dispatcher,
    /// Stands in for the real CPU, if that lacks an extension.
    other: Option<Dispatcher>,
}

/// A process can have one. It takes over the handlers for faults, and must stay on the only running thread.
pub struct Fuzzer {
    options: Options,
    /// Those that the real CPU has too, and all of the guest's.
    encodings: [Vec<Code>; FAMILIES],
    all_encodings: [Vec<Code>; FAMILIES],
    info: InstructionInfoFactory,
    pool: ValuePool,
    arenas: Arenas,
    native: Native,
    cpu: Box<Cpu>,
    real: Box<FinalState>,
    translated: Box<FinalState>,
    summary: Summary,
}

impl Fuzzer {
    pub fn new(options: Options) -> io::Result<Fuzzer> {
        let cpu = Cpu::new();
        Ok(Fuzzer {
            encodings: encodings::drawn(options.model.features().shared_with(host::detected())),
            all_encodings: encodings::drawn(options.model.features()),
            info: InstructionInfoFactory::new(),
            pool: ValuePool::new(&mut Rng::with_seed(options.seed)),
            arenas: Arenas::map()?,
            native: Native::new(cpu.attention.clone(), options.model.state_components())?,
            cpu,
            real: FinalState::new(),
            translated: FinalState::new(),
            summary: Summary::default(),
            options,
        })
    }

    /// The guest's extensions that the real CPU lacks, for which two engines are compared instead.
    pub fn unchecked(&self) -> Features {
        self.options.model.features().shared_with(Features::MAX).difference(host::detected())
    }

    /// Tells `starting` the number of each case before it runs.
    pub fn run(
        mut self,
        cases: Range<u64>,
        mut starting: impl FnMut(u64),
    ) -> io::Result<Result<Summary, Box<Divergence>>> {
        let mut first = cases.start;
        while first < cases.end {
            let engines = self.engines_for(first)?;
            let end = cases.end.min((first | (CODE_SLOTS - 1)).saturating_add(1));
            for number in first..end {
                starting(number);
                let (case, program) = self.draw(number);
                if let Some(divergence) = self.try_case(&engines, &case, &program)? {
                    let shrunk = self.shrunk(&case, program)?;
                    return Ok(Err(Box::new(shrunk.unwrap_or(Divergence { cases: first..=number, ..divergence }))));
                }
            }
            let stats = engines.tested.stats();
            let summary = &mut self.summary;
            summary.optimised_regions += stats.dispatcher_exits.promotion;
            summary.nat_recoveries += stats.nat_recoveries;
            summary.alat_misses += stats.alat_misses;
            first = end;
        }
        Ok(Ok(self.summary))
    }

    /// They last until every code slot has been used, and each batch has its own settings.
    fn engines_for(&self, case: u64) -> io::Result<Engines> {
        let batch = case / CODE_SLOTS;
        let hot_threshold = 1 + (batch % 3) as u32;
        let measures = batch % 5 == 4;
        // Random code is seldom worth optimising, so most batches do not ask whether it is.
        let given = self.options.techniques;
        let passes =
            Pass::ALL.iter().copied().filter(|&pass| given.runs(pass) && (pass != Pass::CostModel || batch % 7 == 6));
        let techniques = given.with_passes(passes);
        let tested = dispatcher(Options { hot_threshold, measures, techniques, ..self.options.clone() })?;
        if batch % 4 == 3 {
            tested.share_memory();
        }
        let engine = if self.options.kind == EngineKind::Jit { EngineKind::Epic } else { EngineKind::Jit };
        let other = Options::new(engine, self.options.machine.clone(), self.options.model.clone());
        let other = (self.unchecked() != Features::BASELINE).then(|| dispatcher(other)).transpose()?;
        Ok(Engines { tested, other })
    }

    fn draw(&mut self, number: u64) -> (Case, Program) {
        let mut rng = Rng::with_seed(Rng::with_seed(self.options.seed).u64(..) ^ Rng::with_seed(!number).u64(..));
        let may_emulate = number % EMULATED_SHARE == EMULATED_SHARE - 1;
        let encodings = if may_emulate { &self.all_encodings } else { &self.encodings };
        let program = Generator::new(&mut rng, encodings, &mut self.info).program();
        let unchecked = self.unchecked();
        let is_checked =
            |code| Features::needed_by(code).is_none_or(|it| it.shared_with(unchecked) == Features::BASELINE);
        let is_native = !may_emulate || program.all_steps(&is_checked);
        // Some programs run across the end of a page.
        let start = program.arena.code().start + number % CODE_SLOTS * SLOT_BYTES + SLOT_BYTES / 2 - rng.u64(..1024);
        let features = self.options.model.features().difference(if is_native { unchecked } else { Features::BASELINE });
        let mut inputs = std::array::from_fn(|_| self.pool.input(&mut rng, &program.roles, program.arena, features));
        for input in &mut inputs {
            input.regs.rip = start;
        }
        (Case { number, start, inputs, is_native }, program)
    }

    fn try_case(&mut self, engines: &Engines, case: &Case, program: &Program) -> io::Result<Option<Divergence>> {
        let arena = program.arena;
        let code = Assembled::new(program, case.start).map_err(io::Error::other)?;
        log::debug!("case {}\n{}", case.number, code.listing(None));
        self.arenas.write_code(arena, code.start, &code.bytes);
        self.summary.cases += 1;
        self.summary.instructions += code.instructions.len() as u64;

        let other = engines.other.as_ref().filter(|_| !case.is_native);
        for (run, input) in case.inputs.iter().enumerate() {
            self.run_translated(&engines.tested, arena, input);
            let mut differences = self.compare(other, &code, arena, input);
            if !differences.is_empty() {
                // Some processors forget the x87's instruction pointer if the thread is preempted.
                differences = self.compare(other, &code, arena, input);
            }
            let stop = self.real.regs.rip;
            self.summary.runs += 1;
            self.summary.cut_short += u64::from(code.instructions.last().is_some_and(|&(end, _)| end != stop));

            if !differences.is_empty() {
                let cases = case.number..=case.number;
                let input = input.regs.clone();
                let (has_avx512, reference) = (self.has_avx512(), if other.is_some() { "other" } else { "CPU" });
                return Ok(Some(Divergence { cases, code, run, input, has_avx512, reference, stop, differences }));
            }
        }
        Ok(None)
    }

    fn run_translated(&mut self, dispatcher: &Dispatcher, arena: Arena, input: &Input) {
        self.arenas.fill(arena, self.pool.memory(input));
        self.cpu.regs.clone_from(&input.regs);
        self.cpu.attention.store(false, Ordering::Relaxed);
        self.translated.termination = Termination::of(dispatcher.run(&mut self.cpu), &mut self.cpu.regs);
        self.translated.regs.clone_from(&self.cpu.regs);
        self.arenas.read(arena, &mut self.translated.memory);
    }

    fn has_avx512(&self) -> bool {
        self.options.model.features().has(Feature::Avx512F)
    }

    /// With the `other` engine if one is given, and else with the real CPU.
    fn compare(
        &mut self,
        other: Option<&Dispatcher>,
        code: &Assembled,
        arena: Arena,
        input: &Input,
    ) -> Vec<Difference> {
        if let Some(other) = other {
            std::mem::swap(&mut self.real, &mut self.translated);
            self.run_translated(other, arena, input);
            std::mem::swap(&mut self.real, &mut self.translated);
        } else {
            self.arenas.fill(arena, self.pool.memory(input));
            self.real.regs.clone_from(&input.regs);
            self.real.termination = self.native.run(&mut self.real.regs);
            self.arenas.read(arena, &mut self.real.memory);
        }
        let stopped_in = code.instruction_at(self.real.regs.rip);
        self.real.overlook_choices(&self.translated, &stopped_in);
        let is_hosted =
            other.is_none() && self.options.kind == EngineKind::Jit && host::features().admit(stopped_in.code());
        if !is_hosted || !host::features().has(Feature::Avx512F) && self.has_avx512() {
            self.real.overlook_faults_of_lanes(&self.translated, &stopped_in);
        }
        self.real.differences(&self.translated, code.undefined_flags_at(self.real.regs.rip), self.has_avx512(), arena)
    }

    /// None if the case fails only after others.
    fn shrunk(&mut self, case: &Case, program: Program) -> io::Result<Option<Divergence>> {
        let mut alone = |program: &Program| {
            self.engines_for(case.number).and_then(|engines| self.try_case(&engines, case, program))
        };
        if alone(&program)?.is_none() {
            return Ok(None);
        }
        let smallest = shrink::shrink(program, |candidate| matches!(alone(candidate), Ok(Some(_))));
        alone(&smallest)
    }
}

fn dispatcher(options: Options) -> io::Result<Dispatcher> {
    let dispatcher = Dispatcher::new(options)?;
    for arena in Arena::ALL {
        dispatcher.address_space().mapped(arena.code(), libc::PROT_READ | libc::PROT_EXEC, false);
    }
    Ok(dispatcher)
}

#[cfg(test)]
mod tests {
    use plait_runtime::assists::{Level, Model};
    use plait_translator::machine::Machine;

    use super::*;

    /// The engine refuses the instructions of x86-64-v2, and the CPU does not.
    #[test]
    fn a_divergence_is_found_and_shrunk() {
        let model = Model::new(Level::Baseline, Vec::new()).unwrap();
        let mut fuzzer = Fuzzer::new(Options::new(EngineKind::Jit, Machine::load("host").unwrap(), model)).unwrap();
        fuzzer.encodings = encodings::drawn(Features::V2);
        let Err(divergence) = fuzzer.run(0..100, |_| ()).unwrap() else { panic!("nothing was found") };
        let report = divergence.to_string();
        assert!(divergence.code.instructions.len() <= 5, "{report}");
        assert!(report.contains("%rip") && report.contains("ud2"), "{report}");
    }
}
