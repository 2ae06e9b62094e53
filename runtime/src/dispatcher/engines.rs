//! What differs between the engines: how a translation is made ready, how it is kept, and how it is run.

use std::io;
use std::ops::Range;
use std::sync::atomic::AtomicU32;
use std::sync::{Arc, Mutex, MutexGuard};

use plait_translator::Translation;
use plait_translator::machine::Machine;

use super::hooks::Configuration;
use super::{EngineKind, Needs};
use crate::cpu::{Cpu, ExitReason, Paths};
use crate::host::{
    self, CacheAccess, ClockUse, CodeCache, Encoder, Image, InstalledCode, JitEntry, JitOptions, RegionOptions,
};
use crate::interpreter::{
    EntryHandle, EntryPoint, Fallback, InterpretedRegion, Interpreter, InterpreterCache, ObservedRegion, RunObserved,
};
use crate::lock;
use crate::memory::OwnMapping;
use crate::tier::Chaining;

/// The part of the cache's size that the interpreters add for the counters of cold blocks.
const COUNTER_SHARE: usize = 16;

/// Makes translations ready to run, without the dispatcher's lock.
#[allow(clippy::large_enum_variant, reason = "a process has only one")]
pub enum CodeGenerator {
    /// The JIT's code depends on where it goes, so threads take turns at this last stage.
    Jit(Mutex<Encoder>, Machine),
    Interpreter(Interpreter, Machine),
}

/// A translation that is ready to be installed.
pub enum GeneratedCode<'a> {
    Jit(MutexGuard<'a, Encoder>, Option<Fallback>),
    Interpreter(InterpretedRegion, Option<Box<ObservedRegion>>),
}

/// Keeps the code that has been installed.
#[allow(clippy::large_enum_variant, reason = "a process has only one")]
pub enum CodeStore {
    /// The fallbacks are for the regions that may deoptimise, by the addresses of their code, in order.
    Jit {
        cache: CodeCache,
        fallbacks: Vec<(u64, Arc<Fallback>)>,
    },
    Interpreter {
        cache: InterpreterCache,
        counters: OwnMapping,
    },
}

/// One region, as its engine keeps it.
pub enum CompiledRegion {
    Jit(InstalledCode),
    Interpreter(Vec<Arc<EntryPoint>>),
}

/// Lets a thread run a region without the lock.
pub enum Entry {
    Jit(JitEntry),
    Interpreter(EntryHandle),
}

/// A JIT's code goes to `cache_address` if that is free, and otherwise where the kernel likes.
pub fn new_engine(configuration: &Configuration, cache_address: u64) -> io::Result<(CodeGenerator, CodeStore)> {
    let Configuration { options, needs, .. } = configuration;
    let interpreter = match options.kind {
        EngineKind::Epic => Interpreter::Epic,
        EngineKind::Strand => Interpreter::Strand,
        EngineKind::Jit => {
            let clock = if needs.contains(Needs::DEADLINES) {
                ClockUse::Checked
            } else if needs.contains(Needs::CLOCK) {
                ClockUse::Advanced
            } else {
                ClockUse::Unused
            };
            let (encoder, cache) = host::new_jit(JitOptions {
                cache_bytes: options.cache_bytes,
                cache_address,
                alat_entries: options.machine.alat_entries,
                direct_syscalls: if needs.contains(Needs::EVERY_SYSCALL) { &[] } else { options.direct_syscalls },
                clock,
                has_counters: needs.has_counters(),
                vector_bytes: host::vector_bytes(options.model.features()),
            })?;
            let generator = CodeGenerator::Jit(Mutex::new(encoder), options.machine.clone());
            return Ok((generator, CodeStore::Jit { cache, fallbacks: Vec::new() }));
        }
    };
    let counters = OwnMapping::new((options.cache_bytes / COUNTER_SHARE) as u64)?;
    let cache = InterpreterCache::new(options.cache_bytes, options.seed);
    Ok((CodeGenerator::Interpreter(interpreter, options.machine.clone()), CodeStore::Interpreter { cache, counters }))
}

