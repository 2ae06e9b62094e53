//! Joins images to the cache, and parts them again.
//!
//! Code in the cache links to an image's entries as to any other. An image's own jumps are not known here, so a cold block
//! of its that has become hot gets a jump at its entry, and is from then on one more link to that address.

use std::ops::Range;
use std::sync::atomic::Ordering;

use super::memory::AttachedImage;
use super::{CodeCache, GENERATIONS, NO_FIXUP};
use crate::host::x86_64::assembler::NEIGHBOURHOOD;
use crate::host::x86_64::encodings::INT3;
use crate::host::x86_64::image::{CachedEntry, Image, ObjectLayout};
use crate::host::x86_64::low_memory::{LowTables, USUAL_ADDRESS};
use crate::tier::Tier;

/// A little less than a 32-bit displacement covers.
const REACH: u64 = 0x7f00_0000;

fn are_near(one: &Range<u64>, other: &Range<u64>) -> bool {
    one.end.max(other.end) - one.start.min(other.start) < REACH
}

impl CodeCache {
    /// Whether the object's code can be recorded, and its image used.
    pub fn can_cache(&self, object: &ObjectLayout) -> bool {
        self.routines.indirect_targets == USUAL_ADDRESS + LowTables::FIRST
            && self.memory.own.is_writable_in_place()
            && self.address() > 2 * NEIGHBOURHOOD
            && (object.is_low() || are_near(&self.memory.own.range(), &object.span))
    }

    /// The values that code in the cache might take for addresses, and find by their distance.
    pub fn neighbourhood(&self) -> Range<u64> {
        self.address().saturating_sub(NEIGHBOURHOOD)..self.address() + NEIGHBOURHOOD
    }

    /// Says whether it was near enough. Nothing may have been translated from its object.
    pub fn attach(&mut self, image: Image) -> bool {
        // A chain of indirect stubs may lead from any image to any other.
        let mut others = self.memory.images.iter().map(|other| other.image.range()).chain([self.memory.own.range()]);
        let is_near = others.all(|other| are_near(&image.range(), &other))
            && (image.object.is_low() || are_near(&image.range(), &image.object.span));
        if is_near {
            image.indirect_stubs().for_each(|(guest, stub)| self.indirect_targets.offer(guest, stub));
            let (is_retired, has_traps, entered, links) = Default::default();
            self.memory.images.push(AttachedImage { image, is_retired, has_traps, entered, links });
        }
        is_near
    }

    /// The one that is in use for a guest address.
    #[inline]
    pub fn image_for(&self, guest: u64) -> Option<&Image> {
        self.memory.image_for(guest).map(|index| &self.memory.images[index].image)
    }

    /// Sees to the jumps that were waiting for `guest` before its image was attached.
    pub fn link_to_image(&mut self, guest: u64) {
        if self.destinations.get(&guest).is_some_and(|destination| destination.code == 0)
            && let Some(entry) = self.memory.enter_image(guest)
        {
            self.relink(guest, entry.address);
        }
    }

    /// Makes an image's cold block pass its threads on to the hot `code` that has just been linked for its address.
    pub(super) fn redirect_image(&mut self, guest: u64, code: u64) {
        let Some(index) = self.memory.image_for(guest) else { return };
        let AttachedImage { image, links, .. } = &mut self.memory.images[index];
        if let Some(CachedEntry { address, tier: Tier::Cold, .. }) = image.entry(guest) {
            let fixup = image.redirect(address, code);
            links.push(self.links.len() as u32);
            self.link(fixup, guest);
        }
    }

    /// Keeps threads out of the images that have code for any of `guest`. Says whether there were some.
    pub fn retire_images(&mut self, guest: &Range<u64>) -> bool {
        let mut has_retired = false;
        while let Some(index) =
            self.memory.images.iter().position(|it| it.image.object.has_code_in(guest) && !it.is_retired)
        {
            let attached = &mut self.memory.images[index];
            (attached.is_retired, has_retired) = (true, true);
            let range = attached.image.range();
            attached.links.iter().for_each(|&link| self.links[link as usize].retired = true);
            for guest in std::mem::take(&mut attached.entered) {
                if self.destinations.get(&guest).is_some_and(|destination| range.contains(&destination.code)) {
                    self.relink(guest, 0);
                }
                if self.indirect_targets.stub_of(guest).is_some_and(|stub| range.contains(&stub.start)) {
                    self.indirect_targets.set(guest, None, &self.memory);
                }
            }
            let stubs = self.memory.images[index].image.indirect_stubs();
            stubs.for_each(|(guest, stub)| self.indirect_targets.withdraw(guest, stub));
        }
        has_retired
    }

    /// Stops every thread that is in a retired image at its next exact point.
    pub fn trap_in_retired_images(&mut self) {
        for attached in self.memory.images.iter_mut().filter(|it| it.is_retired && !it.has_traps) {
            attached.has_traps = true;
            let image = &attached.image;
            for states in image.all_states() {
                states.within(image.range()).for_each(|point| image.memory.write(point, &[INT3]));
            }
        }
    }

    /// No thread may be in translated code. Each will forget where it was going to return to.
    pub fn unmap_retired_images(&mut self) {
        for attached in self.memory.images.extract_if(.., |attached| attached.is_retired) {
            attached.links.iter().for_each(|&link| self.links[link as usize].fixup = NO_FIXUP);
        }
        self.generation = GENERATIONS.fetch_add(1, Ordering::Relaxed);
    }
}
