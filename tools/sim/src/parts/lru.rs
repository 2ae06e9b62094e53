//! A set-associative table that evicts its least recently used entry: the shape of a cache, a TLB and a BTB.

const EMPTY: u64 = u64::MAX;

pub struct Lru<Value> {
    ways: usize,
    sets: u64,
    /// Each set in turn, most recently used first.
    entries: Vec<(u64, Value)>,
}

impl<Value: Copy + Default> Lru<Value> {
    /// With no entries, it holds nothing. Those that do not fill a set are left out.
    pub fn new(entries: u32, ways: u32) -> Lru<Value> {
        let ways = ways.min(entries) as usize;
        let sets = (entries as usize).checked_div(ways).unwrap_or(1);
        Lru { ways, sets: sets as u64, entries: vec![(EMPTY, Value::default()); sets * ways] }
    }

    pub fn fully_associative(entries: u32) -> Lru<Value> {
        Lru::new(entries, entries)
    }

    #[inline]
    fn set(&mut self, key: u64) -> &mut [(u64, Value)] {
        let set = if self.sets.is_power_of_two() { key & (self.sets - 1) } else { key % self.sets };
        &mut self.entries[set as usize * self.ways..][..self.ways]
    }

    /// Counts as a use.
    #[inline]
    pub fn get(&mut self, key: u64) -> Option<&mut Value> {
        let set = self.set(key);
        let way = set.iter().position(|entry| entry.0 == key)?;
        match way {
            0 => {}
            1 => set.swap(0, 1),
            _ => {
                let entry = set[way];
                set.copy_within(..way, 1);
                set[0] = entry;
            }
        }
        Some(&mut set[0].1)
    }

    /// The key must not be there already. Gives the one that it evicts.
    pub fn insert(&mut self, key: u64, value: Value) -> Option<u64> {
        let set = self.set(key);
        let last = set.len().checked_sub(1)?;
        let evicted = set[last].0;
        set.copy_within(..last, 1);
        set[0] = (key, value);
        (evicted != EMPTY).then_some(evicted)
    }

    pub fn remove(&mut self, key: u64) {
        let set = self.set(key);
        if let Some(way) = set.iter().position(|entry| entry.0 == key) {
            set[way].0 = EMPTY;
            set[way..].rotate_left(1);
        }
    }

    pub fn clear(&mut self) {
        self.entries.fill((EMPTY, Value::default()));
    }
}
