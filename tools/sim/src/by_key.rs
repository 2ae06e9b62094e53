//! Stores a table of settings as `--set` would take them, so that they are checked in the same way.

use std::collections::BTreeMap;

use plait_translator::machine::{BadSetting, CoreSizes, MemorySystem, Parts, Setting};
use serde::de::Error;
use serde::{Deserialize, Deserializer, Serializer};

pub trait Table: Sized {
    fn list(&self) -> Vec<Setting>;
    fn read(values: &BTreeMap<String, String>) -> Result<Self, BadSetting>;
}

impl Table for Parts {
    fn list(&self) -> Vec<Setting> {
        self.settings()
    }

    fn read(values: &BTreeMap<String, String>) -> Result<Parts, BadSetting> {
        let mut parts = Parts::default();
        values.iter().try_for_each(|(key, value)| parts.set(key, value))?;
        parts.check().map(|()| parts)
    }
}

impl Table for CoreSizes {
    fn list(&self) -> Vec<Setting> {
        self.settings()
    }

    fn read(values: &BTreeMap<String, String>) -> Result<CoreSizes, BadSetting> {
        let mut sizes = CoreSizes::default();
        values.iter().try_for_each(|(key, value)| sizes.set(key, value)).map(|()| sizes)
    }
}

impl Table for MemorySystem {
    fn list(&self) -> Vec<Setting> {
        self.settings()
    }

    fn read(values: &BTreeMap<String, String>) -> Result<MemorySystem, BadSetting> {
        let mut system = MemorySystem::default();
        values.iter().try_for_each(|(key, value)| system.set(key, value)).map(|()| system)
    }
}

pub fn serialize<S: Serializer>(table: &impl Table, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(table.list().into_iter().map(|setting| (setting.key, setting.value)))
}

pub fn deserialize<'a, T: Table, D: Deserializer<'a>>(input: D) -> Result<T, D::Error> {
    T::read(&BTreeMap::deserialize(input)?).map_err(D::Error::custom)
}
