//! Lets the processes of one job share what they read from each object.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use super::table::Table;

/// Files that other processes see too. What cannot be written is only read again from its source.
pub trait SharedFiles: Send + Sync {
    fn read(&self, name: &str) -> Option<Vec<u8>>;

    /// Readers get all of the contents or none.
    fn write(&self, name: &str, contents: &[u8]);
}

/// The files for one version of an object.
pub(crate) struct SharedTables {
    files: Arc<dyn SharedFiles>,
    stem: String,
}

impl SharedTables {
    pub fn of(path: &Path, files: Arc<dyn SharedFiles>) -> Option<SharedTables> {
        let file = path.metadata().ok()?;
        let stem = format!("{}-{}-{}-{}-{}", file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        Some(SharedTables { files, stem })
    }

    fn name(&self, kind: &str) -> String {
        format!("{}.{kind}", self.stem)
    }

    pub fn load(&self, kind: &str) -> Option<Table> {
        Table::from_bytes(&self.files.read(&self.name(kind))?)
    }

    pub fn save(&self, kind: &str, table: &Table) {
        self.files.write(&self.name(kind), &table.to_bytes());
    }

    /// Says whether another process has asked this before.
    pub fn was_wanted(&self, kind: &str) -> bool {
        let name = self.name(&format!("{kind}-wanted"));
        let was_wanted = self.files.read(&name).is_some();
        if !was_wanted {
            self.files.write(&name, &[]);
        }
        was_wanted
    }
}
