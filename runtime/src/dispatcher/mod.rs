//! The dispatcher: finds or translates the code for a thread's next instruction, runs it, and sees to whatever it stops
//! for, until that is something that only the operating system can deal with.
//!
//! It has three parts. The [compiler] makes translations, the [map of code](code_map) finds them, and the
//! [tracker of code pages](code_pages) says when they are out of date. The last two are under [one lock](cache), which
//! is never held while code is translated. Locks are taken in this order:
//!
//! 1. The compiler's, for reading by each translation, and for writing to empty the cache or to fork.
//! 2. Those of tools.
//! 3. The JIT's encoder.
//! 4. The cache's.
//! 5. The counts'.
//! 6. That of the thunks.

mod address_space;
mod blame;
mod cache;
mod code_map;
mod code_pages;
mod compiler;
mod counts;
mod engines;
mod gates;
mod hooks;
mod options;
mod reader;
mod recordings;
mod regions;
mod relatives;
mod run;
mod running;
mod settle;
mod shortcuts;
mod standalone;
mod stats;
mod targets;
mod versions;
mod visit;
mod write_protection;

use std::io;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError, RwLock, RwLockReadGuard};

use plait_translator::Samples;

pub use crate::host::CachedBlock;
use crate::host::{CacheAccess, CodeCache};
use crate::lock;
pub use crate::tier::Tier;
pub use address_space::AddressSpace;
use cache::TranslationCache;
use code_map::CodeMap;
use compiler::Compiler;
pub use counts::Counts;
pub(crate) use counts::ProcessCounts;
use hooks::Configuration;
pub(crate) use hooks::Hooks;
pub use hooks::{Needs, Remap, TranslatedRegion};
pub use options::{EngineKind, Options};
pub(crate) use recordings::{LoadedBlocks, recordable};
pub use regions::{RegionExit, RegionInfo};
pub use run::StopReason;
use running::{Running, RunningThreads};
pub use settle::Pause;
pub(crate) use settle::take_back;
use shortcuts::MapVersion;
pub use standalone::Standalone;
pub use stats::Stats;
pub(crate) use visit::DirectCalls;
pub(crate) use write_protection::KernelWrites;
use write_protection::ProtectedPages;

/// One for each process, shared by its threads.
pub struct Dispatcher {
    options: Options,
    /// Each code cache takes the place of the last, which is near the guest's data and is none of its holes.
    cache_address: u64,
    compiler: RwLock<Compiler>,
    cache: Mutex<TranslationCache>,
    unpaused: Condvar,
    pub(crate) counts: Arc<Mutex<ProcessCounts>>,
    running: RunningThreads,
    map_version: Arc<MapVersion>,
    protected_pages: Arc<ProtectedPages>,
    /// Whether a driver write-protects pages too.
    driver_protects: AtomicBool,
}

impl Dispatcher {
    pub fn new(options: Options) -> io::Result<Dispatcher> {
        Dispatcher::with_hooks(options, Vec::new(), 0)
    }

    /// With a `cache_address` of 0, the kernel chooses where the code cache lies.
    pub(crate) fn with_hooks(
        options: Options,
        tools: Vec<Arc<dyn Hooks>>,
        cache_address: u64,
    ) -> io::Result<Dispatcher> {
        let configuration = Arc::new(Configuration::new(options.clone(), &tools));
        if configuration.hooks_with(Needs::RECORDS).count() > 1 {
            return Err(io::Error::other("only one tool at a time can append records"));
        }
        let (generator, store) = engines::new_engine(&configuration, cache_address)?;
        let cache_address = store.code_cache().map_or(cache_address, CodeCache::address);
        let cache = TranslationCache::new(configuration.clone(), tools, store);
        let dispatcher = Dispatcher {
            options,
            cache_address,
            compiler: RwLock::new(Compiler::new(configuration.clone(), generator)),
            map_version: cache.map.version.clone(),
            protected_pages: cache.pages.protection.summary.clone(),
            driver_protects: AtomicBool::new(false),
            cache: Mutex::new(cache),
            unpaused: Condvar::new(),
            counts: Arc::default(),
            running: RunningThreads::new(),
        };
        dispatcher.provide_for(configuration.needs);
        Ok(dispatcher)
    }

    /// Those that it was made with.
    pub fn options(&self) -> &Options {
        &self.options
    }

    pub fn stats(&self) -> Stats {
        self.lock().stats.clone()
    }

