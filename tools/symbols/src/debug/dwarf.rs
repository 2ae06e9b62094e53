//! Gathers the DWARF sections of an object from the files that they are spread over.

use std::convert::Infallible;
use std::path::Path;

use gimli::{EndianArcSlice, LittleEndian, SectionId};

use super::search::{DebugFile, find_debug_file, find_supplement};
use super::split::{SplitFiles, SplitUnits};
use crate::elf::Elf;

pub type Bytes = EndianArcSlice<LittleEndian>;
pub type Dwarf = gimli::Dwarf<Bytes>;

/// The others are large, and say nothing about lines or inlining.
const NEEDED: [SectionId; 11] = [
    SectionId::DebugAbbrev,
    SectionId::DebugAddr,
    SectionId::DebugAranges,
    SectionId::DebugCuIndex,
    SectionId::DebugInfo,
    SectionId::DebugLine,
    SectionId::DebugLineStr,
    SectionId::DebugRanges,
    SectionId::DebugRngLists,
    SectionId::DebugStr,
    SectionId::DebugStrOffsets,
];

pub struct DwarfFiles {
    main: Elf,
    supplement: Option<Elf>,
    split: SplitFiles,
}

impl DwarfFiles {
    pub fn find(path: &Path) -> Option<DwarfFiles> {
        let object = DebugFile::open(path.to_owned())?;
        let main = if object.has_lines() { object } else { find_debug_file(&object.elf, path)? };
        main.has_lines().then(|| DwarfFiles {
            supplement: find_supplement(&main, path),
            split: SplitFiles::find([path, &main.path]),
            main: main.elf,
        })
    }

    pub fn is_compressed(&self) -> bool {
        let files = [&self.main].into_iter().chain(&self.supplement);
        files.flat_map(|file| NEEDED.iter().filter_map(|id| file.section(id.name()))).any(|it| it.is_compressed())
    }

    pub fn load(&self) -> (Dwarf, SplitUnits) {
        let mut dwarf = load(&self.main, |id| Some(id.name()));
        if let Some(supplement) = &self.supplement {
            dwarf.set_sup(load(supplement, |id| Some(id.name())));
        }
        (dwarf, self.split.load())
    }
}

/// A section has another name in a file of split units.
type Naming = fn(SectionId) -> Option<&'static str>;

pub fn load(elf: &Elf, naming: Naming) -> Dwarf {
    let Ok(dwarf) = Dwarf::load(|id| Ok::<_, Infallible>(load_section(elf, id, naming)));
    dwarf
}

/// It is empty if it is missing, damaged or not needed.
pub fn load_section(elf: &Elf, id: SectionId, naming: Naming) -> Bytes {
    let bytes = naming(id).filter(|_| NEEDED.contains(&id)).and_then(|name| elf.section(name)?.read());
    Bytes::new(bytes.unwrap_or_default().into(), LittleEndian)
}
