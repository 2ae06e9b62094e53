//! Released names that have since been replaced. Nothing in plait uses them.
#![allow(deprecated)]

use std::sync::Arc;

use plait_runtime::linux::{Observer, Tools};

impl Observer for crate::Session {
    fn tools(&self) -> Tools {
        Tools::driven_by(Arc::new(self.clone()))
    }
}

impl crate::CoreKind {
    #[deprecated = "use `CoreKind::ALL`, which has the newer cores too"]
    pub fn all() -> [crate::CoreKind; 6] {
        std::array::from_fn(|index| crate::CoreKind::ALL[index])
    }
}
