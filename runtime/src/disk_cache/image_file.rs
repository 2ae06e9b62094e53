//! An entry's image, as a file: the linker's pages, and then a trailer.
//!
//! Summing an image would cost a short process more than all else that it does with it. So the entry's stamp names the
//! version of the file that has been summed since the machine started.

use std::fs::File;
use std::io;
use std::os::unix::fs::FileExt;
use std::path::Path;

use bytemuck::{Pod, Zeroable, bytes_of, bytes_of_mut};
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::files::{self, FileVersion, View};
use crate::host::{Image, ObjectLayout};
use crate::memory::{HUGE_PAGE, OwnMapping, PAGE};

const ANY_ACCESS: i32 = libc::PROT_READ | libc::PROT_WRITE | libc::PROT_EXEC;

#[derive(Clone, Copy, Pod, Zeroable)]
#[repr(C)]
struct Trailer {
    log_bytes: u64,
    checksum: u64,
}

/// One that is known to be whole.
pub struct ImageFile {
    file: File,
    /// Without the trailer.
    pub bytes: u64,
    /// How much of the log it was linked from.
    pub(super) log_bytes: u64,
}

/// The second in which the machine started. A crash may leave a file with its new version and not its new contents.
fn boot_time() -> u64 {
    let [now, since_boot] = [libc::CLOCK_REALTIME, libc::CLOCK_BOOTTIME].map(|clock| {
        let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
        // SAFETY: the call only fills in the local.
        let has_read = unsafe { libc::clock_gettime(clock, &mut time) } == 0;
        if has_read { time.tv_sec * 1000 + time.tv_nsec / 1_000_000 } else { 0 }
    });
    ((now - since_boot) / 1000) as u64
}

impl ImageFile {
    /// None if it is missing or damaged. Opening it counts as a use, which the time of the `stamp` keeps.
    pub(super) fn open(path: &Path, stamp: &Path, seed: u64) -> io::Result<Option<ImageFile>> {
        let Some((file, metadata)) = files::if_present(files::open(path, File::options().read(true)))? else {
            return Ok(None);
        };
        let bytes = metadata.len().saturating_sub(size_of::<Trailer>() as u64);
        if !(PAGE..=Image::LONGEST).contains(&bytes) || !bytes.is_multiple_of(PAGE) {
            return Ok(None);
        }
        let mut trailer = Trailer::zeroed();
        file.read_exact_at(bytes_of_mut(&mut trailer), bytes)?;

        let version = FileVersion::of(&metadata);
        let summed = xxh3_64_with_seed(version.bytes(), seed ^ boot_time()).to_le_bytes();
        // A cache that cannot be written is still worth reading.
        let stamp = files::open(stamp, File::options().read(true).write(true).create(true)).ok().map(|(file, _)| file);
        let mut stamped = [0; size_of::<u64>()];
        let is_stamped =
            stamp.as_ref().is_some_and(|it| it.read_exact_at(&mut stamped, 0).is_ok()) && stamped == summed;
        let is_settled = is_stamped || version.is_settled();
        if !is_stamped
            && xxh3_64_with_seed(View::new(&file, 0, bytes)?.bytes(), seed ^ trailer.log_bytes) != trailer.checksum
        {
            return Ok(None);
        }
        if let Some(stamp) = stamp.filter(|_| is_settled)
            && let Err(error) = files::check_size_limit().and_then(|()| stamp.write_all_at(&summed, 0))
        {
            log::debug!("cannot stamp {path:?}: {error}");
        }
        Ok(Some(ImageFile { file, bytes, log_bytes: trailer.log_bytes }))
    }

    pub(super) fn write(
        path: &Path,
        temporary: &Path,
        image: &[u8],
        log_bytes: u64,
        seed: u64,
    ) -> io::Result<ImageFile> {
        let trailer = Trailer { log_bytes, checksum: xxh3_64_with_seed(image, seed ^ log_bytes) };
        let file = files::replace(path, temporary, &[image, bytes_of(&trailer)])?;
        Ok(ImageFile { file, bytes: image.len() as u64, log_bytes })
    }

    /// A low object's image goes to `hint`, unless that is 0. Any other has none, and the [`bytes`](Self::bytes) before the
    /// object must be free.
    pub fn map(self, hint: Option<u64>, object: &ObjectLayout) -> io::Result<Image> {
        let place = Some(hint.unwrap_or(object.span.start.wrapping_sub(self.bytes))).filter(|&place| place != 0);
        let mapping = OwnMapping::of_file(&self.file, 0, self.bytes, ANY_ACCESS, place)?;
        image_in(mapping, object)
    }

    /// For an instrumented image, nearly all of whose pages will be written. It lies at `hint` if that is free.
    pub fn copy(self, hint: u64, object: &ObjectLayout) -> io::Result<Image> {
        let mut mapping = OwnMapping::near(hint, self.bytes, ANY_ACCESS, libc::MAP_PRIVATE)?;
        if self.bytes >= HUGE_PAGE {
            mapping.prefer_huge_pages(mapping.range());
        }
        mapping.fill_from(&self.file)?;
        image_in(mapping, object)
    }
}

fn image_in(mapping: OwnMapping, object: &ObjectLayout) -> io::Result<Image> {
    Image::new(mapping, object.clone()).ok_or_else(|| io::Error::other("the process has too many images"))
}
