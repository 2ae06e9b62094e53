//! The heads of strands that wait to be woken, shared out among the clusters.

#[derive(Clone, Copy, Default)]
pub struct Entry {
    pub cluster: u8,
    index: usize,
}

pub struct Scheduler {
    /// For each cluster, when each of its entries is free.
    free_at: Vec<Vec<u64>>,
}

impl Scheduler {
    pub fn new(entries: u32, clusters: usize) -> Scheduler {
        let share = |cluster| (cluster..entries as usize).step_by(clusters).map(|_| 0).collect();
        Scheduler { free_at: (0..clusters).map(share).collect() }
    }

    /// The first cycle from `earliest` in which an entry is free.
    pub fn first_free(&self, earliest: u64) -> u64 {
        self.free_at.iter().flatten().min().map_or(earliest, |&free| free.max(earliest))
    }

    /// An entry that is free at `cycle`: on the `producer`'s cluster if it can be, or else on the emptiest.
    pub fn choose(&self, cycle: u64, producer: Option<u8>) -> Entry {
        let free_on = |cluster: u8| {
            let index = self.free_at.get(usize::from(cluster))?.iter().position(|&free| free <= cycle)?;
            Some(Entry { cluster, index })
        };
        let room = |&cluster: &u8| self.free_at[usize::from(cluster)].iter().filter(|&&free| free <= cycle).count();
        let emptiest = || free_on((0..self.free_at.len() as u8).max_by_key(room)?);
        producer.and_then(free_on).or_else(emptiest).expect("the cycle is no earlier than the first with a free entry")
    }

    /// Keeps an entry until `issue`. Another may enter it in that cycle.
    pub fn occupy(&mut self, entry: Entry, issue: u64) {
        self.free_at[usize::from(entry.cluster)][entry.index] = issue;
    }
}
