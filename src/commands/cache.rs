//! `plait cache`: shows or empties the cache of translations on disk.

use std::ffi::OsString;
use std::path::{Path, PathBuf};

use clap::Args;
use plait_runtime::disk_cache::{CachedObject, Contents, DiskCache};
use plait_runtime::linux::Launch;
use plait_symbols::printable;
use plait_tool::command_line::{GuestOptions, STDOUT, print};
use plait_translator::parse_size;

use super::Failure;

const CAP_VARIABLE: &str = "PLAIT_CACHE_SIZE";
const NO_DIRECTORY: &str = "none of PLAIT_CACHE_DIR, XDG_CACHE_HOME and HOME names a directory";

/// Shows the translations that are kept on disk
#[derive(Args)]
#[command(after_help = "Example:\n  plait cache --clear")]
pub struct Cache {
    /// Removes them all
    #[arg(long)]
    clear: bool,
    #[command(flatten)]
    options: CacheOptions,
}

#[derive(Args)]
#[command(next_help_heading = "Cache on disk")]
pub struct CacheOptions {
    /// Where translations are kept [default: $PLAIT_CACHE_DIR, else plait in $XDG_CACHE_HOME or ~/.cache]
    #[arg(long = DiskCache::DIRECTORY_OPTION, value_name = "DIR")]
    directory: Option<PathBuf>,
    /// The most to keep there, such as 200M; the least recently used go first [default: $PLAIT_CACHE_SIZE, else 1G]
    #[arg(long = DiskCache::CAP_OPTION, value_name = "SIZE", value_parser = parse_cap)]
    cap: Option<u64>,
}

fn parse_cap(text: &str) -> Result<u64, String> {
    parse_size(text).ok_or_else(|| "expected a size, such as 200M".into())
}

impl CacheOptions {
    /// The one that a guest and its children are to use.
    pub fn for_guest(&self, guest: &GuestOptions, launch: &mut Launch) -> Result<Option<DiskCache>, Failure> {
        if !guest.allows_disk_cache() {
            return Ok(None);
        }
        let cache = self.resolve()?;
        if cache.is_none() {
            // The guest may give its children another environment.
            launch.relaunch.push(format!("--{}", DiskCache::NONE_OPTION).into());
        }
        Ok(cache)
    }

    /// What names the same directory again, if one was named.
    pub fn to_args(&self) -> Vec<OsString> {
        let option = OsString::from(format!("--{}", DiskCache::DIRECTORY_OPTION));
        self.directory.iter().flat_map(|directory| [option.clone(), directory.into()]).collect()
    }

    /// None if nothing says where it is.
    fn resolve(&self) -> Result<Option<DiskCache>, Failure> {
        let cap = match (self.cap, std::env::var_os(CAP_VARIABLE).filter(|text| !text.is_empty())) {
            (None, Some(text)) => parse_cap(&text.to_string_lossy())
                .map_err(|error| Failure::own(format!("{CAP_VARIABLE} is {text:?}: {error}")))?,
            (cap, _) => cap.unwrap_or(DiskCache::DEFAULT_CAP),
        };
        let directory = self.directory.clone().or_else(DiskCache::usual_directory);
        Ok(directory.and_then(|directory| DiskCache::new(&directory, cap).ok()))
    }
}

impl Cache {
    pub fn execute(self) -> Result<i32, Failure> {
        let Some(cache) = self.options.resolve()? else {
            print(STDOUT, &format!("No cache is used: {NO_DIRECTORY}.\n"));
            return Ok(0);
        };
        let directory = shown(cache.directory());
        let text = if self.clear {
            let removed = cache.clear().map_err(|error| Failure::own(format!("cannot clear {directory}: {error}")))?;
            format!("Removed {} from {directory}\n", total(&removed))
        } else {
            match cache.contents() {
                Ok(contents) => {
                    format!("{directory}: {}, of at most {}\n{}", total(&contents), size(cache.cap()), table(&contents))
                }
                Err(reason) => format!("{directory} is not used: {reason}.\n"),
            }
        };
        print(STDOUT, &text);
        Ok(0)
    }
}

fn shown(path: &Path) -> String {
    printable(&path.to_string_lossy())
}

fn total(Contents { objects, .. }: &Contents) -> String {
    let plural = if objects.len() == 1 { "" } else { "s" };
    format!("{} object{plural} in {}", objects.len(), size(objects.iter().map(|object| object.bytes).sum()))
}

fn table(Contents { objects, .. }: &Contents) -> String {
    let row = |size: &str, used: &str, object: &str| format!("{size:>10}  {used:>12}  {object}\n");
    let heading = if objects.is_empty() { String::new() } else { row("SIZE", "LAST USED", "OBJECT") };
    objects.iter().fold(heading, |table, object| table + &row(&size(object.bytes), &age(object), &description(object)))
}

fn description(object: &CachedObject) -> String {
    match (&object.refusal, &object.path) {
        (Some((file, reason)), _) => format!("{} is not used: {reason}", shown(file)),
        (None, Some(path)) => shown(path),
        (None, None) => "(unknown)".into(),
    }
}

fn size(bytes: u64) -> String {
    let units = [(1u64 << 30, "GiB"), (1 << 20, "MiB"), (1 << 10, "KiB")];
    let unit = units.into_iter().find(|&(unit, _)| bytes >= unit);
    unit.map_or(format!("{bytes} bytes"), |(unit, name)| format!("{:.1} {name}", bytes as f64 / unit as f64))
}

fn age(object: &CachedObject) -> String {
    let seconds = object.last_used.elapsed().unwrap_or_default().as_secs();
    let unit = [(86400, "d"), (3600, "h"), (60, "min")].into_iter().find(|&(unit, _)| seconds >= unit);
    let (unit, name) = unit.unwrap_or((1, "s"));
    format!("{} {name} ago", seconds / unit)
}
