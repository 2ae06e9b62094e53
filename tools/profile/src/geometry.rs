//! Reads the geometry of a cache or a predictor, as people type it.

use plait_runtime::call_graph::{CacheGeometry, PredictorGeometry};
use plait_translator::{parse_count, parse_size};

pub fn parse_cache(text: &str) -> Result<CacheGeometry, String> {
    let expected = "expected a size, a number of ways and a line's bytes, such as 32K,8,64";
    let [bytes, ways, line] = three(text, parse_size).ok_or(expected)?;
    CacheGeometry::new(bytes, ways, line)
}

pub fn parse_predictor(text: &str) -> Result<PredictorGeometry, String> {
    let expected = "expected bits of address, bits of history and a number of targets, such as 7,7,512";
    let [address_bits, history_bits, targets] = three(text, parse_count).ok_or(expected)?;
    PredictorGeometry::new(address_bits, history_bits, targets)
}

fn three(text: &str, parse: impl Fn(&str) -> Option<u64>) -> Option<[u64; 3]> {
    text.split(',').map(|word| parse(word.trim())).collect::<Option<Vec<_>>>()?.try_into().ok()
}
