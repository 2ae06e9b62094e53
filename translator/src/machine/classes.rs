//! The classes of operation, as a description names them.

use plait_frontend::ir::Class;

/// Every class with its name, in the order of their discriminants.
pub const CLASSES: [(Class, &str); 17] = [
    (Class::Alu, "alu"),
    (Class::Compare, "compare"),
    (Class::Shift, "shift"),
    (Class::BitCount, "bit-count"),
    (Class::Multiply, "multiply"),
    (Class::Divide, "divide"),
    (Class::Load, "load"),
    (Class::Store, "store"),
    (Class::Check, "check"),
    (Class::Branch, "branch"),
    (Class::VectorAlu, "vector-alu"),
    (Class::VectorMultiply, "vector-multiply"),
    (Class::FloatAdd, "float-add"),
    (Class::FloatMultiply, "float-multiply"),
    (Class::FloatDivide, "float-divide"),
    (Class::System, "system"),
    (Class::Combined, "combined"),
];

pub fn class_name(class: Class) -> &'static str {
    CLASSES[class as usize].1
}

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct ClassSet(u32);

impl ClassSet {
    pub fn contains(self, class: Class) -> bool {
        self.0 >> class as u32 & 1 == 1
    }

    pub fn with(self, class: Class) -> ClassSet {
        ClassSet(self.0 | 1 << class as u32)
    }

    pub fn union(self, other: ClassSet) -> ClassSet {
        ClassSet(self.0 | other.0)
    }

    pub fn iter(self) -> impl Iterator<Item = Class> {
        CLASSES.into_iter().map(|(class, _)| class).filter(move |&class| self.contains(class))
    }
}
