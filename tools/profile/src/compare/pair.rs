//! Finds which profiles are to be compared with which.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use super::Change;
use crate::render::file_name;
use crate::schema::Profile;

/// How many hexadecimal digits Cargo puts after the name of a test or benchmark.
const HASH_DIGITS: usize = 16;

/// The old and new profiles of one thing. Several on a side are summed, and from directories a side may have none.
#[derive(Debug, Default)]
pub struct Pair {
    /// Absent unless they come from directories.
    pub(super) name: Option<String>,
    pub(super) old: Vec<Profile>,
    pub(super) new: Vec<Profile>,
}

/// A profile in a directory.
struct Entry {
    file: String,
    is_old: bool,
    profile: Profile,
}

impl Pair {
    pub fn of(old: Profile, new: Profile) -> Pair {
        Pair { name: None, old: vec![old], new: vec![new] }
    }

    /// Reads two files, or the [`Pair::files`] of two directories.
    pub fn read(old: &Path, new: &Path) -> Result<Vec<Pair>, String> {
        match (old.is_dir(), new.is_dir()) {
            (false, false) => Ok(vec![Pair::of(Profile::read(old)?, Profile::read(new)?)]),
            (true, true) => Ok(pair_up(entries(old, true)?.into_iter().chain(entries(new, false)?).collect())),
            (true, false) => Err(format!("{old:?} is a directory, and {new:?} is not")),
            (false, true) => Err(format!("{new:?} is a directory, and {old:?} is not")),
        }
    }

    /// The profiles that `path` stands for: itself, or the `*.json` in it.
    pub fn files(path: &Path) -> Result<Vec<PathBuf>, String> {
        if !path.is_dir() {
            return Ok(vec![path.to_owned()]);
        }
        let listed = fs::read_dir(path).and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect());
        let mut files: Vec<PathBuf> = listed.map_err(|error| format!("cannot read {path:?}: {error}"))?;
        files.retain(|file| file.extension().is_some_and(|extension| extension.eq_ignore_ascii_case("json")));
        files.sort();
        match files.iter().find(|file| !file.is_file()) {
            Some(file) => Err(format!("{file:?} is not a regular file")),
            None if files.is_empty() => Err(format!("{path:?} has no profiles named *.json")),
            None => Ok(files),
        }
    }

    pub(super) fn profiles(&self) -> impl Iterator<Item = &Profile> {
        self.old.iter().chain(&self.new)
    }

    /// Sums a count over each side.
    pub(super) fn change(&self, count: impl Fn(&Profile) -> u64) -> Change {
        let sum = |side: &[Profile]| side.iter().map(&count).fold(0, u64::saturating_add);
        Change { old: sum(&self.old), new: sum(&self.new) }
    }

    fn named(name: String, entries: Vec<Entry>) -> Pair {
        let mut pair = Pair { name: Some(name), ..Pair::default() };
        for Entry { is_old, profile, .. } in entries {
            if is_old { pair.old.push(profile) } else { pair.new.push(profile) }
        }
        pair
    }
}

fn entries(directory: &Path, is_old: bool) -> Result<Vec<Entry>, String> {
    let entry = |path: PathBuf| {
        // A directory may hold hundreds, so the bulky parts that are not compared go at once.
        let mut profile = Profile::read(&path)?;
        (profile.lines, profile.calls, profile.stacks, profile.regions) = Default::default();
        profile.functions.iter_mut().for_each(|function| function.code = Vec::new());
        Ok(Entry { file: path.file_name().unwrap_or_default().to_string_lossy().into_owned(), is_old, profile })
    };
    Pair::files(directory)?.into_iter().map(entry).collect()
}

/// By file name; the rest by what stays of it from run to run; and where that is not enough, by the command too.
fn pair_up(entries: Vec<Entry>) -> Vec<Pair> {
    let count_old = |entries: &[Entry]| entries.iter().filter(|entry| entry.is_old).count();
    let is_settled = |entries: &[Entry]| entries.len() == 2 && count_old(entries) == 1;
    let (mut pairs, mut rest) = (Vec::new(), Vec::new());
    for (file, entries) in group(entries, |entry| entry.file.clone()) {
        if is_settled(&entries) { pairs.push(Pair::named(file, entries)) } else { rest.extend(entries) }
    }
    for (name, entries) in group(rest, |entry| lasting_name(&entry.file)) {
        if entries.len() == 1 || is_settled(&entries) {
            pairs.push(Pair::named(name, entries));
        } else {
            let by_command = group(entries, |entry| lasting_command(&entry.profile.setting.command)).into_iter();
            pairs.extend(by_command.map(|(words, same)| Pair::named(format!("{name} ({})", words.join(" ")), same)));
        }
    }
    pairs.sort_by(|one, other| one.name.cmp(&other.name));
    pairs
}

fn group<Key: Ord>(entries: Vec<Entry>, key: impl Fn(&Entry) -> Key) -> BTreeMap<Key, Vec<Entry>> {
    let mut groups: BTreeMap<Key, Vec<Entry>> = BTreeMap::new();
    for entry in entries {
        groups.entry(key(&entry)).or_default().push(entry);
    }
    groups
}

/// Without process ids and Cargo's hashes.
fn lasting_name(file: &str) -> String {
    let parts = file.split('.').filter(|part| !part.bytes().all(|byte| byte.is_ascii_digit()));
    parts.map(without_hash).collect::<Vec<_>>().join(".")
}

fn lasting_command(command: &[String]) -> Vec<String> {
    let program = command.first().map(|program| without_hash(file_name(program)).to_owned());
    program.into_iter().chain(command.iter().skip(1).cloned()).collect()
}

pub(super) fn without_hash(name: &str) -> &str {
    let is_hash = |hash: &str| hash.len() == HASH_DIGITS && hash.bytes().all(|byte| byte.is_ascii_hexdigit());
    name.rsplit_once('-').filter(|(_, hash)| is_hash(hash)).map_or(name, |(name, _)| name)
}
