//! Compiles regions without running them, for showing to people and for benchmarks.

use std::io;

use plait_frontend::features::Features;
use plait_frontend::ir::Region;

use super::{CodeCache, Encoder, features, has_only_sse, holds_vectors_of, new_jit, vector_bytes};
use crate::host::{JitOptions, RegionOptions};
use crate::tier::{Chaining, Tier};

pub struct HostCompiler {
    encoder: Encoder,
    cache: CodeCache,
    holds_vectors: bool,
}

impl HostCompiler {
    pub fn new(alat_entries: usize) -> io::Result<HostCompiler> {
        HostCompiler::for_guest(Features::V3.shared_with(features()), alat_entries)
    }

    /// The same, for a guest with these extensions.
    pub fn for_guest(guest: Features, alat_entries: usize) -> io::Result<HostCompiler> {
        let (cache_bytes, vector_bytes) = (*CodeCache::SIZES.start() * 4, vector_bytes(guest));
        let (encoder, cache) =
            new_jit(JitOptions { cache_bytes, alat_entries, vector_bytes, ..JitOptions::default() })?;
        Ok(HostCompiler { encoder, cache, holds_vectors: holds_vectors_of(guest) })
    }

    /// The code that the JIT makes of a hot region.
    pub fn compile(&mut self, region: &Region) -> Vec<u8> {
        self.compile_from(&Region::default(), region)
    }

    /// The same, for one that the translator has made of `lifted`, which can allow better code.
    pub fn compile_from(&mut self, lifted: &Region, region: &Region) -> Vec<u8> {
        let has_only_sse = self.holds_vectors && has_only_sse(lifted);
        let options = RegionOptions { chaining: Chaining::On, has_only_sse, ..RegionOptions::unchained(Tier::Hot) };
        while self.cache.is_full() || !self.encoder.encode(region, options, None) {
            self.cache.clear(&mut self.encoder);
        }
        let installed = self.cache.install(&mut self.encoder, options.chaining);
        self.cache.bytes_of(&installed)
    }
}

pub(crate) fn count_instructions(code: &[u8]) -> u64 {
    iced_x86::Decoder::new(64, code, iced_x86::DecoderOptions::NONE).into_iter().count() as u64
}
