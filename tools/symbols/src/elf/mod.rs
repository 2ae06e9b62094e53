//! Reads from an ELF file just the parts that are asked for.

mod sections;
mod slots;
mod symbols;

use std::fs::File;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::Path;

use object::elf::{self, FileHeader64, ProgramHeader64, SectionHeader64};
use object::read::elf::{FileHeader, ProgramHeader};
use object::{LittleEndian as LE, ReadCache, ReadRef};

pub use slots::{Slot, Slots};
pub use symbols::{Symbol, SymbolKind};

enum Contents {
    File { file: File, length: u64 },
    Unpacked(Vec<u8>),
}

/// The headers of an open file.
pub struct Elf {
    contents: Contents,
    headers: Headers,
}

struct Headers {
    has_fixed_addresses: bool,
    loaded: Vec<ProgramHeader64<LE>>,
    sections: Vec<SectionHeader64<LE>>,
    section_names: Vec<u8>,
}

/// An executable part of the file.
pub struct Segment {
    pub offsets: Range<u64>,
    pub address: u64,
}

impl Segment {
    pub fn addresses(&self) -> Range<u64> {
        span(self.address, self.offsets.end - self.offsets.start)
    }
}

impl Headers {
    fn read<'a>(data: impl ReadRef<'a>) -> Option<Headers> {
        let header = FileHeader64::<LE>::parse(data).ok()?;
        let segments = header.program_headers(header.endian().ok()?, data).ok()?;
        // The kernel runs a program whatever its section headers say.
        let sections = header.section_headers(LE, data).unwrap_or_default();
        let names = header.shstrndx(LE, data).ok().and_then(|index| sections.get(index as usize));
        let names = names.and_then(|names| data.read_bytes_at(names.sh_offset.get(LE), names.sh_size.get(LE)).ok());
        Some(Headers {
            has_fixed_addresses: header.e_type(LE) == elf::ET_EXEC,
            loaded: segments.iter().filter(|segment| segment.p_type(LE) == elf::PT_LOAD).copied().collect(),
            sections: sections.to_vec(),
            section_names: names.unwrap_or_default().to_vec(),
        })
    }
}

impl Elf {
    pub fn open(path: &Path) -> Option<Elf> {
        // Opening a pipe could block for ever.
        if !path.is_file() {
            return None;
        }
        let file = File::open(path).ok()?;
        let headers = Headers::read(&ReadCache::new(&file))?;
        Some(Elf { contents: Contents::File { length: file.metadata().ok()?.len(), file }, headers })
    }

    fn from_bytes(bytes: Vec<u8>) -> Option<Elf> {
        Some(Elf { headers: Headers::read(&bytes[..])?, contents: Contents::Unpacked(bytes) })
    }

    fn length(&self) -> u64 {
        match &self.contents {
            Contents::File { length, .. } => *length,
            Contents::Unpacked(bytes) => bytes.len() as u64,
        }
    }

    fn read(&self, offsets: Range<u64>) -> Option<Vec<u8>> {
        let size = offsets.end.checked_sub(offsets.start).filter(|_| offsets.end <= self.length())? as usize;
        match &self.contents {
            Contents::File { file, .. } => {
                let mut bytes = vec![0; size];
                file.read_exact_at(&mut bytes, offsets.start).ok().map(|()| bytes)
            }
            Contents::Unpacked(bytes) => Some(bytes[offsets.start as usize..][..size].to_vec()),
        }
    }

    /// The CRC of the whole file, as `.gnu_debuglink` has it.
    pub fn checksum(&self) -> Option<u32> {
        const CHUNK: u64 = 1 << 20;
        let mut hasher = crc32fast::Hasher::new();
        for start in (0..self.length()).step_by(CHUNK as usize) {
            hasher.update(&self.read(start..self.length().min(start + CHUNK))?);
        }
        Some(hasher.finalize())
    }

    /// Whether a number in the code can be an address.
    pub fn has_fixed_addresses(&self) -> bool {
        self.headers.has_fixed_addresses
    }

    pub fn segments(&self) -> impl Iterator<Item = Segment> {
        let code = self.headers.loaded.iter().filter(|header| header.p_flags(LE) & elf::PF_X != 0);
        code.map(|header| Segment {
            offsets: span(header.p_offset(LE), header.p_filesz(LE)),
            address: header.p_vaddr(LE),
        })
    }

    /// From the first page that is loaded to the end of the last segment.
    pub fn image(&self) -> Option<Range<u64>> {
        const PAGE: u64 = 4096;
        let loaded = || self.headers.loaded.iter();
        let start = loaded().map(|header| header.p_vaddr(LE)).min()?;
        let end = loaded().map(|header| span(header.p_vaddr(LE), header.p_memsz(LE)).end).max()?;
        Some(start - start % PAGE..end)
    }

    /// The bytes at `addresses`, as far as the executable segment that has the first of them goes.
    pub fn code(&self, addresses: Range<u64>) -> Option<Vec<u8>> {
        let segment = self.segments().find(|segment| segment.addresses().contains(&addresses.start))?;
        let size = addresses.end.min(segment.addresses().end).checked_sub(addresses.start)?;
        self.read(span(segment.offsets.start + (addresses.start - segment.address), size))
    }
}

fn span(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}

/// The entries of a table. One that is cut short is left out.
fn entries<Entry: object::Pod>(bytes: &[u8]) -> &[Entry] {
    object::slice_from_bytes(bytes, bytes.len() / size_of::<Entry>()).map_or(&[], |(entries, _)| entries)
}

/// The text up to the first zero byte, and what follows that.
pub fn split_at_zero(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    memchr::memchr(0, bytes).map(|end| (&bytes[..end], &bytes[end + 1..]))
}

fn string_at(strings: &[u8], offset: u32) -> Option<&[u8]> {
    Some(split_at_zero(strings.get(offset as usize..)?)?.0)
}
