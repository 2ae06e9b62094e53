use super::{Lifted, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    pub(super) fn strings(&mut self) -> Lifted {
        NOT_LIFTED
    }
}
