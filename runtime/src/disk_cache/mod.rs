//! Keeps translations on disk, from one process to the next.
//!
//! Each executable or library has an [entry] for each way of translating it. A process appends the fragments that it has
//! made to the entry's [log]. The next one to load the object links those into an [image](image_file), if enough is new.
//!
//! Nothing here can fail a run: what cannot be read or written is done without.

mod contents;
mod directory;
mod entry;
mod files;
mod image_file;
mod log_file;

pub use contents::{CachedObject, Contents};
pub use directory::DiskCache;
pub(crate) use entry::{Entry, ObjectSource, Translations};
pub(crate) use files::FileVersion;
pub(crate) use image_file::ImageFile;
