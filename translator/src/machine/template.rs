//! Bundle templates: which kinds of operation may share a bundle, in what order, and where a group may end.

use std::fmt;

use super::{ClassSet, Unit};

/// A bundle's shape, written like `MI;I`. Any template may also end in a stop.
#[derive(Clone, Debug, PartialEq)]
pub struct Template {
    pub slots: Vec<Slot>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Slot {
    pub letter: char,
    /// The units that it feeds, as a mask over the machine's.
    pub units: u32,
    /// What those units serve.
    pub classes: ClassSet,
    /// Whether a group always ends after it. Never set on the last slot, where a stop is optional.
    pub stop: bool,
}

impl Template {
    pub(super) fn parse(text: &str, units: &[Unit]) -> Result<Template, String> {
        let mut slots: Vec<Slot> = Vec::new();
        for letter in text.chars() {
            if letter == ';' {
                match slots.last_mut() {
                    Some(slot) if !slot.stop => slot.stop = true,
                    _ => return Err(format!("template {text:?} has a stop that follows no slot")),
                }
                continue;
            }
            let mut slot = Slot { letter, units: 0, classes: ClassSet::default(), stop: false };
            for (index, unit) in units.iter().enumerate().filter(|(_, unit)| unit.slot == Some(letter)) {
                slot.units |= 1 << index;
                slot.classes = slot.classes.union(unit.classes);
            }
            if slot.units == 0 {
                return Err(format!("template {text:?} has a slot {letter:?}, which feeds no unit"));
            }
            slots.push(slot);
        }
        match slots.last() {
            None => Err("a template needs at least one slot".into()),
            Some(last) if last.stop => Err(format!("template {text:?} need not end in a stop: any template may")),
            Some(_) => Ok(Template { slots }),
        }
    }

    /// Its directive in bundle text, without the dot: `mii`.
    pub fn letters(&self) -> String {
        self.slots.iter().map(|slot| slot.letter.to_ascii_lowercase()).collect()
    }
}

impl fmt::Display for Template {
    fn fmt(&self, out: &mut fmt::Formatter) -> fmt::Result {
        for slot in &self.slots {
            write!(out, "{}{}", slot.letter, if slot.stop { ";" } else { "" })?;
        }
        Ok(())
    }
}
