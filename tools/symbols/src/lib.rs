//! Says which object, function and source line a guest address belongs to.
//!
//! Nothing here fails. What cannot be read, or makes no sense, only leaves code with a poorer name.
#![forbid(unsafe_code)]

mod compat;
mod debug;
mod elf;
mod functions;
mod names;
mod object_file;
mod perf_map;
mod provenance;
mod shared;

use std::fmt;
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::sync::Arc;

#[allow(deprecated)]
pub use compat::*;
pub use debug::{ObjectSources, SourceFrame};
pub use names::{Pattern, is_named, near_names, printable, shorten};
pub use object_file::{Object, SourceLine, image_range};
pub use perf_map::PerfMap;
pub use provenance::{is_own_source, is_system_object};
pub use shared::SharedFiles;
use shared::SharedTable;

/// The name of both the object and the function, for code that comes from no ELF file.
pub const GENERATED: &str = "[generated code]";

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
    /// Those that have been read before they are mapped.
    expected: Vec<usize>,
    shared: Option<Arc<dyn SharedFiles>>,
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
pub struct CodeLocation {
    pub object: String,
    pub function: String,
    /// From the start of the function.
    pub offset: u64,
    pub source: Option<SourceLine>,
}

fn open(path: &Path, shared: &Option<Arc<dyn SharedFiles>>) -> Option<Object> {
    Object::open_shared(path, shared.clone().and_then(|files| SharedTable::of(path, files)))
}

impl Symbols {
    /// It takes the functions that other processes have read already from `files`.
    pub fn sharing(files: Arc<dyn SharedFiles>) -> Symbols {
        Symbols { shared: Some(files), ..Symbols::default() }
    }

    /// Leaves them the functions that this one has read.
    pub fn share_functions(&mut self) {
        self.objects.iter_mut().for_each(Object::share_functions);
    }

    /// Reads a file that is about to be mapped. Gives a hash of how it is divided into functions and stubs.
    pub fn expect(&mut self, path: &Path) -> Option<u64> {
        self.expect_object(path).map(Object::hash_ranges)
    }

    /// The same, but gives the object.
    pub fn expect_object(&mut self, path: &Path) -> Option<&Object> {
        let object = open(path, &self.shared)?;
        self.expected.retain(|&index| self.objects[index].path() != path);
        self.expected.push(self.objects.len());
        self.objects.push(object);
        self.objects.last()
    }

    /// Notes that `range` holds the file at `path`, from `offset` on.
    pub fn map(&mut self, range: Range<u64>, path: &Path, offset: u64) {
        self.unmap(range.clone());
        let origin = range.start.wrapping_sub(offset);
        let expected = self.expected.extract_if(.., |index| self.objects[*index].path() == path).next();
        let resolved = expected.map(|index| Some((index, self.objects[index].bias(range.start, offset)?)));
        self.mappings.push(Mapping { range, path: path.to_owned(), origin, offset, resolved });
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
            let object = open(&mapping.path, &self.shared)?;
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

    /// All that have been read, in the order of their indices.
    pub fn objects(&self) -> &[Object] {
        &self.objects
    }

    /// The object and function at `address`. It is much cheaper than [`Symbols::locate`].
    pub fn function(&mut self, address: u64) -> CodeLocation {
        let Origin { object, bias, .. } = self.origin(address);
        let Some(object) = object.map(|index| self.object(index)) else {
            return CodeLocation { object: GENERATED.into(), function: GENERATED.into(), offset: 0, source: None };
        };
        let address = address.wrapping_sub(bias);
        CodeLocation {
            object: object.path().display().to_string(),
            function: object.name_at(address),
            offset: address - object.function_at(address).start,
            source: None,
        }
    }

    /// The same, with the source line.
    pub fn locate(&mut self, address: u64) -> CodeLocation {
        self.locate_by(address, Object::line_at)
    }

    /// The same, with the [user's own line](Object::own_line_at).
    pub fn locate_in_own_source(&mut self, address: u64) -> CodeLocation {
        self.locate_by(address, Object::own_line_at)
    }

    fn locate_by(&mut self, address: u64, line_at: fn(&Object, u64) -> Option<SourceLine>) -> CodeLocation {
        let Origin { object, bias, .. } = self.origin(address);
        let source = object.and_then(|index| line_at(self.object(index), address.wrapping_sub(bias)));
        CodeLocation { source, ..self.function(address) }
    }
}

/// `main+0x1c (hello.c:7) in /tmp/hello`, with control characters escaped.
impl fmt::Display for CodeLocation {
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
