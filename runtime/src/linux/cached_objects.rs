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
use std::sync::{Arc, Mutex};

use super::loader::Elf;
use super::{Process, lock, page_of, pages};
use crate::disk_cache::{DiskCache, Entry, FileVersion, ImageFile, ObjectSource, Translations};
use crate::dispatcher::{AddressSpace, Needs, Options, recordable};
use crate::host::{Image, ObjectLayout};

/// The span of the vDSO begins this far below it: past the kernel's data, and past plait's own program, which may come next.
const VDSO_MARGIN: u64 = 64 << 20;

/// A process's use of the cache.
#[derive(Default)]
pub struct CachedObjects {
    /// Whether the command line knows of the cache, and so must be told what became of it.
    is_wanted: bool,
    translations: Option<Arc<Translations>>,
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
        self.image.as_ref().filter(|_| !self.layout.is_low()).map_or(0, |image| image.bytes)
    }

    /// Maps the image, for an object whose span begins at `start`.
    pub fn place(self, start: u64) -> Option<PlacedObject> {
        let FoundObject { layout: nominal, origin, entry, image } = self;
        let layout = nominal.moved_to(start);
        if layout.is_low() != nominal.is_low() {
            return None;
        }
        let image = image.map(|image| image.map(&layout)).transpose();
        let image = image.inspect_err(|error| log::debug!("cannot map an image: {error}")).ok()?;
        Some(PlacedObject { layout, origin, entry, image })
    }
}

impl PlacedObject {
    /// Its text must be mapped, and none of it have run.
    pub fn attach(self, space: &mut AddressSpace) {
        space.cache_object(self.layout, self.entry, self.image);
    }
}

fn borrow(descriptor: RawFd) -> ManuallyDrop<File> {
    // SAFETY: the file is never closed. A descriptor that is not open only makes calls fail.
    ManuallyDrop::new(unsafe { File::from_raw_fd(descriptor) })
}

impl CachedObjects {
    pub fn new(cache: Option<DiskCache>, options: &Options, needs: Needs) -> CachedObjects {
        let is_wanted = cache.is_some();
        let translations = cache.zip(recordable(options, needs)).and_then(|(cache, (settings, link_options))| {
            let opened = Translations::open(cache, settings, link_options);
            opened.inspect_err(|error| log::info!("the cache on disk is not used: {error}")).ok()
        });
        CachedObjects { is_wanted, translations, next_library: Mutex::default() }
    }

    fn find(&self, source: ObjectSource, layout: ObjectLayout) -> Option<FoundObject> {
        let found = self.translations.as_ref()?.entry(source, &layout);
        let (entry, image) = found.inspect_err(|error| log::debug!("an object is not cached: {error}")).ok()?;
        let origin = match source {
            ObjectSource::File { version, text_offset, .. } => Some((version, text_offset)),
            ObjectSource::Vdso(_) => None,
        };
        Some(FoundObject { layout, origin, entry, image })
    }

    /// Only its longest segment of code is cached.
    pub fn find_elf(&self, elf: &Elf<impl Borrow<File>>) -> Option<FoundObject> {
        self.translations.as_ref()?;
        let code = elf.loadable().filter(|it| it.protection() == libc::PROT_READ | libc::PROT_EXEC);
        let text = code.filter(|it| it.file_size == it.memory_size).max_by_key(|segment| segment.file_size)?;
        let linked = ObjectLayout { span: elf.span(), text: pages(text.address, text.file_size) };
        let file = elf.file.borrow();
        // One that has no name will not be seen again.
        let version = FileVersion::of(&file.metadata().ok().filter(|metadata| metadata.nlink() > 0)?);
        let source = ObjectSource::File { file, version, text_offset: page_of(text.offset) };
        match linked.span.end - linked.span.start {
            ObjectLayout::LONGEST.. => None,
            _ if elf.is_relocatable || !linked.is_low() => self.find(source, linked.moved_to(NOMINAL_START)),
            _ => self.find(source, linked),
        }
    }

    /// It must come before anything else is mapped, which might take the room below.
    pub fn place_vdso(&self, text: Range<u64>) -> Option<PlacedObject> {
        let span = text.start.checked_sub(VDSO_MARGIN)?..text.end;
        // SAFETY: the kernel keeps the vDSO mapped and unchanged.
        let bytes = unsafe { std::slice::from_raw_parts(text.start as *const u8, (text.end - text.start) as usize) };
        self.find(ObjectSource::Vdso(bytes), ObjectLayout { span: span.clone(), text })?.place(span.start)
    }
}

impl Process {
    fn uses_disk_cache(&self) -> bool {
        self.cached_objects.translations.is_some() && !self.is_filtered()
    }

    /// Calls `map` with the room that the library's image needs below it, if the file is one. It gives where the library is.
    pub(super) fn place_library(&self, descriptor: RawFd, map: impl FnOnce(u64) -> Option<u64>) -> Option<u64> {
        if !self.uses_disk_cache() || descriptor < 0 {
            return None;
        }
        let _layout = lock(&self.layout);
        // The same library may just have been unloaded.
        self.save_recordings(false);
        let (file, mut start) = (borrow(descriptor), [0; 64]);
        file.metadata().ok().filter(|metadata| metadata.is_file()).and(file.read_exact_at(&mut start, 0).ok())?;
        let found = self.cached_objects.find_elf(&Elf::parse(&*file, &start).ok().filter(|elf| elf.is_relocatable)?)?;
        let start = map(found.room_below())?;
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

    /// For a process that is about to end, or to run another program.
    pub(super) fn save_translations(&self) {
        if self.uses_disk_cache() {
            let _layout = lock(&self.layout);
            self.save_recordings(true);
        }
    }

    fn save_recordings(&self, all: bool) {
        for recording in self.dispatcher().take_recordings(all) {
            if let Err(error) = recording.entry.append(&recording.fragments) {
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
