//! Turns guest code into translations. Any number of threads may do so at once.
//!
//! A translation reserves its region, is made without the dispatcher's lock, and is installed unless its code has changed
//! or another thread has been quicker.

use std::ops::Range;
use std::sync::{Arc, Mutex};
use std::time::Instant;

use plait_frontend::form::{Formation, Inlining, NextBlock, RegionBuilder};
use plait_frontend::ir::{Region, verify};
use plait_frontend::lift::LiftOptions;
use plait_translator::{Counts, Hints, Pass, Translation, Translator};

use super::cache::TranslationCache;
use super::code_map::{Counter, RegionId};
use super::counts::ProcessCounts;
use super::engines::{CodeGenerator, GeneratedCode};
use super::hooks::{Configuration, Needs, TranslatedRegion};
use super::reader::{LiveCounts, Reader, bytes_used};
use super::recordings::has_own_tags;
use super::stats::Measured;
use super::targets;
use crate::host::{
    CachedBlock, ObjectLayout, RegionOptions, Source, Words, count_instructions, has_only_sse, holds_vectors_of,
};
use crate::interpreter::ObservedRegion;
use crate::lock;
use crate::memory::page_of;
use crate::tier::{Chaining, Tier};

/// If more threads than this translate at once, the rest make workspaces for the occasion.
const KEPT_WORKSPACES: usize = 32;

/// A cold region takes in no more blocks once it has so many operations, and none beyond so many conditional branches.
const MAX_AHEAD: usize = 200;
const MAX_BRANCHES_AHEAD: u32 = 3;

pub struct Compiler {
    pub configuration: Arc<Configuration>,
    pub generator: CodeGenerator,
    /// Each is made when it is first needed.
    workspaces: [Mutex<Option<Box<Workspace>>>; KEPT_WORKSPACES],
}

/// What one translation works in. Its buffers serve the next.
struct Workspace {
    builder: RegionBuilder,
    translator: Translator,
    translation: Translation,
    /// The region as the translator was given it, if a tool wants to see that.
    lifted: Region,
}

/// The cache must be emptied before the translation can be made.
pub struct CacheFull;

enum Installation {
    Done {
        host_code: Option<Range<u64>>,
    },
    /// The code has changed, another thread has been quicker, or there is no room.
    Abandoned,
}

/// One translation that is under way.
struct Job<'a> {
    compiler: &'a Compiler,
    cache: &'a Mutex<TranslationCache>,
    counts: &'a Mutex<ProcessCounts>,
    head: u64,
    region: RegionId,
    options: RegionOptions,
    /// For a cold block.
    counter: Option<Counter>,
    /// Present for as long as the region may be recorded for the cache on disk.
    recorded: Option<Recorded>,
    vdso: Range<u64>,
    started: Option<Instant>,
}

/// What a region's fragment is made from, beside its code.
struct Recorded {
    object: ObjectLayout,
    neighbourhood: Range<u64>,
    bytes: Vec<Range<u64>>,
    words: Vec<Words>,
    block: Option<(CachedBlock, Vec<u8>)>,
}

impl Compiler {
    pub fn new(configuration: Arc<Configuration>, generator: CodeGenerator) -> Compiler {
        Compiler { configuration, generator, workspaces: Default::default() }
    }

