use super::{Lifted, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    pub(super) fn system(&mut self) -> Lifted {
        NOT_LIFTED
    }
}
