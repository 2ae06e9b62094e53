//! Compiles regions into the free part of the code cache, where no thread can come until they are installed.

use std::ops::Range;
use std::sync::Arc;

use plait_frontend::ir::Region;

use super::{Area, sse};
use crate::cpu::Paths;
use crate::host::lower::{Deoptimisations, lower};
use crate::host::x86_64::assembler::Assembler;
use crate::host::x86_64::emit::{Emitter, RegionEnv, RegionOutput, choose_home};
use crate::host::x86_64::executable::Executable;
use crate::host::x86_64::image::{Source, write_fragment};
use crate::host::x86_64::routines::Routines;
use crate::host::x86_64::state_map::StateMap;
use crate::host::{JitOptions, RegionOptions, stack_adjustments};
use crate::tier::{Chaining, Tier};

/// Where the code of a hot region starts.
const HOT_ALIGNMENT: u64 = 16;

/// The half of the JIT that translation uses. It holds one region, until the next takes its place.
pub struct Encoder {
    pub(super) memory: Arc<Executable>,
    pub(super) routines: Routines,
    pub(super) options: JitOptions,
    /// The address of the table of direct system calls, if there are any.
    pub(super) direct_syscalls: Option<i32>,
    pub(super) cold: Area,
    pub(super) hot: Area,
    pub(super) latest: Encoded,
    /// Working space.
    pub(super) merged: Region,
}

/// A region that has been compiled and not installed.
#[derive(Default)]
pub(in crate::host::x86_64) struct Encoded {
    pub asm: Assembler,
    pub code: Range<u64>,
    pub output: RegionOutput,
    pub state_map: StateMap,
    pub has_only_sse: bool,
    deoptimisations: Deoptimisations,
}

impl Encoder {
    /// Compiles `region`, whose operations are in bundle order, unless the cache is full. Counted code is quicker if it
    /// may add to `paths`.
    pub(crate) fn encode(&mut self, region: &Region, options: RegionOptions, paths: Option<&mut Paths>) -> bool {
        let is_hot = options.tier == Tier::Hot;
        let area = if is_hot { &self.hot } else { &self.cold };
        if area.is_full() {
            return false;
        }
        let lowered = if is_hot { lower(region, options.keeps_temporaries, self.options.alat_entries) } else { None };
        let (lowered, deoptimisations) = lowered.map(|it| (it.region, it.deoptimisations)).unzip();
        let region = match &lowered {
            Some(lowered) => lowered,
            None if is_hot && stack_adjustments::merge(region, &mut self.merged) => &self.merged,
            None => region,
        };
        let shared = self.routines.shared;
        let host = sse::host_for(self.routines.host, options);
        let vector_bytes = match self.options.vector_bytes {
            _ if options.has_only_sse => 16,
            // Bundle text may name any width, whatever the guest's CPU.
            _ if options.keeps_temporaries => 64,
            bytes => bytes,
        };
        let narrow_host = Some(host).filter(|&host| crate::host::vector_bytes(host) < vector_bytes);
        let (origin, home) = if is_hot {
            (area.next.next_multiple_of(HOT_ALIGNMENT), choose_home(region, shared, narrow_host))
        } else {
            (area.next, shared)
        };
        let env = RegionEnv {
            routines: &self.routines,
            is_indirect_target: options.chaining == Chaining::On && options.is_indirect_target,
            tier: options.tier,
            chaining: options.chaining,
            keeps_temporaries: options.keeps_temporaries,
            direct_syscalls: self.direct_syscalls,
        };
        self.latest.deoptimisations = deoptimisations.unwrap_or_default();
        let Encoded { asm, code, output, state_map, has_only_sse, deoptimisations } = &mut self.latest;
        *has_only_sse = options.has_only_sse;
        asm.restart(origin);
        asm.is_movable = options.is_movable;
        state_map.clear();
        Emitter::new(asm, state_map, region, host, home, JitOptions { vector_bytes, ..self.options }).region(
            &env,
            deoptimisations,
            paths,
            output,
        );
        *code = area.write(&self.memory, asm);
        true
    }

    /// The guest and host address of each of the region's entries.
    pub fn entries(&self) -> &[(u64, u64)] {
        &self.latest.output.entries
    }

    /// Where the EPIC core may have to take over from the region.
    pub(crate) fn take_deoptimisations(&mut self) -> Deoptimisations {
        std::mem::take(&mut self.latest.deoptimisations)
    }

    /// Appends the region to `log` as a fragment, if it can be moved. It must have been compiled for that.
    pub fn record(&self, source: &Source, log: &mut Vec<u32>) {
        write_fragment(&self.latest, &self.routines, source, log);
    }

    pub fn code(&self) -> &[u8] {
        &self.latest.asm.bytes
    }
}
