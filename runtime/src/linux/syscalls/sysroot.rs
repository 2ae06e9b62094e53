//! Finds a file in the sysroot.

use std::fs;
use std::path::{Component, Path, PathBuf};

use crate::linux::{Errno, MAX_LINKS};

/// Where the sysroot has the absolute `path`, with its symbolic links kept inside the sysroot. A directory that the
/// host also has stays the host's, so that an empty `/proc` or `/tmp` in the sysroot hides nothing. Only a file that is
/// missing is left to the host: any other failure is an error.
pub fn find_in_sysroot(root: &Path, path: &Path, follow_last_link: bool) -> Result<Option<PathBuf>, Errno> {
    if !path.is_absolute() {
        return Ok(None);
    }
    let wants_directory = path.as_os_str().as_encoded_bytes().ends_with(b"/");
    match resolve(root, path, follow_last_link || wants_directory) {
        Ok(found) if found.is_dir() && !found.is_symlink() && path.is_dir() => Ok(None),
        Ok(found) => Ok(Some(if wants_directory { found.join("") } else { found })),
        Err(Errno(libc::ENOENT | libc::ENOTDIR)) => Ok(None),
        Err(error) => Err(error),
    }
}

fn resolve(root: &Path, path: &Path, follow_last_link: bool) -> Result<PathBuf, Errno> {
    let mut found = root.to_owned();
    let mut rest = path.to_owned();
    let mut links = 0;
    loop {
        let mut components = rest.components();
        let Some(component) = components.next() else { return Ok(found) };
        let mut after = components.as_path().to_owned();
        match component {
            Component::RootDir => found = root.to_owned(),
            Component::ParentDir if found != root => _ = found.pop(),
            Component::Normal(name) => {
                found.push(name);
                let is_followed = follow_last_link || components.next().is_some();
                if fs::symlink_metadata(&found)?.is_symlink() && is_followed {
                    links += 1;
                    if links > MAX_LINKS {
                        return Err(Errno(libc::ELOOP));
                    }
                    after = fs::read_link(&found)?.join(after);
                    found.pop();
                }
            }
            _ => {}
        }
        rest = after;
    }
}
