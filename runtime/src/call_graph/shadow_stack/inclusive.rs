//! Charges calls with the events that were simulated under them.

use rustc_hash::FxHashMap;

use crate::call_graph::Edge;
use crate::call_graph::links::Links;
use crate::call_graph::simulation::{AllOutcomes, add_up};

#[derive(Default)]
pub struct InclusiveEvents {
    /// All that the thread has counted.
    pub running: AllOutcomes,
    /// The same, as each frame began.
    entered: Vec<AllOutcomes>,
    by_link: FxHashMap<u32, AllOutcomes>,
}

impl InclusiveEvents {
    pub fn begin(&mut self) {
        self.entered.push(self.running);
    }

    pub fn end(&mut self, charged_link: Option<u32>) {
        let Some((entered, link)) = self.entered.pop().zip(charged_link) else { return };
        let totals = self.by_link.entry(link).or_default().as_flattened_mut();
        for ((total, now), then) in totals.iter_mut().zip(self.running.as_flattened()).zip(entered.as_flattened()) {
            *total += now - then;
        }
    }

    pub fn move_into(&mut self, edges: &mut FxHashMap<Edge, AllOutcomes>, links: &Links) {
        for (link, events) in self.by_link.drain() {
            if let Some(edge) = links.all[link as usize].edge() {
                add_up(edges.entry(edge).or_default().as_flattened_mut(), events.as_flattened());
            }
        }
    }
}
