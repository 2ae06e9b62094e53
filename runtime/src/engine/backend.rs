//! What differs between the engines: how a translation is kept, and how it is run.

use std::io;
use std::ops::Range;

use plait_translator::Translation;

use super::{Engine, Leave, Options};
use crate::cpu::Cpu;
use crate::x86_64::{CodeCache, Entrance, Installed};

pub enum Backend {
    Jit(Box<CodeCache>),
    // INTERPRETERS: add a variant here, and to `Kept` and `WayIn`.
}

/// One region, as its back end keeps it.
pub enum Kept {
    Host(Installed),
}

/// Lets a thread run a region without the lock.
pub enum WayIn {
    Host(Entrance),
}

impl Backend {
    pub fn new(options: &Options) -> io::Result<Backend> {
        Ok(Backend::Jit(Box::new(CodeCache::new(options.cache_bytes)?)))
    }

    pub fn cache(&self) -> Option<&CodeCache> {
        let Backend::Jit(cache) = self;
        Some(cache)
    }

    /// Memory for the counters of cold blocks.
    pub fn counters(&self) -> Range<u64> {
        let Backend::Jit(cache) = self;
        cache.counters()
    }

    /// Tells `entry` each guest address at which the region can be entered, with a handle for [`Self::way_in`].
    pub fn install(
        &mut self,
        translation: &Translation,
        hot: bool,
        chained: bool,
        mut entry: impl FnMut(u64, u64),
    ) -> Kept {
        let Backend::Jit(cache) = self;
        let installed = cache.install(&translation.code, hot, chained);
        cache.latest_entries().iter().for_each(|&(guest, host)| entry(guest, host));
        Kept::Host(installed)
    }

    pub fn way_in(&self, _region: &Kept, handle: u64) -> WayIn {
        let Backend::Jit(cache) = self;
        WayIn::Host(cache.entrance(handle))
    }

    pub fn expect_indirect_jumps_to(&mut self, guest: u64) {
        let Backend::Jit(cache) = self;
        cache.open_gate(guest);
    }

    /// Makes threads leave the region, and keeps them out.
    pub fn retire(&mut self, region: &Kept, entries: impl Iterator<Item = u64>) {
        let (Backend::Jit(cache), Kept::Host(installed)) = (self, region);
        cache.retire(installed, entries);
    }

    pub fn is_full(&self) -> bool {
        let Backend::Jit(cache) = self;
        cache.is_full()
    }

    /// Forgets every region. No thread may be in one.
    pub fn clear(&mut self) {
        let Backend::Jit(cache) = self;
        cache.clear();
    }
}

impl Kept {
    pub fn host_bytes(&self) -> u64 {
        let Kept::Host(installed) = self;
        installed.code.end - installed.code.start
    }
}

impl WayIn {
    pub fn run(&self, cpu: &mut Cpu, engine: &Engine) -> io::Result<Leave> {
        let WayIn::Host(entrance) = self;
        entrance.run(cpu, engine)
    }
}
