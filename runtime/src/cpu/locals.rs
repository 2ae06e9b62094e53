//! Storage for one guest thread, with a slot for each type.
//!
//! `thread_local!` will not do for that: a `vfork` child has its parent's.

use std::any::Any;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;

#[derive(Default)]
pub struct Locals {
    values: Vec<Box<dyn Any + Send>>,
    scope: AtomicU64,
}

impl Locals {
    /// With [`Needs::SCOPES`](crate::dispatcher::Needs::SCOPES): the scope that is open after the records so far, or 0.
    /// Translated code starts from this each time that it is entered, so a tool can correct it.
    pub fn set_scope(&self, scope: u64) {
        self.scope.store(scope, Relaxed);
    }

    pub(crate) fn scope(&self) -> u64 {
        self.scope.load(Relaxed)
    }

    pub fn get<T: Any>(&self) -> Option<&T> {
        self.values.iter().find_map(|value| value.downcast_ref())
    }

    pub fn get_mut<T: Any>(&mut self) -> Option<&mut T> {
        self.values.iter_mut().find_map(|value| value.downcast_mut())
    }

    /// Replaces any value of the same type.
    pub fn insert<T: Any + Send>(&mut self, value: Box<T>) {
        self.remove::<T>();
        self.values.push(value);
    }

    pub fn remove<T: Any>(&mut self) -> Option<Box<T>> {
        let index = self.values.iter().position(|value| value.is::<T>())?;
        self.values.swap_remove(index).downcast().ok()
    }
}
