//! The functions and source lines of one ELF file.

use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use crate::debug::{Frames, load_frames};
use crate::elf::{Elf, Segment};
use crate::functions::{Table, read_functions, stub_sections};
use crate::names::{Pattern, demangle};
use crate::shared::SharedTable;

/// An ELF file. Its addresses are those in the file, as `objdump` shows them.
pub struct Object {
    path: PathBuf,
    segments: Vec<Segment>,
    stubs: Vec<Range<u64>>,
    functions: Table,
    frames: OnceCell<Option<Frames>>,
    /// Where to leave the functions for other processes, until they are there.
    unshared: Option<SharedTable>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceLine {
    pub file: String,
    pub line: u32,
}

impl Object {
    pub fn open(path: &Path) -> Option<Object> {
        Object::open_shared(path, None)
    }

    pub(crate) fn open_shared(path: &Path, shared: Option<SharedTable>) -> Option<Object> {
        let elf = Elf::open(path)?;
        let loaded = shared.as_ref().and_then(SharedTable::load);
        Some(Object {
            path: path.to_owned(),
            segments: elf.segments().collect(),
            stubs: stub_sections(&elf),
            unshared: shared.filter(|_| loaded.is_none()),
            functions: loaded.unwrap_or_else(|| read_functions(&elf, path)),
            frames: OnceCell::new(),
        })
    }

    pub(crate) fn share_functions(&mut self) {
        if let Some(shared) = self.unshared.take() {
            shared.save(&self.functions);
        }
    }

    /// A hash of how it is divided into functions and stubs.
    pub fn hash_ranges(&self) -> u64 {
        let stubs = self.stubs.iter().flat_map(|range| [range.start, range.end]);
        let edges: Vec<_> = stubs.chain(self.functions.starts()).collect();
        xxh3_64(bytemuck::cast_slice(&edges))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The extent of the function at `address`. Every address has one, and no two overlap.
    pub fn function_at(&self, address: u64) -> Range<u64> {
        self.functions.range_at(address)
    }

    /// The demangled name of the function at `address`, or failing that the file's name and the function's address.
    pub fn name_at(&self, address: u64) -> String {
        let name = self.functions.name_at(address);
        name.map_or_else(|| self.name_by_address(self.function_at(address).start), demangle)
    }

    fn name_by_address(&self, start: u64) -> String {
        format!("{}+{start:#x}", self.path.file_name().unwrap_or_default().display())
    }

    /// The starts of the functions that match under any of their names, in order.
    ///
    /// An ifunc stands for its implementations. Stubs are left out, and so are cold parts and resolvers unless the
    /// pattern spells out their suffix.
    pub fn functions_matching(&self, pattern: &Pattern) -> Vec<u64> {
        let wants_unnamed = pattern.may_match(&self.name_by_address(0));
        let is_code = |start| self.segments.iter().any(|segment| segment.addresses().contains(&start));
        let matching = self.functions.iter().filter_map(|(start, names)| {
            let mut names = names.peekable();
            let is_match = match names.peek() {
                Some(_) => names.any(|symbol| pattern.selects(symbol)),
                None => wants_unnamed && is_code(start) && pattern.matches(&self.name_by_address(start)),
            };
            is_match.then_some(start)
        });
        matching.filter(|&start| self.stubs_at(start).is_none()).collect()
    }

    /// The procedure linkage table that `address` is in.
    pub fn stubs_at(&self, address: u64) -> Option<Range<u64>> {
        self.stubs.iter().find(|stubs| stubs.contains(&address)).cloned()
    }

    /// The first call reads the debug information, which can take a tenth of a second.
    pub fn line_at(&self, address: u64) -> Option<SourceLine> {
        self.frames()?.line_at(address)
    }

    /// The same, but for a library's code that has been inlined into the user's, such as an intrinsic, the line of the call.
    pub fn own_line_at(&self, address: u64) -> Option<SourceLine> {
        self.frames()?.own_line_at(address).or_else(|| self.line_at(address))
    }

    /// It takes as long as the first [`line_at`](Self::line_at).
    pub fn has_lines(&self) -> bool {
        self.frames().is_some()
    }

    fn frames(&self) -> Option<&Frames> {
        self.frames.get_or_init(|| load_frames(&self.path)).as_ref()
    }

    /// What to add to the file's addresses, when `offset` in it is mapped at `start`.
    pub(crate) fn bias(&self, start: u64, offset: u64) -> Option<u64> {
        bias(&self.segments, start, offset)
    }
}

fn bias(segments: &[Segment], start: u64, offset: u64) -> Option<u64> {
    let segment = segments.iter().find(|segment| offset < segment.offsets.end)?;
    Some(start.wrapping_sub(segment.address.wrapping_add(offset).wrapping_sub(segment.offsets.start)))
}

/// The guest addresses of the whole of an ELF file, when code at `offset` in it is mapped at `start`. No symbols are read.
pub fn image_range(path: &Path, start: u64, offset: u64) -> Option<Range<u64>> {
    let elf = Elf::open(path)?;
    let image = elf.image()?;
    let bias = bias(&elf.segments().collect::<Vec<_>>(), start, offset)?;
    Some(image.start.wrapping_add(bias)..image.end.wrapping_add(bias))
}