    /// Tries to install code for `head`. The caller looks whether there is some now.
    pub fn translate(
        &self,
        head: u64,
        tier: Tier,
        cache: &Mutex<TranslationCache>,
        counts: &Mutex<ProcessCounts>,
    ) -> Result<(), CacheFull> {
        let options = &self.configuration.options;
        let started = options.measures.then(Instant::now);
        let mut job = {
            let mut locked = lock(cache);
            if locked.needs_flush() {
                return Err(CacheFull);
            }
            let chaining = if options.chaining && tier != Tier::Step { Chaining::On } else { Chaining::Off };
            let is_indirect_target = match tier {
                Tier::Hot => locked.map.store.is_indirect_target(head),
                Tier::Cold | Tier::Step => locked.missed_target == Some(head),
            };
            // A block that its image has, and that is translated again, has nothing to add to it.
            let is_worth_recording = |_: &_| match tier {
                Tier::Cold => locked.map.store.image_for(head).is_none_or(|it| it.counter(head).is_none()),
                // A tool must see the same regions become hot as it would without the cache.
                Tier::Hot => self.configuration.needs.leaves_code_alone(),
                Tier::Step => false,
            };
            let object = locked.recordings.object_at(head).filter(is_worth_recording);
            let recorded = object.zip(locked.map.store.code_cache()).map(|(object, code)| Recorded {
                object: object.clone(),
                neighbourhood: code.neighbourhood(),
                bytes: Vec::new(),
                words: Vec::new(),
                block: None,
            });
            Job {
                compiler: self,
                cache,
                counts,
                head,
                region: locked.map.reserve(tier),
                options: RegionOptions { chaining, is_indirect_target, ..RegionOptions::unchained(tier) },
                counter: if tier == Tier::Cold { locked.map.restart_counter(head) } else { None },
                recorded,
                vdso: locked.pages.vdso.clone(),
                started,
            }
        };
        match self.workspaces.iter().find_map(|workspace| workspace.try_lock().ok()) {
            Some(mut workspace) => job.run(workspace.get_or_insert_with(|| self.new_workspace())),
            None => job.run(&mut self.new_workspace()),
        }
        Ok(())
    }

    fn new_workspace(&self) -> Box<Workspace> {
        let Configuration { options, needs, .. } = &*self.configuration;
        let is_observed = needs.contains(Needs::OPERATIONS);
        let inlining = if is_observed { Inlining::Leaves } else { options.techniques.inlining_for(&options.machine) };
        let mut translator =
            Translator::new(options.machine.clone(), options.techniques).for_guest(options.model.features());
        translator.set_interpreted(self.configuration.is_interpreted());
        Box::new(Workspace {
            builder: RegionBuilder::new(LiftOptions { features: options.model.features() }).with_inlining(inlining),
            translator,
            translation: Translation::default(),
            lifted: Region::default(),
        })
    }
}

