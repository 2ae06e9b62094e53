//! Reads and checks the headers of an executable, so that mapping it cannot go wrong in plait.

use std::borrow::Borrow;
use std::fs::File;
use std::io::ErrorKind;
use std::ops::Range;
use std::os::unix::fs::FileExt;
use std::path::PathBuf;

use object::elf::{self, FileHeader64, ProgramHeader64};
use object::{LittleEndian as LE, pod};

use super::{Cause, os_string};
use crate::linux::{END_OF_USER_SPACE, PAGE, pages};

pub const PROGRAM_HEADER_SIZE: u64 = size_of::<ProgramHeader64<LE>>() as u64;
/// The kernel's limit on the program headers, in bytes.
const MAX_HEADER_BYTES: u64 = 65536;

pub struct Elf<Source = File> {
    pub file: Source,
    pub is_relocatable: bool,
    pub entry: u64,
    pub header_offset: u64,
    pub segments: Vec<Segment>,
    pub interpreter: Option<PathBuf>,
}

pub struct Segment {
    kind: u32,
    flags: u32,
    pub offset: u64,
    pub address: u64,
    pub file_size: u64,
    pub memory_size: u64,
    pub alignment: u64,
}

impl Segment {
    pub fn protection(&self) -> i32 {
        [(elf::PF_R, libc::PROT_READ), (elf::PF_W, libc::PROT_WRITE), (elf::PF_X, libc::PROT_EXEC)]
            .into_iter()
            .filter(|(flag, _)| self.flags & flag != 0)
            .fold(0, |all, (_, protection)| all | protection)
    }

    fn check(&self, file_length: u64) -> Result<(), Cause> {
        if self.file_size > self.memory_size {
            return Err(Cause::Malformed("a segment is larger in the file than in memory"));
        }
        if self.address.saturating_add(self.memory_size) > END_OF_USER_SPACE {
            return Err(Cause::Malformed("a segment lies outside the address space"));
        }
        if self.file_size > 0 && self.offset.saturating_add(self.file_size) > file_length {
            return Err(Cause::Truncated);
        }
        if self.file_size > 0 && self.offset % PAGE != self.address % PAGE {
            return Err(Cause::Malformed("a segment's address and offset disagree within the page"));
        }
        Ok(())
    }
}

impl<Source: Borrow<File>> Elf<Source> {
    /// `start` is the beginning of the file.
    pub fn parse(file: Source, start: &[u8]) -> Result<Self, Cause> {
        let header = check_header(start)?;
        let header_offset = header.e_phoff.get(LE);
        let table = read_at(file.borrow(), header_offset, u64::from(header.e_phnum.get(LE)) * PROGRAM_HEADER_SIZE)?;
        let table: &[ProgramHeader64<LE>] = pod::slice_from_all_bytes(&table).map_err(|()| Cause::Truncated)?;
        let segments = table.iter().map(|entry| Segment {
            kind: entry.p_type.get(LE),
            flags: entry.p_flags.get(LE),
            offset: entry.p_offset.get(LE),
            address: entry.p_vaddr.get(LE),
            file_size: entry.p_filesz.get(LE),
            memory_size: entry.p_memsz.get(LE),
            alignment: entry.p_align.get(LE),
        });
        let mut elf = Elf {
            file,
            is_relocatable: header.e_type.get(LE) == elf::ET_DYN,
            entry: header.e_entry.get(LE),
            header_offset,
            segments: segments.collect(),
            interpreter: None,
        };
        let length = elf.file.borrow().metadata().map_err(|error| Cause::Unreadable(error.into()))?.len();
        elf.loadable().try_for_each(|segment| segment.check(length))?;
        if elf.loadable().next().is_none() {
            return Err(Cause::Malformed("it has no segment to load"));
        }
        elf.interpreter =
            elf.find(elf::PT_INTERP).map(|segment| read_interpreter(elf.file.borrow(), segment)).transpose()?;
        Ok(elf)
    }

    pub fn loadable(&self) -> impl Iterator<Item = &Segment> {
        self.segments.iter().filter(|segment| segment.kind == elf::PT_LOAD && segment.memory_size > 0)
    }

    /// The pages from its first segment to its last, as it was linked.
    pub fn span(&self) -> Range<u64> {
        let extents = self.loadable().map(|segment| pages(segment.address, segment.memory_size));
        extents.reduce(|all, next| all.start.min(next.start)..all.end.max(next.end)).unwrap_or_default()
    }

    pub fn wants_executable_stack(&self) -> bool {
        self.find(elf::PT_GNU_STACK).is_some_and(|segment| segment.flags & elf::PF_X != 0)
    }

    fn find(&self, kind: u32) -> Option<&Segment> {
        self.segments.iter().find(|segment| segment.kind == kind)
    }
}

fn check_header(start: &[u8]) -> Result<FileHeader64<LE>, Cause> {
    const MACHINE: std::ops::Range<usize> = 18..20;
    if !start.starts_with(&elf::ELFMAG) {
        return Err(Cause::UnknownFormat);
    }
    let &[low, high] = start.get(MACHINE).unwrap_or_default() else { return Err(Cause::Truncated) };
    let class = start[4];
    let is_big_endian = start[5] == elf::ELFDATA2MSB;
    match if is_big_endian { u16::from_be_bytes([low, high]) } else { u16::from_le_bytes([low, high]) } {
        _ if class == elf::ELFCLASS32 => return Err(Cause::ThirtyTwoBit),
        elf::EM_X86_64 => {}
        machine => return Err(Cause::Foreign(machine)),
    }
    let aligned = start.to_vec();
    let (header, _) = pod::from_bytes::<FileHeader64<LE>>(&aligned).map_err(|()| Cause::Truncated)?;
    if ![elf::ET_EXEC, elf::ET_DYN].contains(&header.e_type.get(LE)) {
        return Err(Cause::Malformed("it is not an executable"));
    }
    let table_bytes = u64::from(header.e_phnum.get(LE)) * PROGRAM_HEADER_SIZE;
    if u64::from(header.e_phentsize.get(LE)) != PROGRAM_HEADER_SIZE || !(1..=MAX_HEADER_BYTES).contains(&table_bytes) {
        return Err(Cause::Malformed("its program headers have an impossible size"));
    }
    Ok(*header)
}

fn read_interpreter(file: &File, segment: &Segment) -> Result<PathBuf, Cause> {
    let malformed = || Cause::Malformed("the interpreter's path is not a string");
    if !(2..=libc::PATH_MAX as u64).contains(&segment.file_size) {
        return Err(malformed());
    }
    let bytes = read_at(file, segment.offset, segment.file_size)?;
    let path = std::ffi::CStr::from_bytes_until_nul(&bytes).map_err(|_| malformed())?;
    Ok(os_string(path.to_bytes()).into())
}

fn read_at(file: &File, offset: u64, length: u64) -> Result<Vec<u8>, Cause> {
    let mut bytes = vec![0; length as usize];
    file.read_exact_at(&mut bytes, offset).map_err(|error| match error.kind() {
        ErrorKind::UnexpectedEof | ErrorKind::InvalidInput => Cause::Truncated,
        _ => Cause::Unreadable(error.into()),
    })?;
    Ok(bytes)
}
