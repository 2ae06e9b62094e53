//! What differs between the engines: how a translation is kept, and how it is run.

use std::io;
use std::ops::Range;
use std::sync::Arc;

use plait_translator::Translation;

use super::shelf::{Door, Shelf, Visit};
use super::{EngineKind, Leave, Options, Watched};
use crate::counting::Paths;
use crate::cpu::Cpu;
use crate::interpret::Interpreter;
use crate::x86_64::{CodeCache, Entrance, Installed, PointSource};

pub enum Backend {
    Jit(Box<CodeCache>),
    Interpreter(Box<Shelf>),
}

/// One region, as its back end keeps it.
pub enum Kept {
    Host(Installed),
    Interpreted(Vec<Arc<Door>>),
}

/// Lets a thread run a region without the lock.
pub enum WayIn {
    Host(Entrance),
    Interpreted(Visit),
}

impl Backend {
    pub fn new(options: &Options) -> io::Result<Backend> {
        Ok(match options.kind {
            EngineKind::Jit => Backend::Jit(Box::new(CodeCache::new(
                options.cache_bytes,
                options.machine.alat_entries,
                options.direct_syscalls,
                options.counted,
            )?)),
            EngineKind::Epic => Backend::Interpreter(Box::new(Shelf::new(Interpreter::Epic, options)?)),
            EngineKind::Strand => Backend::Interpreter(Box::new(Shelf::new(Interpreter::Strand, options)?)),
        })
    }

    pub fn cache(&self) -> Option<&CodeCache> {
        match self {
            Backend::Jit(cache) => Some(cache),
            Backend::Interpreter(_) => None,
        }
    }

    /// Memory for the counters of cold blocks.
    pub fn counters(&self) -> Range<u64> {
        match self {
            Backend::Jit(cache) => cache.counters(),
            Backend::Interpreter(shelf) => shelf.counters(),
        }
    }

    /// Tells `entry` each guest address at which the region can be entered, with a handle for [`Self::way_in`].
    pub fn install(
        &mut self,
        translation: &Translation,
        watched: Option<Box<Watched>>,
        hot: bool,
        chained: bool,
        paths: Option<&mut Paths>,
        mut entry: impl FnMut(u64, u64),
    ) -> Kept {
        match self {
            Backend::Jit(cache) => {
                let installed = cache.install(&translation.code, hot, chained, paths);
                cache.latest_entries().iter().for_each(|&(guest, host)| entry(guest, host));
                Kept::Host(installed)
            }
            Backend::Interpreter(shelf) => Kept::Interpreted(shelf.install(translation, watched, chained, entry)),
        }
    }

    pub fn way_in(&self, region: &Kept, handle: u64) -> WayIn {
        match (self, region) {
            (Backend::Jit(cache), _) => WayIn::Host(cache.entrance(handle)),
            (Backend::Interpreter(shelf), Kept::Interpreted(doors)) => {
                WayIn::Interpreted(shelf.visit(&doors[handle as usize]))
            }
            (Backend::Interpreter(_), Kept::Host(_)) => unreachable!("an interpreter keeps no host code"),
        }
    }

    pub fn expect_indirect_jumps_to(&mut self, guest: u64) {
        if let Backend::Jit(cache) = self {
            cache.open_gate(guest);
        }
    }

    /// Makes threads leave the region, and keeps them out.
    pub fn retire(&mut self, region: &Kept, entries: impl Iterator<Item = u64>) {
        match (self, region) {
            (Backend::Jit(cache), Kept::Host(installed)) => cache.retire(installed, entries),
            (_, Kept::Interpreted(doors)) => Shelf::retire(doors),
            (Backend::Interpreter(_), Kept::Host(_)) => unreachable!("an interpreter keeps no host code"),
        }
    }

    pub fn is_full(&self) -> bool {
        match self {
            Backend::Jit(cache) => cache.is_full(),
            Backend::Interpreter(shelf) => shelf.is_full(),
        }
    }

    /// Forgets every region. No thread may be in one.
    pub fn clear(&mut self) {
        match self {
            Backend::Jit(cache) => cache.clear(),
            Backend::Interpreter(shelf) => shelf.clear(),
        }
    }

    /// Nothing, for a region that is interpreted.
    pub fn host_code(&self, region: &Kept) -> Vec<u8> {
        match (self, region) {
            (Backend::Jit(cache), Kept::Host(installed)) => cache.bytes_of(installed),
            _ => Vec::new(),
        }
    }
}

impl WayIn {
    pub fn run(&self, cpu: &mut Cpu, points: &dyn PointSource) -> io::Result<Leave> {
        match self {
            WayIn::Host(entrance) => entrance.run(cpu, points),
            WayIn::Interpreted(visit) => Ok(visit.run(cpu)),
        }
    }
}
