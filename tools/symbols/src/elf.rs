//! Reads from an ELF file just the parts that name code.

use std::ffi::OsStr;
use std::fs::File;
use std::io::Read;
use std::ops::Range;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gimli::UnwindSection;
use object::elf;
use object::read::elf::{ElfFile64, ElfSection64, ProgramHeader, SectionHeader, SymbolTable};
use object::{CompressionFormat, LittleEndian as LE, Object, ObjectSection, ReadCache, StringTable};

const DEBUG_DIRECTORY: &str = "/usr/lib/debug";
/// A section that claims to unpack to more is taken to be broken.
const LARGEST_SECTION: u64 = 2 << 30;

type Data<'a> = &'a ReadCache<File>;
type Table<'a> = SymbolTable<'a, elf::FileHeader64<LE>, Data<'a>>;

pub struct Elf<'a>(ElfFile64<'a, LE, Data<'a>>);

/// An executable part of the file.
pub struct Segment {
    pub offsets: Range<u64>,
    pub address: u64,
}

pub struct Symbol {
    /// Empty for a bare label.
    pub range: Range<u64>,
    pub name: String,
    pub is_local: bool,
}

impl<'a> Elf<'a> {
    pub fn read<Output>(path: &Path, use_it: impl FnOnce(&Elf) -> Output) -> Option<Output> {
        // Opening a pipe could block for ever.
        if !path.is_file() {
            return None;
        }
        let data = ReadCache::new(File::open(path).ok()?);
        Some(use_it(&Elf(ElfFile64::parse(&data).ok()?)))
    }

    pub fn segments(&self) -> Vec<Segment> {
        let headers = self.0.elf_program_headers().iter();
        let code = headers.filter(|header| header.p_type(LE) == elf::PT_LOAD && header.p_flags(LE) & elf::PF_X != 0);
        code.map(|header| Segment {
            offsets: span(header.p_offset(LE), header.p_filesz(LE)),
            address: header.p_vaddr(LE),
        })
        .collect()
    }

    /// From the first page that is loaded to the end of the last segment.
    pub fn image(&self) -> Option<Range<u64>> {
        const PAGE: u64 = 4096;
        let loaded = || self.0.elf_program_headers().iter().filter(|header| header.p_type(LE) == elf::PT_LOAD);
        let start = loaded().map(|header| header.p_vaddr(LE)).min()?;
        let end = loaded().map(|header| span(header.p_vaddr(LE), header.p_memsz(LE)).end).max()?;
        Some(start - start % PAGE..end)
    }

    pub fn code_sections(&self) -> Vec<Range<u64>> {
        let code = self.0.elf_section_table().iter().filter(|header| is_code(header));
        code.map(|header| span(header.sh_addr(LE), header.sh_size(LE))).collect()
    }

    pub fn stub_sections(&self) -> Vec<Range<u64>> {
        let sections = [".plt", ".plt.sec"].into_iter().filter_map(|name| self.0.section_by_name(name));
        sections.map(|section| span(section.address(), section.size())).collect()
    }

    pub fn symbols(&self) -> Vec<Symbol> {
        let mut symbols = self.linkage_stubs().unwrap_or_default();
        for table in [self.0.elf_symbol_table(), self.0.elf_dynamic_symbol_table()] {
            let names = self.names_of(table);
            symbols.extend(table.iter().filter_map(|symbol| {
                let section = object::SectionIndex(symbol.st_shndx.get(LE).into());
                let names_code = matches!(symbol.st_type(), elf::STT_FUNC | elf::STT_GNU_IFUNC | elf::STT_NOTYPE)
                    && is_code(self.0.elf_section_table().section(section).ok()?);
                let name = names.get(symbol.st_name.get(LE)).ok()?;
                if !names_code || name.is_empty() {
                    return None;
                }
                Some(Symbol {
                    range: span(symbol.st_value.get(LE), symbol.st_size.get(LE)),
                    name: String::from_utf8_lossy(name).into_owned(),
                    is_local: symbol.st_bind() == elf::STB_LOCAL,
                })
            }));
        }
        symbols
    }

