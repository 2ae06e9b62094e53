use super::{Lifted, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    pub(super) fn arithmetic(&mut self) -> Lifted {
        NOT_LIFTED
    }
}
