//! Says which object, function and source line a guest address belongs to.
//!
//! Nothing here fails. What cannot be read, or makes no sense, only leaves code with a poorer name.
#![forbid(unsafe_code)]

mod elf;
mod functions;
mod lines;

use std::cell::OnceCell;
use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};

use elf::{Elf, Segment};
use functions::Functions;
use lines::Lines;

/// The name of both the object and the function, for code that comes from no ELF file.
pub const GENERATED: &str = "[generated code]";

/// An ELF file. Its addresses are those in the file, as `objdump` shows them.
pub struct Object {
    path: PathBuf,
    debug_path: Option<PathBuf>,
    segments: Vec<Segment>,
    stubs: Vec<Range<u64>>,
    functions: Functions,
    lines: OnceCell<Option<Lines>>,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct SourceLine {
    pub file: String,
    pub line: u32,
}

impl Object {
    pub fn open(path: &Path) -> Option<Object> {
        Elf::read(path, |elf| {
            let debug_path = elf.find_debug_file(path);
            let mut symbols = elf.symbols();
            symbols.extend(debug_path.iter().flat_map(|path| Elf::read(path, |debug| debug.symbols())).flatten());
            let functions = Functions::new(symbols, elf.unwind_ranges(), elf.code_sections());
            Object {
                path: path.to_owned(),
                debug_path,
                segments: elf.segments(),
                stubs: elf.stub_sections(),
                functions,
                lines: OnceCell::new(),
            }
        })
    }

    pub fn path(&self) -> &Path {
        &self.path
    }

    /// The extent of the function at `address`. Every address has one, and no two overlap.
    pub fn function_at(&self, address: u64) -> Range<u64> {
        self.functions.at(address).0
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
        let load = || self.debug_path.iter().chain([&self.path]).find_map(|path| Elf::read(path, Lines::read)?);
        self.lines.get_or_init(load).as_ref()?.at(address)
    }

    /// What to add to the file's addresses, when `offset` in it is mapped at `start`.
    fn bias(&self, start: u64, offset: u64) -> Option<u64> {
        let segment = self.segments.iter().find(|segment| offset < segment.offsets.end)?;
        Some(start.wrapping_sub(segment.address.wrapping_add(offset).wrapping_sub(segment.offsets.start)))
    }
}

fn demangle(name: &str) -> String {
    let (symbol, suffix) = name.split_at(name.find('@').unwrap_or(name.len()));
    let rust = || rustc_demangle::try_demangle(symbol).ok().map(|name| format!("{name:#}"));
    let cpp = || cpp_demangle::Symbol::new(symbol).ok().filter(|_| symbol.starts_with("_Z"))?.demangle().ok();
    rust().or_else(cpp).map_or_else(|| name.to_owned(), |plain| plain + suffix)
}

/// Whether `wanted` is the function's whole name, or lacks only leading scopes, or the parameters and what follows them.
pub fn is_named(function: &str, wanted: &str) -> bool {
    function.match_indices(wanted).any(|(at, _)| {
        let (before, after) = (&function[..at], &function[at + wanted.len()..]);
        let is_nested = before.matches(['(', '<']).count() > before.matches([')', '>']).count();
        (before.is_empty() || before.ends_with("::") || before.ends_with(' '))
            && !is_nested
            && (after.is_empty() || after.starts_with('(') || after.starts_with("@@"))
    })
}

struct Mapping {
    range: Range<u64>,
    path: PathBuf,
    /// The address at which the start of the file would be, and the offset that the mapping began with.
    origin: u64,
    offset: u64,
    /// An index into [`Symbols::objects`] and the bias, once they have been asked for.
    resolved: Option<Option<(usize, u64)>>,
}

/// The code in one address space. Files are read when an address in them is first looked up.
#[derive(Default)]
pub struct Symbols {
    mappings: Vec<Mapping>,
    objects: Vec<Object>,
}

/// Where a guest address is mapped from.
#[derive(Clone, Debug)]
pub struct Origin {
    /// For [`Symbols::object`], which still has it after it has been unmapped. Generated code has none.
    pub object: Option<usize>,
    /// The guest address, less the address in the object.
    pub bias: u64,
    /// The guest addresses around it of which the same is true.
    pub range: Range<u64>,
}

/// A guest address, in words.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Place {
    pub object: String,
    pub function: String,
    /// From the start of the function.
    pub offset: u64,
    pub source: Option<SourceLine>,
}

