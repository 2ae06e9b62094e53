//! Runs a translation on an engine, from a state that a seed decides.

use std::panic::{AssertUnwindSafe, catch_unwind};

use fastrand::Rng;
use memmap2::MmapMut;
use plait_frontend::ir::{Bank, Reg, flag};
use plait_frontend::state::{Registers, Vector};
use plait_runtime::assists::{Level, Model};
use plait_runtime::cpu::Cpu;
use plait_runtime::cpu::ExitReason;
use plait_runtime::cpu::Failures;
use plait_runtime::cpu::InterpreterState;
use plait_runtime::dispatcher::{EngineKind, Options, Standalone};
use plait_runtime::memory::access::Fault;
use plait_translator::Translation;
use plait_translator::machine::Machine;

use crate::generate::{DATA, ENTRY, OUTER_COUNT, POINTERS, TABLE, TABLE_ENTRIES};

const PAGE: usize = 4096;
/// The one that Rust gives a thread is too small for the engines' handlers.
const SIGNAL_STACK: usize = 256 << 10;

/// The host and the EPIC core, which takes over from it, may differ over these.
const UNDEFINED_BY_SHIFTS: u64 = flag::ADJUST;

/// All that a guest could see afterwards.
#[derive(Debug, PartialEq)]
pub struct Outcome {
    pub left: ExitReason,
    rip: u64,
    integers: [u64; 16],
    flags: u64,
    vectors: [Vector; 3],
    mxcsr: u32,
    memory: Vec<u8>,
}

pub struct Rig {
    engines: Vec<Standalone>,
    pub cpu: Box<Cpu>,
    /// The table of pointers, the data, and then a page that cannot be touched.
    memory: MmapMut,
}

impl Rig {
    pub fn new(machine: &Machine) -> Rig {
        let options = |kind| Options::new(kind, machine.clone(), Model::new(Level::default(), Vec::new()).unwrap());
        let engines = EngineKind::ALL.iter().map(|&kind| Standalone::new(&options(kind)).unwrap()).collect();
        let mut memory = MmapMut::map_anon(3 * PAGE).unwrap();
        // SAFETY: the page is part of the mapping, and only translated code goes there afterwards.
        assert_eq!(unsafe { libc::mprotect(memory[2 * PAGE..].as_mut_ptr().cast(), PAGE, libc::PROT_NONE) }, 0);
        let stack = vec![0u8; SIGNAL_STACK].leak();
        let stack = libc::stack_t { ss_sp: stack.as_mut_ptr().cast(), ss_flags: 0, ss_size: SIGNAL_STACK };
        // SAFETY: the stack is never freed.
        assert_eq!(unsafe { libc::sigaltstack(&stack, std::ptr::null_mut()) }, 0);
        Rig { engines, cpu: Cpu::new(), memory }
    }

    /// `state` seeds the registers and memory, and `interleaving` the strand engine. A deadlock has no outcome.
    pub fn run(
        &mut self,
        engine: EngineKind,
        translation: &Translation,
        state: u64,
        interleaving: u64,
    ) -> Option<Outcome> {
        self.prepare(&mut Rng::with_seed(state));
        (self.cpu.failures, self.cpu.interpreter) = (Failures::default(), InterpreterState::seeded(interleaving));
        let left = catch_unwind(AssertUnwindSafe(|| self.engines[engine as usize].run(translation, &mut self.cpu)))
            .ok()?
            .unwrap();
        let regs = &self.cpu.regs;
        Some(Outcome {
            left: match left {
                // The address of a division's fault is that of the host's instruction.
                ExitReason::Fault(fault) if fault.signal == libc::SIGFPE => {
                    ExitReason::Fault(Fault { address: 0, ..fault })
                }
                _ => left,
            },
            rip: regs.rip,
            integers: std::array::from_fn(|number| regs.scalars[number]),
            flags: regs[Reg::FLAGS] & flag::STATUS & !UNDEFINED_BY_SHIFTS,
            vectors: std::array::from_fn(|number| *regs.vector(Bank::Vector.reg(number))),
            mxcsr: regs.float.mxcsr,
            memory: self.memory[PAGE..2 * PAGE].to_vec(),
        })
    }

    fn prepare(&mut self, random: &mut Rng) {
        // Small numbers make guesses about values come true.
        let is_small = random.u8(..4) == 0;
        self.memory[PAGE..2 * PAGE].fill(0);
        random.fill(&mut self.memory[PAGE..if is_small { PAGE } else { 2 * PAGE }]);
        let data = self.memory[PAGE..].as_ptr() as u64;
        let is_hazardous = random.u8(..3) == 0;
        let pointer = |random: &mut Rng| match random.u8(..8) {
            0 if is_hazardous => 0x100,
            1 | 2 if is_hazardous => data + PAGE as u64 - 8 * random.u64(4..16),
            _ => data + PAGE as u64 / 2 + 8 * random.u64(..8),
        };
        for entry in self.memory.chunks_mut(8).take(TABLE_ENTRIES as usize) {
            entry.copy_from_slice(&pointer(random).to_le_bytes());
        }
        let regs = &mut self.cpu.regs;
        *regs = Registers { rip: ENTRY, ..Registers::default() };
        DATA.into_iter().for_each(|reg| regs[reg] = random.u64(..));
        POINTERS.into_iter().for_each(|reg| regs[reg] = pointer(random));
        (regs[TABLE], regs[OUTER_COUNT]) = (self.memory.as_ptr() as u64, random.u64(1..4));
        if is_small {
            DATA.into_iter().for_each(|reg| regs[reg] &= 0xfff);
        }
        regs[Reg::FLAGS] = random.u64(..) & flag::STATUS;
        const OVERFLOW_MASK: u32 = 0x400;
        regs.float.mxcsr &= if is_hazardous { !OVERFLOW_MASK } else { !0 };
        regs.vectors[..3].iter_mut().for_each(|vector| random.fill(vector));
    }
}