    /// Keeps threads from finding or installing code while the guest's mappings change.
    pub fn address_space(&self) -> AddressSpace<'_> {
        AddressSpace { cache: self.lock(), counts: &self.counts, running: &self.running }
    }

    /// Says that another thread is about to see the guest's memory.
    pub fn share_memory(&self) {
        self.lock().share_memory();
    }

    /// Drops every translation, and goes on with another kind of engine or machine. Tools are asked again what they need.
    /// The guest's CPU stays as it was.
    pub fn switch_to(&self, options: Options) {
        let mut cache = self.lock();
        let cache_bytes = options.cache_bytes.min(cache.latest_options().cache_bytes);
        cache.reconfigure(Options { cache_bytes, ..options });
    }

    /// Gives up the code cache for a smaller one, unless it is small enough.
    pub fn shrink_cache(&self, cache_bytes: usize) {
        let mut cache = self.lock();
        if cache_bytes < cache.latest_options().cache_bytes {
            let options = Options { cache_bytes, ..cache.latest_options().clone() };
            cache.reconfigure(options);
            drop(cache);
            self.make_room();
        }
    }

    /// Whether any page that the guest may write has ever been write-protected.
    pub fn protects_writable_pages(&self) -> bool {
        self.protected_pages.ever_had_any() || self.driver_protects.load(Ordering::SeqCst)
    }

    /// False if no page of `range` is write-protected. It takes no lock.
    pub(crate) fn may_protect(&self, range: &Range<u64>) -> bool {
        self.protected_pages.may_overlap(range) || self.driver_protects.load(Ordering::SeqCst)
    }

    /// Adds a tool's hooks, at the price of all translations.
    pub(crate) fn attach(&self, hooks: Arc<dyn Hooks>) {
        let mut cache = self.lock();
        cache.tools.push(hooks);
        let options = cache.latest_options().clone();
        cache.reconfigure(options);
        drop(cache);
        self.make_room();
    }

    /// Waits for the translations that are under way, and lets none begin while the result exists. Their memory is then
    /// fit to be copied, and their threads to be stopped.
    pub(crate) fn hold_translation(&self) -> impl Sized + '_ {
        self.compiler.write().unwrap_or_else(PoisonError::into_inner)
    }

    /// Keeps threads from counting while the result exists. This lock is taken last.
    pub(crate) fn hold_counts(&self) -> impl Sized + '_ {
        lock(&self.counts)
    }

    fn translate(&self, address: u64, tier: Tier) {
        while { self.compiler().translate(address, tier, &self.cache, &self.counts) }.is_err() {
            self.make_room();
        }
    }

    /// Empties the cache if it is full or the options have changed, once every thread has left it.
    fn make_room(&self) {
        if !self.lock().needs_flush() {
            return;
        }
        let mut compiler = self.compiler.write().unwrap_or_else(PoisonError::into_inner);
        let mut cache = self.lock();
        if !cache.needs_flush() {
            return;
        }
        if self.drive_threads_out(&mut cache) {
            while self.running.any() {
                drop(cache);
                std::thread::yield_now();
                cache = self.lock();
            }
        }
        cache.map.clear(&compiler.generator);
        cache.recordings.close(&(0..u64::MAX));
        cache.pages.forget_regions();
        cache.versions = Default::default();
        cache.hints.samples = Samples::default();
        cache.stats.evictions += 1;

        let Some(options) = cache.next_options.take() else { return };
        let mut replace = |options: &Options| self.replace_engine(options, &mut compiler, &mut cache);
        // The old code cache has to go before a new one can have its place.
        let interpreted = Options { kind: EngineKind::Epic, ..*options.clone() };
        let has_made_way = if options.kind == EngineKind::Jit { replace(&interpreted) } else { Ok(()) };
        if let Err(error) = has_made_way.and_then(|()| replace(&options)) {
            log::error!("cannot replace the code cache: {error}");
        }
    }

    /// Closes the shortcuts, and retires all code if a thread may be in it. Says whether one may.
    fn drive_threads_out(&self, cache: &mut TranslationCache) -> bool {
        self.map_version.advance();
        let any = self.running.any();
        if any {
            cache.map.retire_all();
        }
        any
    }

    /// Gives up the lock, for a thread that is about to enter translated code.
    #[inline]
    fn start_running(&self, _cache: MutexGuard<TranslationCache>) -> Running<'_> {
        self.running.add(0)
    }

    /// The cache must be empty.
    fn replace_engine(
        &self,
        options: &Options,
        compiler: &mut Compiler,
        cache: &mut TranslationCache,
    ) -> io::Result<()> {
        let configuration = Arc::new(Configuration::new(options.clone(), &cache.tools));
        let (generator, store) = engines::new_engine(&configuration, self.cache_address)?;
        self.provide_for(configuration.needs);
        cache.map = CodeMap::new(store, options.hot_threshold, self.map_version.clone());
        cache.hints.failed_sites.clear();
        cache.blamed_twice = Default::default();
        cache.configuration = configuration.clone();
        *compiler = Compiler::new(configuration, generator);
        Ok(())
    }

    fn provide_for(&self, needs: Needs) {
        lock(&self.counts).keeps_totals = needs.contains(Needs::COUNTERS);
        self.driver_protects.fetch_or(needs.contains(Needs::PAGE_PROTECTION), Ordering::Relaxed);
    }

    fn compiler(&self) -> RwLockReadGuard<'_, Compiler> {
        self.compiler.read().unwrap_or_else(PoisonError::into_inner)
    }

    #[inline]
    fn lock(&self) -> MutexGuard<'_, TranslationCache> {
        lock(&self.cache)
    }
}

impl CacheAccess for Dispatcher {
    fn with_cache(&self, use_it: &mut dyn FnMut(&CodeCache)) {
        if let Some(cache) = self.lock().map.store.code_cache() {
            use_it(cache);
        }
    }
}

impl engines::StoreAccess for Dispatcher {
    fn fallback_at(&self, address: u64) -> Arc<crate::interpreter::Fallback> {
        self.lock().map.store.fallback_at(address)
    }
}
