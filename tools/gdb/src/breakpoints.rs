//! Breakpoints are made by translating code again, so the guest's bytes never change.

use std::collections::BTreeSet;
use std::sync::Mutex;

use plait_runtime::dispatcher::Dispatcher;
use plait_runtime::linux::lock;

#[derive(Default)]
pub struct Breakpoints(Mutex<BTreeSet<u64>>);

impl Breakpoints {
    pub fn contains(&self, address: u64) -> bool {
        lock(&self.0).contains(&address)
    }

    pub fn set(&self, address: u64, is_wanted: bool, dispatcher: &Dispatcher) {
        let mut space = dispatcher.address_space();
        if is_wanted {
            lock(&self.0).insert(address);
        } else {
            lock(&self.0).remove(&address);
        }
        space.changed(address..address.saturating_add(1));
    }

    pub fn clear(&self, dispatcher: &Dispatcher) {
        let all = lock(&self.0).clone();
        for address in all {
            self.set(address, false, dispatcher);
        }
    }
}
