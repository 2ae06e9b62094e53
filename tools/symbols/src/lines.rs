//! Source lines, from DWARF.

use std::sync::Arc;

use gimli::{EndianArcSlice, LittleEndian, SectionId};

use super::SourceLine;
use super::elf::Elf;
use super::table::Table;

type Context = addr2line::Context<EndianArcSlice<LittleEndian>>;

pub enum Lines {
    /// Each unit's lines are read when they are first asked for.
    Dwarf(Box<Context>),
    Whole(Table),
}

fn location(context: &Context, address: u64) -> Option<(&str, u32)> {
    let location = context.find_location(address).ok()??;
    location.file.zip(location.line)
}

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
        Context::from_dwarf(dwarf.ok()?).ok().map(|context| Lines::Dwarf(Box::new(context)))
    }

    /// Reads all the units.
    pub fn into_table(self) -> Table {
        let context = match self {
            Lines::Dwarf(context) => context,
            Lines::Whole(table) => return table,
        };
        // Units may overlap, so only the edges are taken from the rows, and each is looked up as any address would be.
        let rows = context.find_location_range(0, u64::MAX).into_iter().flatten();
        let mut edges: Vec<_> =
            rows.flat_map(|(start, length, _)| [start, start.saturating_add(length)]).chain([0]).collect();
        edges.sort_unstable();
        edges.dedup();
        let mut rows: Vec<_> = edges.into_iter().map(|address| (address, location(&context, address))).collect();
        rows.dedup_by_key(|(_, location)| *location);
        Table::new(rows)
    }

    pub fn at(&self, address: u64) -> Option<SourceLine> {
        let (file, line) = match self {
            Lines::Dwarf(context) => location(context, address),
            Lines::Whole(table) => table.at(address).1,
        }?;
        Some(SourceLine { file: file.to_owned(), line })
    }
}