    /// Reads the string table at once, where `object` would go to the file for each name.
    fn names_of(&self, table: &Table<'a>) -> StringTable<'a> {
        let section = self.0.section_by_index(table.string_section());
        let bytes = section.and_then(|section| section.data()).unwrap_or_default();
        StringTable::new(bytes, 0, bytes.len() as u64)
    }

    /// `name@plt` for each stub that jumps through a slot with a named relocation.
    fn linkage_stubs(&self) -> Option<Vec<Symbol>> {
        // `jmp [rip + distance]`
        const JUMP_THROUGH_SLOT: [u8; 2] = [0xff, 0x25];
        const JUMP_BYTES: u64 = 6;
        let table = self.0.elf_dynamic_symbol_table();
        let mut slots = std::collections::HashMap::new();
        let names = self.names_of(table);
        for header in self.0.elf_section_table().iter().filter(|header| header.link(LE) == table.section()) {
            let relocations = header.rela(LE, self.0.data()).ok()?.map_or(&[][..], |(relocations, _)| relocations);
            let named = relocations.iter().filter(|relocation| relocation.r_sym(LE, false) != 0);
            slots.extend(named.map(|relocation| (relocation.r_offset.get(LE), relocation.r_sym(LE, false))));
        }
        let mut stubs = Vec::new();
        for section in [".plt", ".plt.sec", ".plt.got"].into_iter().filter_map(|name| self.0.section_by_name(name)) {
            let size = if section.elf_section_header().sh_entsize(LE) == 8 { 8 } else { 16 };
            stubs.extend(section.data().ok()?.chunks(size).enumerate().filter_map(|(index, stub)| {
                let start = section.address().checked_add((index * size) as u64)?;
                let at = stub.windows(2).position(|bytes| bytes == JUMP_THROUGH_SLOT)?;
                let distance = i32::from_le_bytes(*stub[at + JUMP_THROUGH_SLOT.len()..].first_chunk()?);
                let slot = start.wrapping_add(at as u64 + JUMP_BYTES).wrapping_add_signed(distance.into());
                let name = names.get(table.symbols().get(*slots.get(&slot)? as usize)?.st_name.get(LE)).ok()?;
                let name = format!("{}@plt", String::from_utf8_lossy(name));
                Some(Symbol { range: span(start, size as u64), name, is_local: true })
            }));
        }
        Some(stubs)
    }

    /// The code that each entry of the unwind table covers. Even stripped programs keep them.
    pub fn unwind_ranges(&self) -> Vec<Range<u64>> {
        let Some(section) = self.0.section_by_name(".eh_frame") else { return Vec::new() };
        let frames = gimli::EhFrame::new(section.data().unwrap_or_default(), gimli::LittleEndian);
        let bases = gimli::BaseAddresses::default().set_eh_frame(section.address());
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

    /// Looks where gdb does: by build id, and then by `.gnu_debuglink`.
    pub fn find_debug_file(&self, path: &Path) -> Option<PathBuf> {
        let id = self.0.build_id().ok().flatten();
        let by_id = id.and_then(|id| id.split_first()).map(|(first, rest)| {
            let rest: String = rest.iter().map(|byte| format!("{byte:02x}")).collect();
            PathBuf::from(format!("{DEBUG_DIRECTORY}/.build-id/{first:02x}/{rest}.debug"))
        });
        let link = self.0.gnu_debuglink().ok().flatten().map(|(name, _)| OsStr::from_bytes(name));
        let by_link = link.zip(path.parent()).into_iter().flat_map(|(name, directory)| {
            let mirrored = Path::new(DEBUG_DIRECTORY).join(directory.strip_prefix("/").unwrap_or(directory));
            [directory.join(name), directory.join(".debug").join(name), mirrored.join(name)]
        });
        let is_match = |file: &PathBuf| Elf::read(file, |debug| debug.0.build_id().ok().flatten() == id) == Some(true);
        by_id.into_iter().chain(by_link).filter(|file| file != path).find(is_match)
    }

    /// The contents of a section, unpacked.
    pub fn section(&self, name: &str) -> Option<Vec<u8>> {
        let section: ElfSection64<LE, Data> = self.0.section_by_name(name)?;
        let packed = section.compressed_data().ok().filter(|packed| packed.uncompressed_size <= LARGEST_SECTION)?;
        match packed.format {
            CompressionFormat::None => Some(packed.data.to_vec()),
            CompressionFormat::Zlib => {
                miniz_oxide::inflate::decompress_to_vec_zlib_with_limit(packed.data, packed.uncompressed_size as usize)
                    .ok()
            }
            _ => {
                let mut rest = packed.data;
                let mut bytes = Vec::new();
                while !rest.is_empty() && (bytes.len() as u64) < packed.uncompressed_size {
                    let frame = ruzstd::decoding::StreamingDecoder::new(&mut rest).ok()?;
                    frame.take(packed.uncompressed_size).read_to_end(&mut bytes).ok()?;
                }
                Some(bytes)
            }
        }
    }
}

fn is_code(header: &elf::SectionHeader64<LE>) -> bool {
    header.sh_flags(LE) & u64::from(elf::SHF_EXECINSTR) != 0
}

fn span(start: u64, size: u64) -> Range<u64> {
    start..start.saturating_add(size)
}
