//! Lets a thread go back into translated code without the lock, as it does after each system call.
//!
//! A thread remembers what the map of code has told it, for as long as the map keeps its version. It counts itself as
//! running and then reads the version; whoever needs threads to stay out advances the version and then reads the count.

use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};

use super::Dispatcher;
use super::running::Running;
use crate::cpu::Cpu;
use crate::host::JitEntry;
use crate::memory::AddressMap;

/// For one thread.
const MAX_SHORTCUTS: usize = 224;

/// It has a cache line to itself, which stays in every processor's cache while the map stays as it is.
#[repr(align(64))]
pub struct MapVersion(AtomicU64);

impl MapVersion {
    /// No two dispatchers ever have the same version, since a `Cpu` may go from one to another.
    pub fn new() -> MapVersion {
        static DISPATCHERS: AtomicU64 = AtomicU64::new(0);
        MapVersion(AtomicU64::new(DISPATCHERS.fetch_add(1 << 40, Relaxed)))
    }

    /// Closes every shortcut. The caller holds the cache's lock.
    pub fn advance(&self) {
        self.0.fetch_add(1, SeqCst);
    }
}

#[derive(Clone)]
pub struct Shortcut {
    pub entry: JitEntry,
    /// How many pages had been released for writing. Too low a count only makes a faulting write be tried once more.
    pub releases: u64,
}

struct Shortcuts {
    version: u64,
    shard: usize,
    by_address: AddressMap<Shortcut>,
}

impl Dispatcher {
    /// Remembers the way in for `rip`. The caller holds the cache's lock.
    pub(super) fn add_shortcut(&self, cpu: &mut Cpu, shortcut: Shortcut) {
        let version = self.map_version.0.load(Relaxed);
        let Some(shortcuts) = cpu.locals.get_mut::<Shortcuts>() else {
            let by_address = AddressMap::from_iter([(cpu.regs.rip, shortcut)]);
            return cpu.locals.insert(Box::new(Shortcuts { version, shard: self.running.choose_shard(), by_address }));
        };
        if std::mem::replace(&mut shortcuts.version, version) != version || shortcuts.by_address.len() == MAX_SHORTCUTS
        {
            shortcuts.by_address.clear();
        }
        shortcuts.by_address.insert(cpu.regs.rip, shortcut);
    }

    #[inline]
    pub(super) fn take_shortcut<'a>(&self, cpu: &'a Cpu) -> Option<(&'a Shortcut, Running<'_>)> {
        let shortcuts = cpu.locals.get::<Shortcuts>()?;
        let shortcut = shortcuts.by_address.get(&cpu.regs.rip)?;
        let running = self.running.add(shortcuts.shard);
        (self.map_version.0.load(SeqCst) == shortcuts.version).then_some((shortcut, running))
    }
}
