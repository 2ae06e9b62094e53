//! Breakpoints are made by translating code again, so the guest's bytes never change.

use std::collections::BTreeSet;
use std::sync::Mutex;

use plait_runtime::engine::{Engine, Monitor};
use plait_runtime::linux::lock;

#[derive(Default)]
pub struct Breakpoints(Mutex<BTreeSet<u64>>);

impl Breakpoints {
    pub fn contains(&self, address: u64) -> bool {
        lock(&self.0).contains(&address)
    }

    pub fn set(&self, address: u64, is_wanted: bool, engine: &Engine) {
        let mut space = engine.address_space();
        _ = if is_wanted { lock(&self.0).insert(address) } else { lock(&self.0).remove(&address) };
        space.changed(address..address.saturating_add(1));
    }

    pub fn clear(&self, engine: &Engine) {
        let all = lock(&self.0).clone();
        all.into_iter().for_each(|address| self.set(address, false, engine));
    }
}

impl Monitor for Breakpoints {
    fn stops_before(&self, address: u64, _: &[u8]) -> bool {
        self.contains(address)
    }
}