impl CodeGenerator {
    /// None if the cache is full. `paths` is asked for what the JIT may add to, once it is this thread's turn.
    pub fn generate<'p>(
        &self,
        translation: &Translation,
        options: RegionOptions,
        observed: impl FnOnce() -> Option<Box<ObservedRegion>>,
        paths: impl FnOnce() -> Option<&'p mut Paths>,
    ) -> Option<GeneratedCode<'_>> {
        match self {
            CodeGenerator::Jit(encoder, machine) => {
                let mut encoder = lock(encoder);
                if !encoder.encode(&translation.code, options, paths()) {
                    return None;
                }
                let deoptimisations = Some(encoder.take_deoptimisations()).filter(|sites| !sites.is_empty());
                let fallback = deoptimisations.map(|sites| Fallback::new(&translation.code, machine, sites, options));
                Some(GeneratedCode::Jit(encoder, fallback))
            }
            CodeGenerator::Interpreter(interpreter, machine) => {
                Some(GeneratedCode::Interpreter(InterpretedRegion::new(translation, *interpreter, machine), observed()))
            }
        }
    }
}

impl GeneratedCode<'_> {
    /// Nothing, for a region that is interpreted.
    pub fn host_code(&self) -> &[u8] {
        match self {
            GeneratedCode::Jit(encoder, _) => encoder.code(),
            GeneratedCode::Interpreter(..) => &[],
        }
    }
}

impl CompiledRegion {
    pub fn host_code(&self) -> Option<Range<u64>> {
        match self {
            CompiledRegion::Jit(installed) => Some(installed.code.clone()),
            CompiledRegion::Interpreter(_) => None,
        }
    }
}

const MIXED_ENGINES: &str = "code goes to the engine that it was made for";

impl CodeStore {
    pub fn code_cache(&self) -> Option<&CodeCache> {
        match self {
            CodeStore::Jit { cache, .. } => Some(cache),
            CodeStore::Interpreter { .. } => None,
        }
    }

    pub fn code_cache_mut(&mut self) -> Option<&mut CodeCache> {
        match self {
            CodeStore::Jit { cache, .. } => Some(cache),
            CodeStore::Interpreter { .. } => None,
        }
    }

    /// The image that has the cached code for a guest address.
    #[inline]
    pub fn image_for(&self, guest: u64) -> Option<&Image> {
        self.code_cache()?.image_for(guest)
    }

    /// For a thread that is [deoptimising](crate::cpu::JitState::deoptimising) at that host address.
    pub fn fallback_at(&self, address: u64) -> Arc<Fallback> {
        let CodeStore::Jit { fallbacks, .. } = self else { unreachable!("{MIXED_ENGINES}") };
        fallbacks[fallbacks.partition_point(|&(start, _)| start <= address) - 1].1.clone()
    }

    /// The counters of cold blocks.
    pub fn counters(&self) -> &[AtomicU32] {
        match self {
            CodeStore::Jit { cache, .. } => cache.counters(),
            CodeStore::Interpreter { counters, .. } => {
                let count = (counters.range().end - counters.start()) as usize / size_of::<AtomicU32>();
                // SAFETY: the mapping is aligned and this long, and any bits make a valid counter.
                unsafe { std::slice::from_raw_parts(counters.start() as *const AtomicU32, count) }
            }
        }
    }

    /// Tells `add_entry` each guest address at which the region can be entered, with a handle for [`Self::entry`].
    pub fn install(
        &mut self,
        code: GeneratedCode,
        chaining: Chaining,
        mut add_entry: impl FnMut(u64, u64),
    ) -> CompiledRegion {
        match (self, code) {
            (CodeStore::Jit { cache, fallbacks }, GeneratedCode::Jit(mut encoder, fallback)) => {
                let installed = cache.install(&mut encoder, chaining);
                fallbacks.extend(fallback.map(|fallback| (installed.code.start, Arc::new(fallback))));
                for &(guest, host) in encoder.entries() {
                    add_entry(guest, host);
                }
                CompiledRegion::Jit(installed)
            }
            (CodeStore::Interpreter { cache, .. }, GeneratedCode::Interpreter(region, observed)) => {
                let entry_points = cache.install(region, observed, chaining);
                for (entry_point, index) in entry_points.iter().zip(0..) {
                    add_entry(entry_point.address, index);
                }
                CompiledRegion::Interpreter(entry_points)
            }
            _ => unreachable!("{MIXED_ENGINES}"),
        }
    }

