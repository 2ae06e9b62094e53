//! The files for one version of an object, translated in one way. They are named by a hash of both.

use std::fmt::Debug;
use std::fs::{self, File};
use std::io;
use std::os::unix::ffi::OsStrExt;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;
use std::sync::Arc;

use bytemuck::cast_slice;
use xxhash_rust::xxh3::xxh3_128;

use super::directory::{BLOCK, DiskCache};
use super::files::{self, FileVersion, View};
use super::image_file::ImageFile;
use super::log_file::Batch;
use crate::host::{self, Image, LinkOptions, ObjectLayout};

pub const KEY_DIGITS: usize = 32;
/// An image is linked again once its log has grown by this part. Each process logs again what the image lacks, so the growth
/// measures the time that has been lost, and by then that is a fair part of what linking takes.
const WORTHWHILE_GROWTH: u64 = 32;
/// So much of a log takes about as long to link as that takes, and so does not count.
const QUICKLY_LINKED: u64 = 2 << 20;
/// The start of an object has its build id, which tells versions apart even on a file system that keeps no times.
const IDENTIFYING_BYTES: usize = 1024;

#[derive(Clone, Copy)]
pub enum Part {
    Log,
    Image,
    Stamp,
    /// A log or an image that is being written, under the log's lock.
    Temporary,
}

impl Part {
    pub const ALL: [Part; 4] = [Part::Log, Part::Image, Part::Stamp, Part::Temporary];

    pub fn extension(self) -> &'static str {
        ["log", "image", "stamp", "new"][self as usize]
    }
}

/// Where an object's code comes from.
#[derive(Clone, Copy)]
pub enum ObjectSource<'a> {
    File { file: &'a File, version: FileVersion, text_offset: u64 },
    Vdso(&'a [u8]),
}

/// The part of a cache that is for this build of plait, on this kind of host, with certain options.
pub struct Translations {
    pub cache: DiskCache,
    key: u128,
    link_options: LinkOptions,
}

pub struct Entry {
    translations: Arc<Translations>,
    key: u128,
    /// The object's, if the log has yet to be begun.
    path: PathBuf,
}

impl Translations {
    /// `options` is all else that decides what the JIT makes of some code.
    pub fn open(cache: DiskCache, options: impl Debug, link_options: LinkOptions) -> io::Result<Arc<Translations>> {
        cache.prepare()?;
        let build = FileVersion::of(&fs::metadata("/proc/self/exe")?);
        let rest = format!("{:?}", (host::fingerprint(), options, link_options));
        Ok(Arc::new(Translations { cache, key: xxh3_128(&[build.bytes(), rest.as_bytes()].concat()), link_options }))
    }

    pub fn is_instrumented(&self) -> bool {
        self.link_options.is_instrumented
    }

    /// Also gives its image, if it has one or can now be given one. `layout` is the object's as it was linked, and
    /// `tool_keys` stand for how it is instrumented.
    pub fn entry(
        self: &Arc<Self>,
        source: ObjectSource,
        layout: &ObjectLayout,
        tool_keys: &[u64],
    ) -> io::Result<(Entry, Option<ImageFile>)> {
        let mut identity = [&self.key.to_le_bytes(), cast_slice(tool_keys)].concat();
        match source {
            ObjectSource::File { file, version, .. } => {
                let mut start = [0; IDENTIFYING_BYTES];
                let length = file.read_at(&mut start, 0)?;
                identity.extend([version.bytes(), &start[..length]].concat());
            }
            ObjectSource::Vdso(bytes) => identity.extend(bytes),
        }
        let mut entry = Entry { translations: self.clone(), key: xxh3_128(&identity), path: PathBuf::new() };

        let log = files::if_present(fs::symlink_metadata(entry.file(Part::Log)))?;
        log.iter().try_for_each(files::check_file)?;
        let log_bytes = log.map_or(0, |log| log.len());
        if log_bytes == 0 {
            entry.path = source.path();
        }
        let image = ImageFile::open(&entry.file(Part::Image), &entry.file(Part::Stamp), entry.seed())?;
        let linked_bytes = image.as_ref().map_or(0, |image| image.log_bytes);
        let tolerated = linked_bytes.saturating_sub(QUICKLY_LINKED) / WORTHWHILE_GROWTH;
        if log_bytes == 0 || (linked_bytes..=linked_bytes + tolerated).contains(&log_bytes) {
            return Ok((entry, image));
        }
        let linked = entry.link(source, layout).inspect_err(|error| log::debug!("cannot link an image: {error}"));
        Ok((entry, linked.unwrap_or(image)))
    }
}

impl ObjectSource<'_> {
    fn path(self) -> PathBuf {
        use std::os::fd::AsRawFd;
        match self {
            ObjectSource::File { file, .. } => {
                fs::read_link(format!("/proc/thread-self/fd/{}", file.as_raw_fd())).unwrap_or_default()
            }
            ObjectSource::Vdso(_) => "[vdso]".into(),
        }
    }
}

