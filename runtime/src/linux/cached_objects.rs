//! Finds the objects that the guest maps in the cache on disk, and saves what has been translated from them.
//!
//! The cache's files are open only while the layout is locked, so that no `fork` passes one on.

use std::borrow::Borrow;
use std::ffi::OsString;
use std::fs::File;
use std::mem::ManuallyDrop;
use std::ops::Range;
use std::os::fd::{FromRawFd, RawFd};
use std::os::unix::fs::{FileExt, MetadataExt};
use std::path::PathBuf;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Mutex};

use super::loader::{Elf, Segment, descriptor_path};
use super::syscalls::{AddressLayout, FixedLayout};
use super::{Launch, Process, Tool, Tools, lock, pages};
use crate::disk_cache::{DiskCache, Entry, FileVersion, ImageFile, ObjectSource, Translations};
use crate::dispatcher::{AddressSpace, LoadedBlocks, Needs, recordable};
use crate::host::{Image, LinkOptions, ObjectLayout};
use crate::memory::{HUGE_PAGE, PAGE};

/// The span of the vDSO begins this far below it: past the kernel's data, and past plait's own program, which may come next.
const VDSO_MARGIN: u64 = 64 << 20;

/// A process's use of the cache.
#[derive(Default)]
pub struct CachedObjects {
    /// Whether the command line knows of the cache, and so must be told what became of it.
    is_wanted: bool,
    translations: Option<Arc<Translations>>,
    tools: Tools,
    /// Where to put the next image that can lie anywhere, if the guest's mappings keep clear of some place. Otherwise it is 0.
    next_place: AtomicU64,
    /// The library that the dynamic linker has placed, and whose text it is about to map.
    next_library: Mutex<Option<PlacedObject>>,
}

/// One that is about to be mapped.
pub struct FoundObject {
    /// At the addresses that it was linked for, if it is low.
    layout: ObjectLayout,
    /// Of its file, with the offset of the text.
    origin: Option<(FileVersion, u64)>,
    entry: Entry,
    image: Option<ImageFile>,
    is_instrumented: bool,
    /// Present if the image need not lie just below the object. It may be 0.
    hint: Option<u64>,
}

pub struct PlacedObject {
    layout: ObjectLayout,
    origin: Option<(FileVersion, u64)>,
    entry: Entry,
    image: Option<Image>,
}

/// Where an object that can lie anywhere is taken to lie, until it does.
const NOMINAL_START: u64 = 1 << 40;

impl FoundObject {
    /// How much must be left free just below it, for its image.
    pub fn room_below(&self) -> u64 {
        self.image.as_ref().filter(|_| self.hint.is_none()).map_or(0, |image| image.bytes)
    }

    /// Maps the image, for an object whose span begins at `start`.
    pub fn place(self, start: u64) -> Option<PlacedObject> {
        let FoundObject { layout: nominal, origin, entry, image, is_instrumented, hint } = self;
        let layout = nominal.moved_to(start);
        if layout.is_low() != nominal.is_low() {
            return None;
        }
        let load = |image: ImageFile| match hint {
            Some(hint) if is_instrumented => image.copy(hint, &layout),
            _ => image.map(hint, &layout),
        };
        let image = image.map(load).transpose();
        let image = image.inspect_err(|error| log::debug!("cannot map an image: {error}")).ok()?;
        Some(PlacedObject { layout, origin, entry, image })
    }
}

impl PlacedObject {
    /// Its text must be mapped, and none of it have run.
    pub fn attach(self, space: &mut AddressSpace) -> Option<LoadedBlocks> {
        space.cache_object(self.layout, self.entry, self.image)
    }
}

fn borrow(descriptor: RawFd) -> ManuallyDrop<File> {
    // SAFETY: the file is never closed. A descriptor that is not open only makes calls fail.
    ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) })
}

