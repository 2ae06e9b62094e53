//! Carries out one operation with the host's instruction, for the interpreters.

use std::sync::{Arc, Mutex, OnceLock};

use dynasmrt::dynasm;
use plait_frontend::features::Feature;
use plait_frontend::ir::{Effect, Op, Reg, Region, Site};

use super::assembler::Assembler;
use super::emit::Emitter;
use super::executable::Executable;
use super::features;
use super::routines::{restore_float_state, save_float_state};
use super::state_map::{RegisterState, StateMap};
use super::thread::ActiveCode;
use crate::cpu::Cpu;
use crate::host::JitOptions;
use crate::memory::access::Fault;
use crate::{fail, lock};

const SLOT_BYTES: usize = 1024;
/// Enough that few programs need a second slab, which a guest that has used up its mappings could not have.
const SLOTS_PER_SLAB: usize = 8192;

/// Held for as long as a thunk is being made, so that `fork` can wait for that.
pub(super) static SLABS: Mutex<Slabs> = Mutex::new(Slabs { all: Vec::new(), free_slots: Vec::new() });

/// Room for thunks. Slabs are never unmapped.
pub(super) struct Slabs {
    pub all: Vec<Arc<Executable>>,
    free_slots: Vec<Slot>,
}

#[derive(Clone, Copy)]
struct Slot {
    slab: usize,
    start: u64,
}

impl Slabs {
    fn take_slot(&mut self) -> Slot {
        loop {
            if let Some(slot) = self.free_slots.pop() {
                return slot;
            }
            let slab = Executable::reserve(None, (SLOT_BYTES * SLOTS_PER_SLAB) as u64, 0)
                .unwrap_or_else(|error| fail(format_args!("cannot map memory for code: {error}")));
            let index = self.all.len();
            self.free_slots.extend(slab.range().step_by(SLOT_BYTES).map(|start| Slot { slab: index, start }));
            self.all.push(Arc::new(slab));
        }
    }
}

/// An operation, compiled to work on the registers' slots. It heeds neither guards nor NaT bits.
pub struct Thunk {
    slot: Slot,
    /// Where it goes after a fault.
    pub(super) epilogue: u64,
    pub(super) state_map: StateMap,
    /// The mask of a gather or scatter, if a fault finds that in the host's register.
    pub(super) progress: Option<Reg>,
}

impl Thunk {
    pub fn new(op: &Op, site: &Site) -> Thunk {
        Thunk::compile(&mut lock(&SLABS), op, site)
    }

    /// The thunk in `cell`, which is made if there is none yet.
    #[inline]
    pub(crate) fn cached<'a>(cell: &'a OnceLock<Box<Thunk>>, op: &Op, site: &Site) -> &'a Thunk {
        cell.get().unwrap_or_else(|| {
            let mut slabs = lock(&SLABS);
            cell.get_or_init(|| Box::new(Thunk::compile(&mut slabs, op, site)))
        })
    }

    fn compile(slabs: &mut Slabs, op: &Op, site: &Site) -> Thunk {
        let slot = slabs.take_slot();
        let mut region = Region::default();
        let op = Op { site: region.add_site(Site { pending: 0..0, ..*site }), guard: None, ..*op };
        let uses_float_state = op.effect() == Effect::Floating || op.effect() == Effect::Barrier;
        let mut asm = Assembler::default();
        let mut state_map = StateMap::default();

        asm.restart(slot.start);
        dynasm!(asm ; .arch x64 ; push rbx);
        if uses_float_state {
            restore_float_state(&mut asm);
        }
        let options = JitOptions { vector_bytes: 64, ..JitOptions::default() };
        Emitter::new(&mut asm, &mut state_map, &region, features(), RegisterState::IN_MEMORY, options)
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
        slabs.all[slot.slab].write(slot.start, &asm.bytes);
        let is_hosted = op.effect() == Effect::Barrier && features().has(Feature::Avx512F);
        Thunk { slot, epilogue, state_map, progress: op.dst2.filter(|reg| reg.is_mask() && is_hosted) }
    }

    /// After a fault, registers are as the instruction left them, and `rip` is its address.
    pub fn run(&self, cpu: &mut Cpu) -> Result<(), Fault> {
        // SAFETY: the slot holds code of this signature, which lives as long as `self`. It keeps the registers that a callee
        // must, and reaches `cpu` through GS, which `enter` sets.
        ActiveCode::Thunk(self)
            .enter(cpu, || unsafe { std::mem::transmute::<u64, extern "sysv64" fn()>(self.slot.start)() });
        cpu.jit.fault.take().map_or(Ok(()), Err)
    }

    pub(super) fn contains(&self, address: u64) -> bool {
        (self.slot.start..self.epilogue).contains(&address)
    }
}

impl Drop for Thunk {
    fn drop(&mut self) {
        lock(&SLABS).free_slots.push(self.slot);
    }
}
