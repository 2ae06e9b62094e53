use super::{Lifted, Lifter, NOT_LIFTED};

impl Lifter<'_> {
    pub(super) fn x87(&mut self) -> Lifted {
        NOT_LIFTED
    }
}
