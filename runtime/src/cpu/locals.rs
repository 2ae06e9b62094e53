//! Storage for one guest thread, with a slot for each type.
//!
//! `thread_local!` will not do for that: a `vfork` child has its parent's.

use std::any::Any;

#[derive(Default)]
pub struct Locals(Vec<Box<dyn Any + Send>>);

impl Locals {
    pub fn get<T: Any>(&self) -> Option<&T> {
        self.0.iter().find_map(|value| value.downcast_ref())
    }

    pub fn get_mut<T: Any>(&mut self) -> Option<&mut T> {
        self.0.iter_mut().find_map(|value| value.downcast_mut())
    }

    /// Replaces any value of the same type.
    pub fn insert<T: Any + Send>(&mut self, value: Box<T>) {
        self.remove::<T>();
        self.0.push(value);
    }

    pub fn remove<T: Any>(&mut self) -> Option<Box<T>> {
        let index = self.0.iter().position(|value| value.is::<T>())?;
        self.0.swap_remove(index).downcast().ok()
    }
}
