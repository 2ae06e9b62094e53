//! Compiles regions without running them, for showing to people and for benchmarks.

use std::io;

use plait_frontend::ir::Region;

use super::CodeCache;

pub struct HostCompiler(CodeCache);

impl HostCompiler {
    pub fn new(alat_entries: usize) -> io::Result<HostCompiler> {
        CodeCache::new(*CodeCache::SIZES.start() * 4, alat_entries, &[], false).map(HostCompiler)
    }

    /// The code that the JIT makes of a hot region.
    pub fn compile(&mut self, region: &Region) -> Vec<u8> {
        if self.0.is_full() {
            self.0.clear();
        }
        let installed = self.0.install(region, true, true, None);
        self.0.bytes_of(&installed)
    }
}

pub(crate) fn count_instructions(code: &[u8]) -> u64 {
    iced_x86::Decoder::new(64, code, iced_x86::DecoderOptions::NONE).into_iter().count() as u64
}
