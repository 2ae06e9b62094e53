//! Loops whose cycles can be worked out on paper, for Itanium 2: latencies of 1, 5, 12 and 210, and six slots a cycle.

mod cores;
mod parts;
mod traces;
mod window;

use plait_frontend::ir::{Address, Condition, Exit, Op, Opcode, Operand, Reg, Site, Size, Target, Trace, TraceId};
use plait_translator::machine::Machine;
use plait_translator::{Hints, Technique, Techniques, Translation, Translator};

use crate::cause::{Cause, Cycles};
use crate::cores::CoreKind;
use crate::describe::Describer;
use crate::design::Design;
use crate::measurement::Measurement;
use crate::simulator::Simulator;
use crate::stream::{Batch, BatchEnd, CostCentre, Executed, OpOutcome, Step};

const DATA: u64 = 0x1000_0000;
const LINE: u64 = 128;

fn load(dst: Reg, base: Reg) -> Op {
    Op::new(Opcode::Move, Size::B64).to(dst).b(Operand::Memory).at(Address::new(base, 0, 8))
}

fn apply(opcode: Opcode, dst: Reg, source: impl Into<Operand>) -> Op {
    Op::new(opcode, Size::B64).to(dst).a(dst).b(source).flagless()
}

fn store(base: Reg, value: Reg) -> Op {
    Op::new(Opcode::Move, Size::B64).to(Operand::Memory).b(value).at(Address::new(base, 0, 8))
}

fn add(dst: Reg, source: impl Into<Operand>) -> Op {
    apply(Opcode::Add, dst, source)
}

/// A line that no other operation or round touches.
fn fresh_line(round: u64, op: usize) -> Executed {
    done(DATA + (round * 64 + op as u64) * LINE)
}

fn done(address: u64) -> Executed {
    Executed { step: 0, outcome: OpOutcome::Done, address }
}

fn ended(outcome: OpOutcome) -> Executed {
    Executed { outcome, ..done(0) }
}

/// A loop, packed as it stands. Its last step is the branch that closes it.
struct TestLoop {
    design: Design,
    steps: Vec<Step>,
    /// How many rounds fill the caches and train the predictors.
    warm_up: u64,
}

impl TestLoop {
    /// The TLBs are left out unless `settings` put them back.
    fn new(body: &[Op], settings: &[(&str, &str)]) -> TestLoop {
        TestLoop::on("itanium2", body, settings)
    }

    /// For a machine that retires in order, it is cut into strands too.
    fn on(machine: &str, body: &[Op], settings: &[(&str, &str)]) -> TestLoop {
        let mut machine = Machine::named(machine).unwrap();
        for (key, value) in [("tlb.l1-entries", "0")].iter().chain(settings) {
            machine.set(key, value).unwrap();
        }
        let mut translation = Translation::default();
        let code = &mut translation.code;
        code.add_site(Site::new(0x1000, 1));
        let exit = Some(code.add_exit(Exit { weight: 9, ..Exit::to(Target::Trace(TraceId(0))) }));
        code.ops
            .extend(body.iter().copied().chain([Op { exit, ..Op::new(Opcode::Branch(Condition::Equal), Size::B64) }]));
        code.add_trace(Trace { ops: 0..code.ops.len() as u32, guest: Some(0x1000), is_entry: true, weight: 10 });
        let mut translator = Translator::new(machine.clone(), Techniques::NONE);
        if machine.retires_in_order() {
            translator.optimise(&mut translation, &Hints::default());
        } else {
            translator.pack(&mut translation);
        }
        let techniques = Techniques::NONE.with(Technique::EarlyAddress);
        let mut steps = Describer::new(machine.clone(), techniques).describe(&translation, |_| 0);
        if settings.iter().all(|(key, _)| *key != "early-address.entries") {
            for step in &mut steps {
                step.label.address = Default::default();
            }
        }
        TestLoop { design: Design::new(&machine, techniques), steps, warm_up: 600 }
    }

    /// `execute` says what becomes of each operation of the body in each round.
    fn batch(&self, rounds: u64, execute: &impl Fn(u64, usize) -> Executed) -> Batch {
        let branch = self.steps.len() - 1;
        let executed = |round, op| Executed {
            step: op as u32,
            ..if op == branch { ended(OpOutcome::Taken) } else { execute(round, op) }
        };
        let ops = (0..rounds).flat_map(|round| (0..=branch).map(move |op| executed(round, op))).collect();
        Batch {
            centres: vec![CostCentre::default()],
            steps: self.steps.clone(),
            ops,
            retired: vec![(0, rounds)],
            is_uncounted: false,
            then: BatchEnd::End,
        }
    }

    fn simulator(&self, core: &str) -> Simulator {
        Simulator::new(self.design.clone(), &[CoreKind::named(core).unwrap()], Default::default(), None)
    }

    fn measure(&self, core: &str, batch: Batch) -> Measurement {
        let mut simulator = self.simulator(core);
        simulator.feed(0, &batch);
        simulator.measurement()
    }

    fn time(&self, core: &str, batch: Batch) -> Cycles {
        self.measure(core, batch).total().on_core(0)
    }

    /// The cycles that a round takes once the loop is warm, by cause.
    fn round(&self, core: &str, execute: impl Fn(u64, usize) -> Executed) -> RoundCycles {
        const ROUNDS: u64 = 1200;
        let [short, long] = [0, ROUNDS].map(|more| self.time(core, self.batch(self.warm_up + more, &execute)));
        RoundCycles(std::array::from_fn(|cause| (long[cause] as f64 - short[cause] as f64) / ROUNDS as f64))
    }
}

#[derive(Debug)]
struct RoundCycles([f64; Cause::ALL.len()]);

impl RoundCycles {
    fn cycles(&self) -> f64 {
        self.0.iter().sum()
    }

    /// Checks every cause: those that are not named must have nothing.
    #[track_caller]
    fn is(&self, expected: &[(Cause, f64)]) {
        let found: Vec<_> = Cause::ALL.iter().copied().zip(self.0).filter(|&(_, cycles)| cycles != 0.0).collect();
        assert_eq!(found, expected);
    }
}
