//! Source lines, inlined functions and code, read from an object and its debug files.

mod dwarf;
mod frames;
mod search;
mod split;

use std::ops::Range;
use std::path::Path;

use dwarf::DwarfFiles;
pub use frames::{Frames, SourceFrame};
pub use search::find_debug_file;

use crate::elf::Elf;

/// An object and its debug files, held open so that they can be read after they have been deleted or replaced.
///
/// Only `.dwo` files, of which there can be thousands, are opened when they are needed. Lines do not depend on them.
pub struct ObjectSources {
    object: Elf,
    files: Option<DwarfFiles>,
    /// Once they have been loaded.
    frames: Option<Option<Frames>>,
}

impl ObjectSources {
    /// It reads little but headers.
    pub fn open(path: &Path) -> Option<ObjectSources> {
        Some(ObjectSources { object: Elf::open(path)?, files: DwarfFiles::find(path), frames: None })
    }

    pub fn has_debug_info(&self) -> bool {
        self.files.is_some()
    }

    /// Whether loading has to unpack the debug information, which is slow.
    pub fn is_compressed(&self) -> bool {
        self.files.as_ref().is_some_and(DwarfFiles::is_compressed)
    }

    /// Reads the debug information now, and not when it is first used.
    pub fn load(&mut self) {
        self.frames();
    }

    fn frames(&mut self) -> Option<&mut Frames> {
        self.frames.get_or_insert_with(|| Frames::load(self.files.as_ref()?)).as_mut()
    }

    /// The functions that are inlined at `address`, innermost first, and then the real one. Empty if nothing is known.
    pub fn frames_at(&mut self, address: u64) -> Vec<SourceFrame> {
        self.frames().map(|frames| frames.at(address)).unwrap_or_default()
    }

    /// The code at those addresses. It stops short at the end of an executable segment.
    pub fn read_code(&mut self, range: Range<u64>) -> Option<Vec<u8>> {
        self.object.code(range)
    }
}

/// Unlike [`ObjectSources`], it leaves no file open.
pub fn load_frames(path: &Path) -> Option<Frames> {
    Frames::load(&DwarfFiles::find(path)?)
}
