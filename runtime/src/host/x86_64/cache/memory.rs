//! All the memory that has the JIT's code: that of the cache, and the images that are attached to it.

use std::sync::Arc;

use crate::host::x86_64::executable::Executable;
use crate::host::x86_64::image::{CachedEntry, Image};

pub struct CodeMemory {
    pub own: Arc<Executable>,
    pub images: Vec<AttachedImage>,
    pub indirect_miss: u64,
}

pub struct AttachedImage {
    pub image: Image,
    /// Nothing leads to it, but a thread may still be in it or return to it.
    pub is_retired: bool,
    /// Whether its exact points have been given breakpoints since.
    pub has_traps: bool,
    /// The guest addresses for which something in the cache may lead to it.
    pub entered: Vec<u64>,
    /// Its jumps that lead to the cache, in [`CodeCache::links`](super::CodeCache::links).
    pub links: Vec<u32>,
}

impl CodeMemory {
    /// The image that has this host address.
    pub fn image_at(&self, address: u64) -> Option<&Image> {
        let images = if self.own.range().contains(&address) { &[] } else { &self.images[..] };
        images.iter().map(|attached| &attached.image).find(|image| image.range().contains(&address))
    }

    /// The index of the image that is in use for this guest address.
    #[inline]
    pub fn image_for(&self, guest: u64) -> Option<usize> {
        self.images.iter().position(|it| it.image.object.text.contains(&guest) && !it.is_retired)
    }

    /// An image's entry, for something in the cache to lead to.
    pub fn enter_image(&mut self, guest: u64) -> Option<CachedEntry> {
        let index = self.image_for(guest)?;
        let AttachedImage { image, entered, .. } = &mut self.images[index];
        image.entry(guest).inspect(|_| entered.push(guest))
    }

    pub fn at(&self, address: u64) -> &Executable {
        self.image_at(address).map_or(&self.own, |image| &image.memory)
    }

    #[inline]
    pub fn patch_branch(&self, fixup: u64, target: u64) {
        match self.image_at(fixup) {
            None => self.own.patch_branch(fixup, target),
            // A write would cost a copy of the page.
            Some(image) if target == self.indirect_miss && image.leads_to_indirect_miss(fixup) => {}
            Some(image) => image.memory.patch_branch(fixup, target),
        }
    }
}
