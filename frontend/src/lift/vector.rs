use super::{Lifted, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    pub(super) fn vector(&mut self) -> Lifted {
        NOT_LIFTED
    }
}