impl Symbols {
    /// Notes that `range` holds the file at `path`, from `offset` on.
    pub fn map(&mut self, range: Range<u64>, path: &Path, offset: u64) {
        self.unmap(range.clone());
        let origin = range.start.wrapping_sub(offset);
        self.mappings.push(Mapping { range, path: path.to_owned(), origin, offset, resolved: None });
    }

    /// Says whether there was a file in `range`.
    pub fn unmap(&mut self, range: Range<u64>) -> bool {
        let overlaps = |mapping: &mut Mapping| mapping.range.start < range.end && range.start < mapping.range.end;
        let cut: Vec<_> = self.mappings.extract_if(.., overlaps).collect();
        for old in &cut {
            let rest = [old.range.start..range.start, range.end..old.range.end].into_iter();
            let rest = rest.filter(|range| !range.is_empty());
            self.mappings.extend(rest.map(|range| Mapping { range, path: old.path.clone(), ..*old }));
        }
        !cut.is_empty()
    }

    pub fn origin(&mut self, address: u64) -> Origin {
        let Some(mapping) = self.mappings.iter_mut().find(|mapping| mapping.range.contains(&address)) else {
            let ranges = || self.mappings.iter().map(|mapping| &mapping.range);
            let start = ranges().map(|range| range.end).filter(|&end| end <= address).max().unwrap_or(0);
            let end = ranges().map(|range| range.start).filter(|&start| start > address).min().unwrap_or(u64::MAX);
            return Origin { object: None, bias: 0, range: start..end };
        };
        let resolved = *mapping.resolved.get_or_insert_with(|| {
            let object = Object::open(&mapping.path)?;
            let bias = object.bias(mapping.origin.wrapping_add(mapping.offset), mapping.offset)?;
            self.objects.push(object);
            Some((self.objects.len() - 1, bias))
        });
        let (object, bias) = resolved.unzip();
        Origin { object, bias: bias.unwrap_or(0), range: mapping.range.clone() }
    }

    pub fn object(&self, index: usize) -> &Object {
        &self.objects[index]
    }

    /// The object and function at `address`. It is much cheaper than [`Symbols::place`].
    pub fn function(&mut self, address: u64) -> Place {
        let Origin { object, bias, .. } = self.origin(address);
        let Some(object) = object.map(|index| self.object(index)) else {
            return Place { object: GENERATED.into(), function: GENERATED.into(), offset: 0, source: None };
        };
        let address = address.wrapping_sub(bias);
        Place {
            object: object.path.display().to_string(),
            function: object.name_at(address),
            offset: address - object.function_at(address).start,
            source: None,
        }
    }

    /// The same, with the source line.
    pub fn place(&mut self, address: u64) -> Place {
        let Origin { object, bias, .. } = self.origin(address);
        let source = object.and_then(|index| self.object(index).line_at(address.wrapping_sub(bias)));
        Place { source, ..self.function(address) }
    }
}

/// `main+0x1c (hello.c:7) in /tmp/hello`, with control characters escaped.
impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        write!(out, "{}", printable(&self.function))?;
        if self.offset != 0 {
            write!(out, "+{:#x}", self.offset)?;
        }
        if let Some(SourceLine { file, line }) = &self.source {
            write!(out, " ({}:{line})", printable(file))?;
        }
        if self.object == GENERATED { Ok(()) } else { write!(out, " in {}", printable(&self.object)) }
    }
}

/// Guest text, with anything that could end a line or steer a terminal written as an escape.
pub fn printable(text: &str) -> String {
    let steers =
        |letter: char| letter.is_control() || matches!(letter, '\u{2028}'..='\u{202e}' | '\u{2066}'..='\u{2069}');
    let mut shown = String::with_capacity(text.len());
    for letter in text.chars() {
        if steers(letter) { shown.extend(letter.escape_default()) } else { shown.push(letter) }
    }
    shown
}
