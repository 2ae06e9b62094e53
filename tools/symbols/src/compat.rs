//! Released names that have since been replaced. Nothing in plait uses them.

use crate::{CodeLocation, Symbols};

#[deprecated = "renamed `CodeLocation`"]
pub type Place = CodeLocation;

impl Symbols {
    #[deprecated = "renamed `locate`"]
    pub fn place(&mut self, address: u64) -> CodeLocation {
        self.locate(address)
    }
}
