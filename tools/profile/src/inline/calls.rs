//! The call graph, with an edge for each inlining, and each real call made by the innermost function at its site.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use super::{Frames, Place, spans};
use crate::schema::{Call, CallSite, Cost, Profile};

/// By caller, callee and place.
#[derive(Default)]
struct Calls<'a>(BTreeMap<(usize, usize, Option<Place<'a>>), Call>);

impl<'a> Calls<'a> {
    fn add(&mut self, caller: usize, callee: usize, place: Option<Place<'a>>, site: CallSite) {
        let call = self.0.entry((caller, callee, place)).or_insert_with(|| {
            let (file, line) = place.map(|(file, line)| (file.into(), line)).unzip();
            Call { caller, callee, file, line, ..Call::default() }
        });
        call.calls = call.calls.saturating_add(site.calls);
        call.instructions = call.instructions.saturating_add(site.instructions);
        call.sites.push(site);
    }
}

/// The calls, and the inclusive count of each function.
///
/// `counted_twice` has, for each frame, what ran in it while a caller was already in a frame of its function.
pub(super) fn expand(profile: &Profile, frames: &Frames, counted_twice: &[u64]) -> (Vec<Call>, Vec<u64>) {
    let mut costs = vec![Cost::default(); frames.all.len()];
    for (real, span) in spans(profile) {
        costs[frames.of_span(real, span)] += &span.cost();
    }
    let mut calls = Calls::default();
    for call in &profile.calls {
        for site in &call.sites {
            let frame = frames.at(call.caller, site.address);
            costs[frame] += &Cost { events: site.events.clone(), ..Cost::of_instructions(site.instructions) };
            let is_recursive = frames.is_within(frame, call.callee);
            let site = if is_recursive { CallSite { instructions: 0, events: None, ..*site } } else { site.clone() };
            calls.add(frames[frame].function, call.callee, call.file.as_deref().zip(call.line), site);
        }
    }
    frames.accumulate(&mut costs);

    // Without the events of real calls, those of an inlined function would only seem to be inclusive.
    let has_events = profile.calls.iter().flat_map(|call| &call.sites).any(|site| site.events.is_some());
    let mut inclusive = vec![0u64; frames.functions.len()];
    for (index, (cost, address)) in costs.into_iter().zip(first_addresses(profile, frames)).enumerate() {
        let frame = &frames[index];
        let cost = match frame.parent {
            None => Cost::of_instructions(profile.functions[index].inclusive),
            Some(_) if frames.is_nested(index) => Cost::default(),
            Some(_) => cost,
        };
        let instructions = cost.instructions.saturating_sub(counted_twice[index]);
        inclusive[frame.function] = inclusive[frame.function].saturating_add(instructions);
        if let Some(parent) = frame.parent {
            let site = CallSite { address, calls: 0, instructions, events: cost.events.filter(|_| has_events) };
            calls.add(frames[parent].function, frame.function, frame.place, site);
        }
    }

    let without_sites = profile.calls.iter().filter(|call| call.sites.is_empty()).cloned();
    let mut calls: Vec<Call> = calls.0.into_values().chain(without_sites).collect();
    calls.sort_by_key(|call| Reverse(call.instructions));
    (calls, inclusive)
}

/// Of the code in each frame, which stands for the site of the call that was not made.
fn first_addresses(profile: &Profile, frames: &Frames) -> impl Iterator<Item = u64> {
    let mut addresses = vec![None; frames.all.len()];
    for (real, span) in spans(profile) {
        for frame in frames.chain(frames.of_span(real, span)) {
            addresses[frame].get_or_insert(span.address);
        }
    }
    addresses.into_iter().map(Option::unwrap_or_default)
}
