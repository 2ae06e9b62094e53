//! Finds the units that `-gsplit-dwarf` left in `.dwo` files, or that `dwp` packed into one.

use std::path::{Path, PathBuf};

use addr2line::SplitDwarfLoad;
use gimli::{DwarfPackage, DwoId, LittleEndian, SectionId};

use super::dwarf::{Bytes, Dwarf, load, load_section};
use super::search::{as_path, directories_of};
use crate::elf::Elf;

pub struct SplitFiles {
    package: Option<Elf>,
    /// Those of the object and of its debug file.
    directories: Vec<PathBuf>,
}

pub struct SplitUnits {
    package: Option<DwarfPackage<Bytes>>,
    directories: Vec<PathBuf>,
}

impl SplitFiles {
    pub fn find(beside: [&Path; 2]) -> SplitFiles {
        let mut paths = beside.into_iter().flat_map(|path| [Some(path.to_owned()), path.canonicalize().ok()]).flatten();
        let package = paths.find_map(|mut path| {
            path.as_mut_os_string().push(".dwp");
            Elf::open(&path)
        });
        SplitFiles { package, directories: beside.into_iter().flat_map(directories_of).collect() }
    }

    pub fn load(&self) -> SplitUnits {
        let package = self.package.as_ref().and_then(|elf| {
            let section = |id| Ok::<_, gimli::Error>(load_section(elf, id, SectionId::dwo_name));
            DwarfPackage::load(section, Bytes::new([].into(), LittleEndian)).ok()
        });
        SplitUnits { package, directories: self.directories.clone() }
    }
}

impl SplitUnits {
    pub fn find(&self, wanted: &SplitDwarfLoad<Bytes>) -> Option<Dwarf> {
        let packed = self.package.as_ref().and_then(|package| package.find_cu(wanted.dwo_id, &wanted.parent).ok()?);
        packed.or_else(|| self.find_file(wanted))
    }

    /// Looks where the compiler wrote it, and then beside the object, in case they were moved together.
    fn find_file(&self, wanted: &SplitDwarfLoad<Bytes>) -> Option<Dwarf> {
        let name = as_path(wanted.path.as_ref()?);
        let written = as_path(wanted.comp_dir.as_deref().unwrap_or_default()).join(name);
        let names = [&written, name, Path::new(name.file_name()?)];
        let mut paths = names.iter().flat_map(|name| self.directories.iter().map(move |place| place.join(name)));
        paths.find_map(|path| {
            let mut dwarf = load(&Elf::open(&path)?, SectionId::dwo_name);
            dwarf.make_dwo(&wanted.parent);
            (id_of(&dwarf)? == wanted.dwo_id).then_some(dwarf)
        })
    }
}

fn id_of(dwarf: &Dwarf) -> Option<DwoId> {
    dwarf.unit(dwarf.units().next().ok()??).ok()?.dwo_id
}
