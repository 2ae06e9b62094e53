//! Runs text on each engine, from a state that a seed decides.

use fastrand::Rng;
use memmap2::MmapMut;
use plait_frontend::ir::{Bank, Reg, flag};
use plait_frontend::state::{Registers, WideVector};
use plait_runtime::assists::{Level, Model};
use plait_runtime::cpu::Cpu;
use plait_runtime::cpu::ExitReason;
use plait_runtime::cpu::{Failures, RegisterStack};
use plait_runtime::dispatcher::{EngineKind, Options, Standalone};
use plait_translator::Translation;
use plait_translator::machine::Machine;
use plait_translator::text::{self, START_OF_TEXT, STATIC_REGISTERS};

const MEMORY_BYTES: usize = 256;
/// These point at the start of the memory. The first is in a host register on the JIT, and the second is not.
pub const POINTERS: [usize; 2] = [14, 31];

const EDGES: [u64; 14] =
    [0, 1, 2, 7, 8, 16, 31, 63, 0x7f, 0x80, 0x8000, 0x7fff_ffff, 0x8000_0000, 0x8000_0000_0000_0000];

pub fn awkward_number(random: &mut Rng) -> u64 {
    match random.u8(..4) {
        0 => random.u64(..),
        1 => random.u64(..) >> random.u32(..64),
        2 => !EDGES[random.usize(..EDGES.len())],
        _ => EDGES[random.usize(..EDGES.len())],
    }
}

#[derive(Clone, Debug, PartialEq)]
pub struct Outcome {
    /// The signal and the line, if it faulted. Registers are then left out, because they may hold NaTs.
    pub fault: Option<(i32, u64)>,
    /// `None` for a NaT.
    pub integers: Vec<Option<u64>>,
    pub flags: Vec<u64>,
    pub vectors: Vec<WideVector>,
    pub masks: Vec<u64>,
    pub memory: Vec<u8>,
    pub nat_recoveries: u64,
    pub alat_misses: u64,
    pub spills: u64,
}

pub struct Bench {
    pub machine: Machine,
    pub engines: Vec<Standalone>,
    pub cpu: Box<Cpu>,
    memory: MmapMut,
}

impl Bench {
    pub fn new() -> Bench {
        Bench::with(Machine::named("itanium2").unwrap(), 0)
    }

    pub fn with(machine: Machine, seed: u64) -> Bench {
        Bench::for_level(Level::default(), machine, seed)
    }

    pub fn for_level(level: Level, machine: Machine, seed: u64) -> Bench {
        let model = || Model::new(level, Vec::new()).unwrap();
        let options = |kind| Options { seed, ..Options::new(kind, machine.clone(), model()) };
        let engines = EngineKind::ALL.iter().map(|&kind| Standalone::new(&options(kind)).unwrap()).collect();
        Bench { machine, engines, cpu: Cpu::new(), memory: MmapMut::map_anon(2 * MEMORY_BYTES).unwrap() }
    }

    pub fn assemble(&self, source: &str) -> Translation {
        let assembly = text::assemble(source, &self.machine).unwrap_or_else(|errors| panic!("{}\n{source}", errors[0]));
        assembly.runnable(&self.machine)
    }

    pub fn enter(&mut self, engine: EngineKind, translation: &Translation, state: u64) -> ExitReason {
        let random = &mut Rng::with_seed(state);
        self.memory.chunks_mut(8).for_each(|word| word.copy_from_slice(&awkward_number(random).to_le_bytes()));
        let regs = &mut self.cpu.regs;
        *regs = Registers { rip: START_OF_TEXT, ..Registers::default() };
        regs.scalars[..64].fill_with(|| awkward_number(random));
        (0..4).for_each(|number| regs[Bank::Flags.reg(number)] = random.u64(..) & flag::STATUS);
        regs.vectors[..40].iter_mut().for_each(|vector| random.fill(vector));
        regs.upper_halves.0[..40].iter_mut().for_each(|vector| random.fill(vector));
        regs.masks[..8].fill_with(|| awkward_number(random));
        POINTERS.into_iter().for_each(|number| regs.scalars[number] = self.memory.as_ptr() as u64);
        // Whatever an earlier region left must not matter.
        self.cpu.nat.fill(true);
        (self.cpu.failures, self.cpu.frames) = (Failures::default(), RegisterStack::default());
        self.engines[engine as usize].run(translation, &mut self.cpu).unwrap()
    }

    pub fn run(&mut self, engine: EngineKind, translation: &Translation, state: u64) -> Outcome {
        let left = self.enter(engine, translation, state);
        let regs = &self.cpu.regs;
        let fault = if let ExitReason::Fault(fault) = left { Some((fault.signal, regs.rip)) } else { None };
        let numbers = |count| (0..count).filter(|_| fault.is_none());
        let integer = |reg: Reg| (regs[text::final_nat_of(reg)] == 0).then_some(regs[reg]);
        Outcome {
            fault,
            integers: numbers(STATIC_REGISTERS).map(|number| integer(Bank::Integer.reg(number))).collect(),
            flags: numbers(4).map(|number| regs[Bank::Flags.reg(number)] & flag::STATUS).collect(),
            vectors: numbers(40).map(|number| regs.wide_vector(Bank::Vector.reg(number))).collect(),
            masks: numbers(8).map(|number| regs.masks[number]).collect(),
            memory: self.memory.to_vec(),
            nat_recoveries: self.cpu.failures.nat_recoveries,
            alat_misses: self.cpu.failures.alat_misses,
            spills: self.cpu.frames.spills,
        }
    }
}

/// The fields in which two outcomes differ.
pub fn differences(one: &Outcome, other: &Outcome) -> String {
    let [one, other] = [one, other].map(|outcome| format!("{outcome:#x?}"));
    let pairs = one.lines().zip(other.lines()).enumerate().filter(|(_, (one, other))| one != other);
    pairs.take(8).map(|(line, (one, other))| format!("{line}: {} against {}\n", one.trim(), other.trim())).collect()
}
