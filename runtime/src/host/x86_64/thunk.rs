//! Carries out one operation with the host's instruction, for the interpreters.

use std::sync::Mutex;

use dynasmrt::dynasm;
use plait_frontend::features::Feature;
use plait_frontend::ir::{Effect, Op, Region, Site};

use super::assembler::Assembler;
use super::emit::Emitter;
use super::executable::Executable;
use super::features;
use super::routines::{restore_float_state, save_float_state};
use super::state_map::{RegisterState, StateMap};
use super::thread::ActiveCode;
use crate::cpu::Cpu;
use crate::host::JitOptions;
use crate::lock;
use crate::memory::access::Fault;

const SLOT_BYTES: usize = 1024;
/// Enough that few programs need a second slab, which a guest that has used up its mappings could not have.
const SLOTS_PER_SLAB: usize = 8192;

/// Room for thunks. Slabs are never unmapped.
static FREE_SLOTS: Mutex<Vec<(&Executable, u64)>> = Mutex::new(Vec::new());

/// An operation, compiled to work on the registers' slots. It heeds neither guards nor NaT bits.
pub struct Thunk {
    slab: &'static Executable,
    start: u64,
    /// Where it goes after a fault.
    pub(super) epilogue: u64,
    pub(super) state_map: StateMap,
}

fn free_slot() -> (&'static Executable, u64) {
    let mut free = lock(&FREE_SLOTS);
    loop {
        if let Some(slot) = free.pop() {
            return slot;
        }
        let Ok(slab) = Executable::reserve(SLOT_BYTES * SLOTS_PER_SLAB) else {
            std::alloc::handle_alloc_error(std::alloc::Layout::new::<[u8; SLOT_BYTES * SLOTS_PER_SLAB]>())
        };
        let slab: &Executable = Box::leak(Box::new(slab));
        free.extend(slab.range().step_by(SLOT_BYTES).map(|start| (slab, start)));
    }
}

impl Thunk {
    pub fn new(op: &Op, site: &Site) -> Thunk {
        let (slab, start) = free_slot();
        let mut region = Region::default();
        let op = Op { site: region.add_site(Site { pending: 0..0, ..*site }), guard: None, ..*op };
        let uses_float_state = op.effect() == Effect::Floating || op.effect() == Effect::Barrier;
        let mut asm = Assembler::default();
        let mut state_map = StateMap::default();

        asm.restart(start);
        dynasm!(asm ; .arch x64 ; push rbx);
        if uses_float_state {
            restore_float_state(&mut asm);
        }
        Emitter::new(&mut asm, &mut state_map, &region, features(), RegisterState::IN_MEMORY, JitOptions::default())
            .single_operation(&op);
        let epilogue = asm.here();
        if uses_float_state {
            save_float_state(&mut asm);
        }
        if features().has(Feature::Avx) {
            dynasm!(asm ; .arch x64 ; vzeroupper);
        }
        dynasm!(asm ; .arch x64 ; pop rbx ; ret);
        assert!(asm.bytes.len() <= SLOT_BYTES, "{op} is too long for a thunk");
        slab.write(start, &asm.bytes);
        Thunk { slab, start, epilogue, state_map }
    }

    /// After a fault, registers are as the instruction left them, and `rip` is its address.
    pub fn run(&self, cpu: &mut Cpu) -> Result<(), Fault> {
        // SAFETY: `start` is code of this signature, which lives as long as `self`. It keeps the registers that a callee
        // must, and reaches `cpu` through GS, which `enter` sets.
        ActiveCode::Thunk(self)
            .enter(cpu, || unsafe { std::mem::transmute::<u64, extern "sysv64" fn()>(self.start)() });
        cpu.jit.fault.take().map_or(Ok(()), Err)
    }

    pub(super) fn contains(&self, address: u64) -> bool {
        (self.start..self.epilogue).contains(&address)
    }
}

impl Drop for Thunk {
    fn drop(&mut self) {
        lock(&FREE_SLOTS).push((self.slab, self.start));
    }
}