impl CachedObjects {
    pub fn new(cache: Option<DiskCache>, launch: &Launch, tools: &Tools) -> CachedObjects {
        let is_wanted = cache.is_some();
        let needs: Needs = tools.iter().map(Tool::needs).collect();
        // An image that lies beside its object moves the guest's other mappings.
        let may_move_mappings = !launch.deterministic || needs.contains(Needs::ORDINARY_CODE);
        let suits = |(_, link_options): &(_, LinkOptions)| link_options.is_instrumented || may_move_mappings;
        let settings = recordable(&launch.engine, needs).filter(suits);
        let translations = cache.zip(settings).and_then(|(cache, (settings, link_options))| {
            let opened = Translations::open(cache, settings, link_options);
            opened.inspect_err(|error| log::info!("the cache on disk is not used: {error}")).ok()
        });
        let after_code_cache =
            (FixedLayout::CODE_CACHE + launch.engine.cache_bytes as u64 + 2 * PAGE).next_multiple_of(HUGE_PAGE);
        let next_place = AtomicU64::new(if launch.deterministic { after_code_cache } else { 0 });
        CachedObjects { is_wanted, translations, tools: tools.clone(), next_place, next_library: Mutex::default() }
    }

    /// None unless each tool that changes the file's code lets that be kept. The layout must not be locked.
    pub fn tool_keys(&self, path: impl Fn() -> Option<PathBuf>) -> Option<Vec<u64>> {
        self.translations.as_ref()?;
        self.tools
            .iter()
            .filter(|tool| !tool.needs().leaves_code_alone())
            .map(|tool| tool.cache_key(&path()?))
            .collect()
    }

    fn place_for(&self, image: Option<&ImageFile>) -> u64 {
        let bytes = image.map_or(0, |image| image.bytes.next_multiple_of(HUGE_PAGE));
        self.next_place.fetch_update(Relaxed, Relaxed, |place| (place != 0).then_some(place + bytes)).unwrap_or(0)
    }

    fn find(&self, source: ObjectSource, layout: ObjectLayout, tool_keys: &[u64]) -> Option<FoundObject> {
        let translations = self.translations.as_ref()?;
        let found = translations.entry(source, &layout, tool_keys);
        let (entry, image) = found.inspect_err(|error| log::debug!("an object is not cached: {error}")).ok()?;
        let origin = match source {
            ObjectSource::File { version, text_offset, .. } => Some((version, text_offset)),
            ObjectSource::Vdso(_) => None,
        };
        let is_instrumented = translations.is_instrumented();
        let hint = (is_instrumented || layout.is_low()).then(|| self.place_for(image.as_ref()));
        Some(FoundObject { layout, origin, entry, image, is_instrumented, hint })
    }

    /// Only its longest segment of code is cached, unless it has a fixed address and so is mapped all at once.
    pub fn find_elf(&self, elf: &Elf<impl Borrow<File>>, tool_keys: &[u64]) -> Option<FoundObject> {
        let is_code =
            |it: &&Segment| it.protection() == libc::PROT_READ | libc::PROT_EXEC && it.file_size == it.memory_size;
        let longest = elf.loadable().filter(is_code).max_by_key(|segment| segment.file_size)?;
        let shift = |segment: &Segment| segment.address.wrapping_sub(segment.offset);
        let others = elf.loadable().filter(|it| !elf.is_relocatable && is_code(it) && shift(it) == shift(longest));
        let text = others.fold(pages(longest.address, longest.file_size), |text, other| {
            let other = pages(other.address, other.file_size);
            text.start.min(other.start)..text.end.max(other.end)
        });
        let text_offset = text.start.wrapping_sub(shift(longest));
        let linked = ObjectLayout { span: elf.span(), text };
        let file = elf.file.borrow();
        // One that has no name will not be seen again.
        let version = FileVersion::of(&file.metadata().ok().filter(|metadata| metadata.nlink() > 0)?);
        let source = ObjectSource::File { file, version, text_offset };
        match linked.span.end - linked.span.start {
            ObjectLayout::LONGEST.. => None,
            _ if elf.is_relocatable || !linked.is_low() => self.find(source, linked.moved_to(NOMINAL_START), tool_keys),
            _ => self.find(source, linked, tool_keys),
        }
    }

