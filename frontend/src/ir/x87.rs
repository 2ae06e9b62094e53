//! The table of x87 operations.

use super::Properties;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
pub enum X87Op {}

impl X87Op {
    pub const ALL: &[X87Op] = &[];

    pub fn properties(self) -> Properties {
        match self {}
    }
}
