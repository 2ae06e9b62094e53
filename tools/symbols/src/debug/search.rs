//! Looks for separate debug files where gdb does, and refuses those that were made for another build.

use std::ffi::OsStr;
use std::os::unix::ffi::OsStrExt;
use std::path::{Path, PathBuf};

use gimli::Reader;

use crate::elf::{Elf, split_at_zero};

/// Under the root, or under any other directory above the object, which may be a sysroot.
const DEBUG_DIRECTORY: &str = "usr/lib/debug";
/// Where debuginfod's clients keep what they have fetched: a variable, and the path from its value.
const DEBUGINFOD_CACHES: [(&str, &str); 4] = [
    ("DEBUGINFOD_CACHE_PATH", ""),
    ("XDG_CACHE_HOME", "debuginfod_client"),
    ("HOME", ".cache/debuginfod_client"),
    ("HOME", ".debuginfod_client_cache"),
];

pub struct DebugFile {
    pub elf: Elf,
    pub path: PathBuf,
}

impl DebugFile {
    pub fn open(path: PathBuf) -> Option<DebugFile> {
        Some(DebugFile { elf: Elf::open(&path)?, path })
    }

    pub fn has_lines(&self) -> bool {
        has_lines(&self.elf)
    }
}

fn has_lines(elf: &Elf) -> bool {
    elf.section(".debug_line").is_some()
}

/// The file with what was stripped from the object: by build id, and then by `.gnu_debuglink`.
pub fn find_debug_file(object: &Elf, path: &Path) -> Option<DebugFile> {
    if has_lines(object) && object.has_all_symbols() {
        return None;
    }
    let directories = directories_of(path);
    let id = object.build_id();
    let link = object.section(".gnu_debuglink").and_then(|section| section.read()).unwrap_or_default();
    let (name, checksum) =
        split_at_zero(&link).and_then(|(name, rest)| Some((as_path(name), *rest.last_chunk()?))).unzip();
    let by_id = id.iter().flat_map(|id| paths_by_id(id, &directories));
    let by_name = name.into_iter().flat_map(|name| paths_by_name(name, &directories));
    // A link may have the object's own name, and so lead back to it.
    let adds_something = |file: &DebugFile| file.has_lines() || file.elf.has_all_symbols() && !object.has_all_symbols();
    let is_current = |file: &DebugFile| match (&id, file.elf.build_id()) {
        (Some(id), Some(found)) => *id == found,
        _ => checksum.is_some_and(|checksum| file.elf.checksum() == Some(u32::from_le_bytes(checksum))),
    };
    by_id.chain(by_name).filter_map(DebugFile::open).filter(adds_something).find(is_current)
}

/// The file to which dwz moved what several objects' debug information had in common.
pub fn find_supplement(debug: &DebugFile, object: &Path) -> Option<Elf> {
    let (name, id) = gnu_supplement_link(&debug.elf).or_else(|| standard_supplement_link(&debug.elf))?;
    let directories = [directories_of(&debug.path), directories_of(object)].concat();
    let beside = directories.iter().map(|directory| directory.join(&name));
    let roots = directories.iter().flat_map(|directory| directory.ancestors());
    let in_sysroot = roots.filter_map(|root| Some(root.join(name.strip_prefix("/").ok()?)));
    let is_current = |file: &Elf| {
        // A standard supplement has the same kind of link, with no name and its own id.
        [file.build_id(), standard_supplement_link(file).map(|(_, id)| id)].iter().flatten().any(|found| *found == id)
    };
    beside.chain(in_sysroot).chain(paths_by_id(&id, &directories)).filter_map(|path| Elf::open(&path)).find(is_current)
}

fn gnu_supplement_link(elf: &Elf) -> Option<(PathBuf, Vec<u8>)> {
    let link = elf.section(".gnu_debugaltlink")?.read()?;
    split_at_zero(&link).map(|(name, id)| (as_path(name).to_owned(), id.to_vec()))
}

fn standard_supplement_link(elf: &Elf) -> Option<(PathBuf, Vec<u8>)> {
    const VERSION_AND_FLAG: usize = 3;
    let link = elf.section(".debug_sup")?.read()?;
    let (name, rest) = split_at_zero(link.get(VERSION_AND_FLAG..)?)?;
    let mut rest = gimli::EndianSlice::new(rest, gimli::LittleEndian);
    let length = rest.read_uleb128().ok()?;
    Some((as_path(name).to_owned(), rest.get(..length as usize)?.to_vec()))
}

pub fn as_path(bytes: &[u8]) -> &Path {
    Path::new(OsStr::from_bytes(bytes))
}

/// The directory that a file is really in, and the one that it was named in if a link makes them differ.
pub fn directories_of(path: &Path) -> Vec<PathBuf> {
    let paths = [path.canonicalize(), std::path::absolute(path)].into_iter().flatten();
    let mut directories: Vec<_> = paths.filter_map(|path| Some(path.parent()?.to_owned())).collect();
    directories.dedup();
    directories
}

fn paths_by_id(id: &[u8], directories: &[PathBuf]) -> Vec<PathBuf> {
    let id: String = id.iter().map(|byte| format!("{byte:02x}")).collect();
    let Some((first, rest)) = id.split_at_checked(2) else { return Vec::new() };
    let roots = directories.iter().flat_map(|directory| directory.ancestors());
    let installed = roots.map(|root| root.join(format!("{DEBUG_DIRECTORY}/.build-id/{first}/{rest}.debug")));
    let fetched = DEBUGINFOD_CACHES.iter().filter_map(|(variable, cache)| {
        let base = std::env::var_os(variable).filter(|value| !value.is_empty())?;
        Some(Path::new(&base).join(cache).join(&id).join("debuginfo"))
    });
    installed.chain(fetched).collect()
}

fn paths_by_name(name: &Path, directories: &[PathBuf]) -> Vec<PathBuf> {
    let mut places = Vec::new();
    for directory in directories {
        let mirrored = |root: &Path| Some(root.join(DEBUG_DIRECTORY).join(directory.strip_prefix(root).ok()?));
        places.extend([directory.clone(), directory.join(".debug")]);
        places.extend(directory.ancestors().filter_map(mirrored));
    }
    places.iter().map(|place| place.join(name)).collect()
}
