//! Lets the processes of one job share what they read from each object.

use std::os::unix::fs::MetadataExt;
use std::path::Path;
use std::sync::Arc;

use crate::functions::Table;

/// Files that other processes see too. What cannot be written is only read again from its source.
pub trait SharedFiles: Send + Sync {
    fn read(&self, name: &str) -> Option<Vec<u8>>;

    /// Readers get all of the contents or none.
    fn write(&self, name: &str, contents: &[u8]);
}

/// The file for the functions of one version of an object.
pub(crate) struct SharedTable {
    files: Arc<dyn SharedFiles>,
    name: String,
}

impl SharedTable {
    pub fn of(path: &Path, files: Arc<dyn SharedFiles>) -> Option<SharedTable> {
        let file = path.metadata().ok()?;
        let version = format!("{}-{}-{}-{}-{}", file.dev(), file.ino(), file.len(), file.ctime(), file.ctime_nsec());
        Some(SharedTable { files, name: version + ".functions" })
    }

    pub fn load(&self) -> Option<Table> {
        Table::from_bytes(&self.files.read(&self.name)?)
    }

    pub fn save(&self, table: &Table) {
        self.files.write(&self.name, &table.to_bytes());
    }
}
