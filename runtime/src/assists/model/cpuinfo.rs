//! What Linux would say of the model in `/proc/cpuinfo`.

use super::Model;
use super::bits::FEATURE_BITS;
use super::cpuid::{PHYSICAL_ADDRESS_BITS, VIRTUAL_ADDRESS_BITS};
use super::identity::{LINE_BYTES, Vendor};

/// For the bits that every model has in CPUID, and what Linux concludes from them.
const BASELINE_FLAGS: &str = "fpu vme de pse tsc msr pae mce cx8 apic sep mtrr pge mca cmov pat pse36 clflush mmx fxsr \
    sse sse2 syscall nx lm constant_tsc nopl nonstop_tsc cpuid";

impl Model {
    /// The lines that describe it, as keys and values.
    pub fn cpuinfo(&self) -> Vec<(&'static str, String)> {
        let identity = &self.identity;
        let [family, model, stepping] = identity.family_model_stepping();
        // Linux gives the second level's for AMD, and the last level's for Intel.
        let last_cache = identity.cache(3).filter(|_| identity.vendor == Vendor::Intel).or(identity.cache(2));
        vec![
            ("vendor_id", identity.vendor.id().into()),
            ("cpu family", family.to_string()),
            ("model", model.to_string()),
            ("model name", self.brand()),
            ("stepping", stepping.to_string()),
            ("cache size", format!("{} KB", last_cache.map_or(0, |cache| cache.kib))),
            ("cpuid level", self.cpuid(0, 0)[0].to_string()),
            ("flags", self.flags()),
            ("clflush size", LINE_BYTES.to_string()),
            ("cache_alignment", LINE_BYTES.to_string()),
            ("address sizes", format!("{PHYSICAL_ADDRESS_BITS} bits physical, {VIRTUAL_ADDRESS_BITS} bits virtual")),
        ]
    }

    fn flags(&self) -> String {
        // Linux lists only what it has enabled.
        let usable = self.reported.shared_with(self.features);
        let mut flags = vec![BASELINE_FLAGS];
        flags.extend((self.identity.vendor == Vendor::Amd).then_some("mmxext topoext"));
        flags.extend(self.identity.has_fast_strings.then_some("erms"));
        flags.extend(FEATURE_BITS.iter().filter(|&&(feature, ..)| usable.has(feature)).map(|&(.., flag)| flag));
        flags.join(" ")
    }
}
