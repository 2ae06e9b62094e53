//! Collects the fragments of the objects whose translations are to be kept on disk.

use std::fmt::Debug;
use std::ops::Range;
use std::sync::Arc;

use plait_frontend::instrument::BlockId;
use plait_frontend::ir::{Append, Region};

use super::cache::TranslationCache;
use super::hooks::{Needs, samples_values};
use super::{AddressSpace, Dispatcher, EngineKind, Options, targets};
use crate::disk_cache::Entry;
use crate::host::{CachedBlock, Encoder, Image, LinkOptions, ObjectLayout, Source, StoredBlock, write_indirect_target};
use crate::lock;

/// A batch gets no more fragments once it has less room than this.
const ROOM_FOR_A_FRAGMENT: usize = 4 << 10;
const FIRST_BATCH_WORDS: usize = 32 << 10;

/// What this process has translated from one object, and not saved.
pub(crate) struct Recording {
    pub entry: Arc<Entry>,
    /// Each has whole fragments. One vector would be copied as it grew, and touch twice as many pages.
    pub batches: Vec<Vec<u32>>,
    /// Absent once the object's code has changed or gone.
    layout: Option<ObjectLayout>,
}

#[derive(Default)]
pub struct Recordings {
    objects: Vec<Recording>,
    has_ended: bool,
    /// The fingerprint and the number of regions of each image that has been used.
    pub images: Vec<(u64, u32)>,
}

/// Whether a process with these options and needs translates in a way that can be recorded. If so, gives all that its code
/// depends on.
pub(crate) fn recordable(options: &Options, needs: Needs) -> Option<(impl Debug + use<>, LinkOptions)> {
    let Options { machine, techniques, model, hot_threshold, .. } = options;
    let allowed = Needs::EVERY_SYSCALL | Needs::EXIT_COUNTERS | Needs::REPETITIONS | Needs::SCOPES | Needs::HOT_REGIONS;
    let is_allowed = allowed.contains(needs) || needs.leaves_code_alone();
    let is_plain = options.kind == EngineKind::Jit && options.chaining && is_allowed;
    let formation = (techniques.optimise_for(machine), techniques.inlining_for(machine));
    let settings = (machine.name.clone(), *techniques, formation, model.features(), needs);
    let (history_words, is_instrumented) = (targets::HISTORY_WORDS, !needs.leaves_code_alone());
    let link_options = LinkOptions { hot_threshold: *hot_threshold, history_words, is_instrumented };
    (is_plain && !samples_values(*techniques)).then_some((settings, link_options))
}

/// Whether the region's records would be right for another number, if their tags moved with it.
pub(super) fn has_own_tags(region: &Region, block: &CachedBlock) -> bool {
    region.ops.iter().filter_map(Append::of).all(|append| append.tag / CachedBlock::TAGS == block.id.0)
}

/// The instrumented blocks that have come with an image.
#[derive(Default)]
pub(crate) struct LoadedBlocks {
    first: u32,
    base: u64,
    stored: Vec<StoredBlock>,
}

impl LoadedBlocks {
    pub fn iter(&self) -> impl Iterator<Item = CachedBlock> {
        self.stored.iter().zip(self.first..).map(|(block, number)| block.load(BlockId(number), self.base))
    }
}

impl Recordings {
    /// The object whose text has `address`, if that is being recorded.
    #[inline]
    pub fn object_at(&self, address: u64) -> Option<&ObjectLayout> {
        self.objects
            .iter()
            .filter_map(|recording| recording.layout.as_ref())
            .find(|layout| layout.text.contains(&address))
    }

    /// Adds the region that `encoder` holds, unless its object has changed meanwhile.
    pub fn add(&mut self, encoder: &Encoder, source: &Source) {
        if let Some((_, fragments)) =
            self.open_at(source.object.text.start).filter(|(object, _)| *object == source.object)
        {
            encoder.record(source, fragments);
        }
    }

    pub fn add_indirect_target(&mut self, address: u64) {
        if let Some((object, fragments)) = self.open_at(address) {
            write_indirect_target(object, address, fragments);
        }
    }

    /// The object whose text has `address`, and the batch to add to, if there is room for more.
    fn open_at(&mut self, address: u64) -> Option<(&ObjectLayout, &mut Vec<u32>)> {
        let has_address = |it: &&mut Recording| it.layout.as_ref().is_some_and(|layout| layout.text.contains(&address));
        let Recording { entry, batches, layout } = self.objects.iter_mut().find(has_address)?;
        let words: usize = batches.iter().map(Vec::len).sum();
        if (words * size_of::<u32>()) as u64 >= entry.longest_log() / 2 {
            return None;
        }
        if batches.last().is_none_or(|batch| batch.capacity() - batch.len() < ROOM_FOR_A_FRAGMENT) {
            batches.push(Vec::with_capacity(words.max(FIRST_BATCH_WORDS)));
        }
        layout.as_ref().zip(batches.last_mut())
    }

    /// Records no more of the objects that have code in `range`.
    pub fn close(&mut self, range: &Range<u64>) {
        for recording in &mut self.objects {
            recording.layout.take_if(|layout| layout.has_code_in(range));
        }
    }

    /// The options that the cache on disk was opened for are about to change.
    pub fn end(&mut self) {
        self.close(&(0..u64::MAX));
        self.has_ended = true;
    }

    /// For the child of a `fork`. Its parent saves what there is so far.
    pub fn forget_fragments(&mut self) {
        // Freeing them would copy the pages that they share with the parent's.
        self.objects.iter_mut().for_each(|recording| std::mem::forget(std::mem::take(&mut recording.batches)));
    }
}

impl AddressSpace<'_> {
    /// Uses the image of an object whose text has just been mapped, and records what that lacks.
    pub(crate) fn cache_object(
        &mut self,
        layout: ObjectLayout,
        entry: Entry,
        image: Option<Image>,
    ) -> Option<LoadedBlocks> {
        let TranslationCache { map, recordings, stats, .. } = &mut *self.cache;
        let code = map.store.code_cache_mut().filter(|code| !recordings.has_ended && code.can_cache(&layout))?;
        let mut blocks = LoadedBlocks::default();
        if let Some(mut image) = image {
            let (BlockId(first), regions) = (lock(self.counts).add_blocks_of(&image)?, image.regions());
            blocks = LoadedBlocks { first, base: layout.span.start, stored: image.blocks().0.to_vec() };
            image.relocate(first);
            let fingerprint = image.fingerprint();
            code.attach(image).then_some(())?;
            recordings.images.push((fingerprint, regions));
            stats.cached_regions += u64::from(regions);
        }
        recordings.objects.push(Recording { entry: entry.into(), batches: Vec::new(), layout: Some(layout) });
        Some(blocks)
    }

    /// The code in `range` may no longer be what its file has.
    pub(super) fn uncache(&mut self, range: &Range<u64>) {
        self.cache.recordings.close(range);
        self.cache.map.retire_images(range, || self.running.any());
    }
}

impl Dispatcher {
    /// Hands over the fragments of the objects that have gone, or of `all`.
    pub(crate) fn take_recordings(&self, all: bool) -> Vec<Recording> {
        let recordings = &mut self.lock().recordings.objects;
        let is_due = |recording: &&mut Recording| (all || recording.layout.is_none()) && !recording.batches.is_empty();
        let take = |it: &mut Recording| Recording {
            entry: it.entry.clone(),
            batches: std::mem::take(&mut it.batches),
            layout: None,
        };
        let taken = recordings.iter_mut().filter(is_due).map(take).collect();
        recordings.retain(|recording| recording.layout.is_some());
        taken
    }
}
