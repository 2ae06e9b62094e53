use super::{Lifted, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    pub(super) fn control(&mut self) -> Lifted {
        NOT_LIFTED
    }
}
