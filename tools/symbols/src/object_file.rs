//! The functions and source lines of one ELF file.

use std::cell::OnceCell;
use std::ops::Range;
use std::path::{Path, PathBuf};

use xxhash_rust::xxh3::xxh3_64;

use super::elf::{Elf, Segment};
use super::functions::Functions;
use super::lines::Lines;
use super::names::demangle;
use super::shared::SharedTables;

/// The kinds of [`SharedTables`].
const FUNCTIONS: &str = "functions";
const LINES: &str = "lines";

/// An ELF file. Its addresses are those in the file, as `objdump` shows them.
pub struct Object {
    path: PathBuf,
    debug_path: Option<PathBuf>,
    segments: Vec<Segment>,
    stubs: Vec<Range<u64>>,
    functions: Functions,
    lines: OnceCell<Option<Lines>>,
    shared: Option<SharedTables>,
    has_shared_functions: bool,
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

    pub(crate) fn open_shared(path: &Path, shared: Option<SharedTables>) -> Option<Object> {
        Elf::read(path, |elf| {
            let debug_path = elf.find_debug_file(path);
            let loaded = shared.as_ref().and_then(|shared| shared.load(FUNCTIONS)).map(Functions);
            let has_shared_functions = loaded.is_some();
            let functions = loaded.unwrap_or_else(|| {
                let mut symbols = elf.symbols();
                symbols.extend(debug_path.iter().flat_map(|path| Elf::read(path, |debug| debug.symbols())).flatten());
                Functions::new(symbols, elf.unwind_ranges(), elf.code_sections())
            });
            Object {
                path: path.to_owned(),
                debug_path,
                segments: elf.segments(),
                stubs: elf.stub_sections(),
                functions,
                lines: OnceCell::new(),
                shared,
                has_shared_functions,
            }
        })
    }

    pub(crate) fn share_functions(&mut self) {
        if let Some(shared) = self.shared.as_ref().filter(|_| !std::mem::replace(&mut self.has_shared_functions, true))
        {
            shared.save(FUNCTIONS, &self.functions.0);
        }
    }

    pub(crate) fn hash_ranges(&self) -> u64 {
        let stubs = self.stubs.iter().flat_map(|range| [range.start, range.end]);
        let edges: Vec<_> = stubs.chain(self.functions.0.starts()).collect();
        xxh3_64(bytemuck::cast_slice(&edges))
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The extent of the function at `address`. Every address has one, and no two overlap.
    pub fn function_at(&self, address: u64) -> Range<u64> {
        self.functions.0.range_at(address)
    }

    /// The demangled name of the function at `address`, or failing that the file's name and the function's address.
    pub fn name_at(&self, address: u64) -> String {
        match self.functions.at(address) {
            (_, Some(name)) => demangle(name),
            (range, None) => format!("{}+{:#x}", self.path.file_name().unwrap_or_default().display(), range.start),
        }
    }

    /// The procedure linkage table that `address` is in.
    pub fn stubs_at(&self, address: u64) -> Option<Range<u64>> {
        self.stubs.iter().find(|stubs| stubs.contains(&address)).cloned()
    }

    /// The first call reads the debug information, which can take a tenth of a second.
    pub fn line_at(&self, address: u64) -> Option<SourceLine> {
        self.lines.get_or_init(|| self.read_lines()).as_ref()?.at(address)
    }

    /// It takes as long as the first [`line_at`](Self::line_at).
    pub fn has_lines(&self) -> bool {
        self.lines.get_or_init(|| self.read_lines()).is_some()
    }

    /// One process needs few of the units. So only the second to ask reads them all, for itself and those that follow.
    fn read_lines(&self) -> Option<Lines> {
        if let Some(table) = self.shared.as_ref().and_then(|shared| shared.load(LINES)) {
            return Some(Lines::Whole(table));
        }
        let lines = self.debug_path.iter().chain([&self.path]).find_map(|path| Elf::read(path, Lines::read)?)?;
        let Some(shared) = self.shared.as_ref().filter(|shared| shared.was_wanted(LINES)) else { return Some(lines) };
        let table = lines.into_table();
        shared.save(LINES, &table);
        Some(Lines::Whole(table))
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
    Elf::read(path, |elf| {
        let image = elf.image()?;
        let bias = bias(&elf.segments(), start, offset)?;
        Some(image.start.wrapping_add(bias)..image.end.wrapping_add(bias))
    })?
}