impl Job<'_> {
    fn run(&mut self, workspace: &mut Workspace) {
        let Workspace { builder, translator, translation, lifted } = workspace;
        let compiler = self.compiler;
        let configuration = &*compiler.configuration;
        let tier = self.options.tier;
        let reads_kernel_data = self.form(builder, &mut translation.code);
        let instructions = translation.code.instruction_count();
        if cfg!(debug_assertions)
            && let Some(error) = verify(&translation.code).first()
        {
            panic!("{error}, in\n{}", translation.code);
        }

        let formation = if tier == Tier::Hot { Formation::Region } else { Formation::Block };
        let map_of = |region: &Region| builder.instruction_map(region, formation);
        let instruction_map = configuration.needs.contains(Needs::OPERATIONS).then(|| map_of(&translation.code));
        if configuration.needs.sees(tier) {
            lifted.clone_from(&translation.code);
        }
        for hooks in configuration.hooks() {
            hooks.formed(&mut translation.code, &map_of);
        }

        let hints = self.hints(&mut translation.code, reads_kernel_data);
        let untranslated = self.started.map(|_| translation.code.clone());
        match tier {
            Tier::Hot if configuration.reads_bundles() => translator.optimise(translation, &hints),
            Tier::Hot => translator.optimise_operations(translation, &hints),
            Tier::Cold | Tier::Step if configuration.reads_bundles() => translator.pack(translation),
            Tier::Cold | Tier::Step => {}
        }
        for hooks in configuration.hooks_with(Needs::TRANSLATIONS) {
            hooks.rewrite(lifted, &hints, translation, tier);
        }

        self.recorded.take_if(|_| tier == Tier::Hot && !translator.has_kept_operations());
        self.options.is_movable = self.recorded.is_some();
        log::trace!("translating {:#x} as {tier:?}, to be recorded: {}", self.head, self.options.is_movable);

        let observed = || Some(Box::new(ObservedRegion::new(translation, instruction_map?, &hints.samples, tier)));
        let code = self.generate(translation, observed);
        let measured = self.started.zip(code.as_ref()).map(|(started, code)| Measured {
            time: started.elapsed(),
            counts: self.count(translator, untranslated.unwrap_or_default(), &hints),
            guest_instructions: instructions as u64,
            host_bytes: code.host_code().len() as u64,
            host_instructions: count_instructions(code.host_code()),
        });
        let Installation::Done { host_code } = self.install(code, &translation.code, measured) else { return };
        if tier == Tier::Hot {
            let mut passes = translator.pass_counts();
            passes[Pass::Inlining] = builder.inlined_calls() as u64;
            passes[Pass::IndirectTargets] = builder.guarded_targets() as u64;
            lock(self.cache).stats.passes += passes;
        }
        let region = TranslatedRegion { head: self.head, tier, lifted, hints: &hints, translation, host_code };
        for hooks in configuration.hooks_that_see(tier) {
            hooks.translated(&region);
        }
    }

    /// Lifts and instruments the region. Says whether it reads data that the kernel changes.
    fn form(&mut self, builder: &mut RegionBuilder, region: &mut Region) -> bool {
        let mut code = Reader {
            cache: self.cache,
            counts: self.counts,
            configuration: &self.compiler.configuration,
            region: self.region,
            tier: self.options.tier,
            vdso: self.vdso.clone(),
            volatile_pages: Vec::new(),
            gates: Vec::new(),
            reads_kernel_data: false,
            neighbourhood: self.recorded.as_ref().map_or(0..0, |recorded| recorded.neighbourhood.clone()),
            is_tied_to_addresses: false,
            instrumented: Vec::new(),
        };
        match self.options.tier {
            Tier::Step => builder.step(&mut code, self.head, region),
            Tier::Cold => {
                builder.block(&mut code, self.head, self.counter.map(|it| it.host_address), region);
                self.counter
                    .into_iter()
                    .for_each(|counter| self.note_words(Words::counter(self.head, counter.host_address)));
                self.keep_target_history(region);
                self.translate_ahead(builder, &mut code, region);
            }
            Tier::Hot => {
                let guarded_targets = match &self.recorded {
                    _ if !code.configuration.guards_targets() => 0..0,
                    // Other objects lie elsewhere in the next process.
                    Some(recorded) => recorded.object.text.clone(),
                    None => 0..u64::MAX,
                };
                let counts = LiveCounts { cache: self.cache, guarded_targets };
                builder.region(&mut code, &counts, self.head, region)
            }
        }
        code.finish(region);
        // Such code leaves the rest of each vector in the host's register, which must be wide enough for that.
        let holds_vectors = holds_vectors_of(self.compiler.configuration.options.model.features());
        self.options.has_only_sse = self.options.tier == Tier::Hot && holds_vectors && has_only_sse(region);
        self.recorded.take_if(|Recorded { object, bytes, block, .. }| {
            (*bytes, *block) = (bytes_used(region), code.instrumented.pop());
            let can_renumber = code.instrumented.is_empty() && block.iter().all(|(it, _)| has_own_tags(region, it));
            let is_in_text = bytes.iter().all(|it| object.text.start <= it.start && it.end <= object.text.end);
            !is_in_text || !can_renumber || !code.has_only_watched_pages() || code.is_tied_to_addresses
        });
        code.reads_kernel_data
    }

    fn note_words(&mut self, words: Words) {
        if let Some(recorded) = &mut self.recorded {
            recorded.words.push(words);
        }
    }

    /// Adds the blocks that follow a cold one, for as long as they are likely to run and have no translation.
    fn translate_ahead(&mut self, builder: &RegionBuilder, code: &mut Reader, region: &mut Region) {
        let mut branches = 0;
        while code.configuration.translates_ahead() && code.has_only_watched_pages() && region.ops.len() < MAX_AHEAD {
            let Some(next) = NextBlock::of(region).filter(|next| page_of(next.address) == page_of(self.head)) else {
                break;
            };
            branches += u32::from(next.is_conditional);
            if branches > MAX_BRANCHES_AHEAD {
                break;
            }
            let Some(counter) = lock(self.cache).map.counter_for_new_block(next.address) else { break };
            builder.add_block(code, next, counter.host_address, region);
            self.note_words(Words::counter(next.address, counter.host_address));
            self.keep_target_history(region);
        }
    }

    fn keep_target_history(&mut self, block: &mut Region) {
        let jump = targets::unknown_jump(block).filter(|_| self.compiler.configuration.guards_targets());
        let Some(address) = jump.map(|jump| block[jump.site].address) else { return };
        let Some(history) = lock(self.cache).map.history_of(address) else { return };
        targets::keep_history(block, history);
        self.note_words(Words::history(address, history, targets::HISTORY_WORDS));
    }

    /// What a region comes to in all its forms. An engine needs only some, so this translates a copy, which never runs.
    fn count(&self, translator: &mut Translator, code: Region, hints: &Hints) -> Counts {
        let mut copy = Translation { code, ..Translation::default() };
        match self.options.tier {
            Tier::Hot => translator.optimise(&mut copy, &Hints { omit_sync_bits: false, ..hints.clone() }),
            Tier::Cold | Tier::Step => translator.pack(&mut copy),
        }
        copy.counts()
    }

    /// What has been learnt that bears on the region. A cold block is also made to sample values, if a technique uses them.
    fn hints(&self, region: &mut Region, reads_kernel_data: bool) -> Hints {
        let Configuration { options, needs, .. } = &*self.compiler.configuration;
        let mut hints = match self.options.tier {
            Tier::Hot => {
                let cache = lock(self.cache);
                cache.blamed_twice.hints_for(region, &cache.hints)
            }
            Tier::Cold if self.compiler.configuration.samples_values() => {
                let hints = &mut lock(self.cache).hints;
                if self.compiler.configuration.is_interpreted() {
                    hints.samples.instrument_with_predictor(region, options.techniques);
                } else {
                    hints.samples.instrument(region, options.techniques);
                }
                hints.for_region(region)
            }
            Tier::Cold | Tier::Step => Hints::default(),
        };
        hints.memory_is_shared |= reads_kernel_data;
        hints.omit_sync_bits = !self.compiler.configuration.reads_sync_bits();
        hints.shows_every_branch = needs.contains(Needs::OPERATIONS);
        hints
    }

    fn generate(
        &self,
        translation: &Translation,
        observed: impl FnOnce() -> Option<Box<ObservedRegion>>,
    ) -> Option<GeneratedCode<'_>> {
        let Compiler { configuration, generator, .. } = self.compiler;
        let counts_paths = self.options.tier == Tier::Hot && configuration.needs.contains(Needs::COUNTERS);
        let mut paths = None;
        let slot = &mut paths;
        let begin_paths = move || counts_paths.then(move || slot.insert(lock(self.counts).paths.continuation()));
        let code = generator.generate(translation, self.options, observed, begin_paths)?;
        // No other thread can have added paths, since this one still has its turn at the JIT.
        if let Some(paths) = paths {
            lock(self.counts).paths.append(paths);
        }
        Some(code)
    }

    fn install(&self, code: Option<GeneratedCode>, region: &Region, measured: Option<Measured>) -> Installation {
        let RegionOptions { tier, chaining, .. } = self.options;
        let mut cache = lock(self.cache);
        let mut heads = region.traces.iter().take(if tier == Tier::Hot { 1 } else { usize::MAX });
        let is_wanted = heads.all(|trace| cache.map.is_wanted(self.region, trace.guest.unwrap_or(self.head)));
        let can_install = is_wanted && !cache.map.store.is_full();
        let (true, Some(code)) = (can_install, code) else {
            cache.map.retire(self.region);
            if tier == Tier::Hot {
                // Its counter has run out, and would not ask again.
                cache.map.restart_counter(self.head);
            }
            return Installation::Abandoned;
        };
        if let Some(measured) = measured {
            cache.stats.add_translation(tier, measured);
        }
        if let (Some(Recorded { object, bytes, words, block, .. }), GeneratedCode::Jit(encoder, _)) =
            (&self.recorded, &code)
        {
            cache.recordings.add(encoder, &Source { object, tier, bytes, words, block: block.as_ref() });
        }
        if let Some(counter) = self.counter {
            cache.map.assign_counter(self.head, counter);
        }
        Installation::Done { host_code: cache.map.install(self.region, self.head, tier, chaining, code) }
    }
}
