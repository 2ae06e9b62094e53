//! Source lines, from DWARF.

use std::sync::Arc;

use gimli::{EndianArcSlice, LittleEndian, SectionId};

use super::SourceLine;
use super::elf::Elf;

pub struct Lines(addr2line::Context<EndianArcSlice<LittleEndian>>);

impl Lines {
    pub fn read(elf: &Elf) -> Option<Lines> {
        let mut table = Some(elf.section(SectionId::DebugLine.name())?);
        let dwarf = gimli::Dwarf::load(|id| {
            let bytes = match id {
                SectionId::DebugLine => table.take(),
                // These are large, and say nothing about lines.
                SectionId::DebugLoc | SectionId::DebugLocLists | SectionId::DebugMacro | SectionId::DebugTypes => None,
                _ => elf.section(id.name()),
            };
            Ok::<_, ()>(EndianArcSlice::new(Arc::from(bytes.unwrap_or_default()), LittleEndian))
        });
        addr2line::Context::from_dwarf(dwarf.ok()?).ok().map(Lines)
    }

    pub fn at(&self, address: u64) -> Option<SourceLine> {
        let location = self.0.find_location(address).ok()??;
        Some(SourceLine { file: location.file?.to_owned(), line: location.line? })
    }
}