impl Entry {
    fn file(&self, part: Part) -> PathBuf {
        self.translations.cache.directory.join(format!("{:0KEY_DIGITS$x}.{}", self.key, part.extension()))
    }

    fn seed(&self) -> u64 {
        self.key as u64
    }

    /// With its image, a log that was longer might drive itself out of the cache.
    pub fn longest_log(&self) -> u64 {
        (self.translations.cache.cap / 3).min(Image::LONGEST)
    }

    pub fn append(&self, fragments: &[u32]) -> io::Result<()> {
        if fragments.is_empty() {
            return Ok(());
        }
        files::check_size_limit()?;
        let batch = Batch { path: self.path.as_os_str().as_bytes(), fragments };
        self.translations.cache.charge(batch.append_to(&self.file(Part::Log), self.seed(), self.longest_log())?)
    }

    /// Replaces the image, and also the log if that is damaged or has much that is of no use. None if nothing is left.
    fn link(&mut self, source: ObjectSource, layout: &ObjectLayout) -> io::Result<Option<ImageFile>> {
        files::check_size_limit()?;
        let (log_path, temporary) = (self.file(Part::Log), self.file(Part::Temporary));
        let (log, _) = files::open(&log_path, File::options().read(true))?;
        // A log that has been replaced is locked in vain.
        let metadata = files::try_lock(&log).then(|| log.metadata()).transpose()?;
        let metadata =
            metadata.filter(|it| std::os::unix::fs::MetadataExt::nlink(it) > 0).ok_or(io::ErrorKind::WouldBlock)?;
        let view;
        let text = match source {
            ObjectSource::File { version, .. } if !version.is_settled() => return Err(io::ErrorKind::WouldBlock.into()),
            ObjectSource::File { file, text_offset, .. } => {
                view = View::new(file, text_offset, layout.text.end - layout.text.start)?;
                view.bytes()
            }
            ObjectSource::Vdso(bytes) => bytes,
        };
        let contents = View::new(&log, 0, metadata.len())?;
        let mut damaged = contents.bytes();
        let batches: Vec<_> =
            std::iter::from_fn(|| Batch::take(&mut damaged, self.seed())).map(|it| it.fragments).collect();
        let linked = host::link(&batches, layout, text, self.translations.link_options);
        if linked.fragments.is_empty() || linked.image.len() as u64 > Image::LONGEST {
            self.path = source.path();
            return Part::ALL.iter().try_for_each(|&part| files::remove(&self.file(part))).map(|()| None);
        }

        let kept_bytes = linked.fragments.iter().map(|words| size_of_val(*words) as u64).sum::<u64>();
        let new_log = (!damaged.is_empty() || kept_bytes < metadata.len() / 2).then(|| {
            let (path, fragments) = (source.path(), linked.fragments.concat());
            (Batch { path: path.as_os_str().as_bytes(), fragments: &fragments }.front(self.seed()), fragments)
        });
        let log_bytes = new_log.as_ref().map_or(metadata.len(), |(front, _)| front.len() as u64 + kept_bytes);
        let image = ImageFile::write(&self.file(Part::Image), &temporary, &linked.image, log_bytes, self.seed())?;
        // This gives up the lock, and so comes last.
        if let Some((front, fragments)) = new_log {
            files::replace(&log_path, &temporary, &[&front, cast_slice(&fragments)])?;
        }
        // The trailer and the stamp take a block each.
        self.translations.cache.charge(image.bytes / BLOCK + 2)?;
        Ok(Some(image))
    }
}