    /// Installs a region that nothing else will enter, and gives its entry for `address`, if it has one.
    pub fn install_alone(&mut self, code: GeneratedCode, address: u64) -> Option<Entry> {
        let mut found = None;
        let region = self.install(code, Chaining::Off, |guest, handle| {
            if guest == address && found.is_none() {
                found = Some(handle);
            }
        });
        Some(self.entry(&region, found?))
    }

    pub fn entry(&self, region: &CompiledRegion, handle: u64) -> Entry {
        match (self, region) {
            (CodeStore::Jit { cache, .. }, _) => Entry::Jit(cache.entry(handle)),
            (CodeStore::Interpreter { cache, .. }, CompiledRegion::Interpreter(entry_points)) => {
                Entry::Interpreter(cache.handle(&entry_points[handle as usize]))
            }
            _ => unreachable!("{MIXED_ENGINES}"),
        }
    }

    pub fn add_indirect_target(&mut self, guest: u64) {
        if let CodeStore::Jit { cache, .. } = self {
            cache.add_indirect_target(guest);
        }
    }

    pub fn is_indirect_target(&self, guest: u64) -> bool {
        self.code_cache().is_some_and(|cache| cache.is_indirect_target(guest))
    }

    /// Makes threads leave the region, and keeps them out.
    pub fn retire(&mut self, region: &CompiledRegion, entries: impl Iterator<Item = u64>) {
        match (self, region) {
            (CodeStore::Jit { cache, .. }, CompiledRegion::Jit(installed)) => cache.retire(installed, entries),
            (_, CompiledRegion::Interpreter(entry_points)) => InterpreterCache::retire(entry_points),
            _ => unreachable!("{MIXED_ENGINES}"),
        }
    }

    pub fn is_full(&self) -> bool {
        match self {
            CodeStore::Jit { cache, .. } => cache.is_full(),
            CodeStore::Interpreter { cache, .. } => cache.is_full(),
        }
    }

    /// Forgets every region. No thread may be in one.
    pub fn clear(&mut self, generator: &CodeGenerator) {
        match (self, generator) {
            (CodeStore::Jit { cache, fallbacks }, CodeGenerator::Jit(encoder, _)) => {
                cache.clear(&mut lock(encoder));
                fallbacks.clear();
            }
            (CodeStore::Interpreter { cache, .. }, _) => cache.clear(),
            _ => unreachable!("{MIXED_ENGINES}"),
        }
    }
}

/// What a thread needs of the code store while it runs the JIT's code.
pub trait StoreAccess: CacheAccess {
    /// As [`CodeStore::fallback_at`].
    fn fallback_at(&self, address: u64) -> Arc<Fallback>;
}

/// Runs the JIT's code, and then the EPIC core if that deoptimises.
#[inline]
pub fn run_jit(entry: &JitEntry, cpu: &mut Cpu, store: &impl StoreAccess) -> io::Result<ExitReason> {
    let reason = entry.run(cpu, store)?;
    Ok(cpu.jit.deoptimising.take().map_or(reason, |(address, site)| store.fallback_at(address).resume(site, cpu)))
}

impl Entry {
    pub fn run(&self, cpu: &mut Cpu, store: &impl StoreAccess, run_observed: RunObserved) -> io::Result<ExitReason> {
        match self {
            Entry::Jit(entry) => run_jit(entry, cpu, store),
            Entry::Interpreter(handle) => Ok(handle.run(cpu, run_observed)),
        }
    }
}
