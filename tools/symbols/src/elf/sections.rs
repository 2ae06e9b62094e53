//! Finds sections, and unpacks them.

use std::io::Read;
use std::ops::Range;

use gimli::UnwindSection;
use object::LittleEndian as LE;
use object::elf::{self, CompressionHeader64, FileHeader64, SectionHeader64};
use object::read::elf::{NoteIterator, SectionHeader};

use super::{Elf, span, string_at};

/// A section that claims to unpack to more is taken to be broken.
const LARGEST_SECTION: u64 = 2 << 30;
/// Before ELF had a flag for it, a packed `.debug_line` was named `.zdebug_line`.
const GNU_PACKED_PREFIX: &[u8] = b".z";

#[derive(Clone, Copy)]
pub struct Section<'a> {
    elf: &'a Elf,
    pub(super) header: &'a SectionHeader64<LE>,
}

impl<'a> Section<'a> {
    fn name(self) -> &'a [u8] {
        string_at(&self.elf.headers.section_names, self.header.sh_name(LE)).unwrap_or_default()
    }

    pub(super) fn kind(self) -> u32 {
        self.header.sh_type(LE)
    }

    pub(super) fn has_flag(self, flag: u32) -> bool {
        self.header.sh_flags(LE) & u64::from(flag) != 0
    }

    /// A table's strings, or the symbols that relocations refer to.
    pub(super) fn linked(self) -> Option<Section<'a>> {
        self.elf.section_at(self.header.sh_link(LE) as usize)
    }

    pub fn addresses(self) -> Range<u64> {
        span(self.header.sh_addr(LE), self.header.sh_size(LE))
    }

    pub fn is_compressed(self) -> bool {
        self.has_flag(elf::SHF_COMPRESSED) || self.name().starts_with(b".zdebug_")
    }

    /// The contents, unpacked.
    pub fn read(self) -> Option<Vec<u8>> {
        let (offset, size) = self.header.file_range(LE)?;
        let stored = self.elf.read(span(offset, size))?;
        if self.has_flag(elf::SHF_COMPRESSED) {
            let (header, packed) = object::from_bytes::<CompressionHeader64<LE>>(&stored).ok()?;
            unpack(header.ch_type.get(LE), packed, header.ch_size.get(LE))
        } else if self.is_compressed() {
            let (size, packed) = stored.strip_prefix(b"ZLIB")?.split_first_chunk()?;
            unpack(elf::ELFCOMPRESS_ZLIB, packed, u64::from_be_bytes(*size))
        } else {
            Some(stored)
        }
    }
}

fn unpack(format: u32, mut packed: &[u8], size: u64) -> Option<Vec<u8>> {
    match format {
        _ if size > LARGEST_SECTION => None,
        elf::ELFCOMPRESS_ZLIB => {
            let mut bytes = vec![0; size as usize];
            let (_, outcome) = zlib_rs::decompress_slice(&mut bytes, packed, zlib_rs::InflateConfig::default());
            (outcome == zlib_rs::ReturnCode::Ok).then_some(bytes)
        }
        elf::ELFCOMPRESS_ZSTD => {
            let mut bytes = Vec::new();
            while !packed.is_empty() && (bytes.len() as u64) < size {
                let frame = ruzstd::decoding::StreamingDecoder::new(&mut packed).ok()?;
                frame.take(size).read_to_end(&mut bytes).ok()?;
            }
            Some(bytes)
        }
        _ => None,
    }
}

impl Elf {
    pub(super) fn sections(&self) -> impl Iterator<Item = Section<'_>> {
        self.headers.sections.iter().map(|header| Section { elf: self, header })
    }

    pub(super) fn section_at(&self, index: usize) -> Option<Section<'_>> {
        self.headers.sections.get(index).map(|header| Section { elf: self, header })
    }

    /// The section of that name, if its contents are in this file.
    pub fn section(&self, name: &str) -> Option<Section<'_>> {
        let name = name.as_bytes();
        let is_named = |found: &[u8]| found == name || found.strip_prefix(GNU_PACKED_PREFIX) == name.get(1..);
        self.sections().find(|section| section.kind() != elf::SHT_NOBITS && is_named(section.name()))
    }

    pub fn code_sections(&self) -> impl Iterator<Item = Range<u64>> {
        self.sections().filter(|section| section.has_flag(elf::SHF_EXECINSTR)).map(Section::addresses)
    }

    pub fn build_id(&self) -> Option<Vec<u8>> {
        self.sections().filter(|section| section.kind() == elf::SHT_NOTE).find_map(|section| {
            let bytes = section.read()?;
            let notes = NoteIterator::<FileHeader64<LE>>::new(LE, section.header.sh_addralign(LE), &bytes).ok()?;
            let mut notes = notes.map_while(Result::ok);
            let id = notes.find(|note| note.name() == elf::ELF_NOTE_GNU && note.n_type(LE) == elf::NT_GNU_BUILD_ID)?;
            Some(id.desc().to_vec())
        })
    }

    /// The small file of symbols that Fedora and its kin pack into a stripped object.
    pub fn embedded_symbol_file(&self) -> Option<Elf> {
        let packed = self.section(".gnu_debugdata")?.read()?;
        let mut bytes = Vec::new();
        lzma_rust2::XzReader::new(&packed[..], false).take(LARGEST_SECTION).read_to_end(&mut bytes).ok()?;
        Elf::from_bytes(bytes)
    }

    /// The code that each entry of the unwind table covers. Even stripped programs keep them.
    pub fn unwind_ranges(&self) -> Vec<Range<u64>> {
        let Some(section) = self.section(".eh_frame") else { return Vec::new() };
        let bytes = section.read().unwrap_or_default();
        let frames = gimli::EhFrame::new(&bytes, gimli::LittleEndian);
        let bases = gimli::BaseAddresses::default().set_eh_frame(section.addresses().start);
        let mut entries = frames.entries(&bases);
        let mut ranges = Vec::new();
        while let Ok(Some(entry)) = entries.next() {
            if let gimli::CieOrFde::Fde(partial) = entry
                && let Ok(entry) = partial.parse(gimli::EhFrame::cie_from_offset)
            {
                ranges.push(span(entry.initial_address(), entry.len()));
            }
        }
        ranges
    }
}
