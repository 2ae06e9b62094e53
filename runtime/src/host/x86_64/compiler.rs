//! Compiles regions without running them, for showing to people and for benchmarks.

use std::io;

use plait_frontend::ir::Region;

use super::{CodeCache, Encoder, has_only_sse, new_jit};
use crate::host::{JitOptions, RegionOptions};
use crate::tier::{Chaining, Tier};

pub struct HostCompiler {
    encoder: Encoder,
    cache: CodeCache,
}

impl HostCompiler {
    pub fn new(alat_entries: usize) -> io::Result<HostCompiler> {
        let cache_bytes = *CodeCache::SIZES.start() * 4;
        let (encoder, cache) = new_jit(JitOptions { cache_bytes, alat_entries, ..JitOptions::default() })?;
        Ok(HostCompiler { encoder, cache })
    }

    /// The code that the JIT makes of a hot region.
    pub fn compile(&mut self, region: &Region) -> Vec<u8> {
        self.compile_from(&Region::default(), region)
    }

    /// The same, for one that the translator has made of `lifted`, which can allow better code.
    pub fn compile_from(&mut self, lifted: &Region, region: &Region) -> Vec<u8> {
        let has_only_sse = has_only_sse(lifted);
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