    /// It must come before anything else is mapped, which might take the room below.
    pub fn place_vdso(&self, text: Range<u64>) -> Option<PlacedObject> {
        let span = text.start.checked_sub(VDSO_MARGIN)?..text.end;
        // SAFETY: the kernel keeps the vDSO mapped and unchanged.
        let bytes = unsafe { std::slice::from_raw_parts(text.start as *const u8, (text.end - text.start) as usize) };
        let tool_keys = self.tool_keys(|| None)?;
        self.find(ObjectSource::Vdso(bytes), ObjectLayout { span: span.clone(), text }, &tool_keys)?.place(span.start)
    }
}

impl Process {
    fn uses_disk_cache(&self) -> bool {
        self.cached_objects.translations.is_some() && !self.is_filtered()
    }

    /// Calls `map` with the room that the library's image needs below it, if the file is one. It gives where the library is.
    pub(super) fn place_library(
        &self,
        descriptor: RawFd,
        map: impl FnOnce(u64, &mut AddressLayout) -> Option<u64>,
    ) -> Option<u64> {
        if !self.uses_disk_cache() || descriptor < 0 {
            return None;
        }
        let (file, mut start) = (borrow(descriptor), [0; 64]);
        file.metadata().ok().filter(|metadata| metadata.is_file()).and(file.read_exact_at(&mut start, 0).ok())?;
        let elf = Elf::parse(&*file, &start).ok().filter(|elf| elf.is_relocatable)?;
        let tool_keys = self.cached_objects.tool_keys(|| std::fs::read_link(descriptor_path(&descriptor)).ok())?;
        let mut layout = lock(&self.layout);
        // The same library may just have been unloaded.
        self.save_recordings(false);
        let found = self.cached_objects.find_elf(&elf, &tool_keys)?;
        let start = map(found.room_below(), &mut layout)?;
        *lock(&self.cached_objects.next_library) = found.place(start);
        Some(start)
    }

    /// The guest has mapped a file as code that cannot change, and the layout is still locked. Gives the library whose text
    /// that is.
    pub(super) fn library_with_text(&self, range: &Range<u64>, descriptor: RawFd, offset: u64) -> Option<PlacedObject> {
        self.uses_disk_cache().then_some(())?;
        lock(&self.cached_objects.next_library).take_if(|PlacedObject { layout, origin, .. }| {
            let mapped = || {
                Some((
                    FileVersion::of(&borrow(descriptor).metadata().ok()?),
                    offset + (layout.text.start - range.start),
                ))
            };
            range.start <= layout.text.start && layout.text.end <= range.end && mapped() == *origin
        })
    }

    /// The tools must have been told of their file.
    pub(super) fn report_loaded(&self, blocks: &LoadedBlocks) {
        self.notify(|tool| tool.blocks_loaded(&mut blocks.iter()));
    }

    /// For a process that is about to end, or to run another program.
    pub(super) fn save_translations(&self) {
        if self.uses_disk_cache() {
            let _layout = lock(&self.layout);
            self.save_recordings(true);
        }
    }

    fn save_recordings(&self, all: bool) {
        for recording in self.dispatcher().take_recordings(all) {
            if let Err(error) = recording.batches.iter().try_for_each(|batch| recording.entry.append(batch)) {
                log::debug!("cannot save translations: {error}");
            }
        }
    }

    /// What tells the next program's plait of the cache.
    pub(super) fn disk_cache_args(&self) -> Vec<OsString> {
        let CachedObjects { is_wanted, translations, .. } = &self.cached_objects;
        let cache = translations.as_ref().filter(|_| !self.is_filtered()).map(|translations| &translations.cache);
        if *is_wanted { DiskCache::to_args(cache) } else { Vec::new() }
    }
}
