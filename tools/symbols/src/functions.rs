//! Divides an object's addresses into functions.

use std::ops::Range;

use super::elf::Symbol;
use super::table::Table;

/// Each function's range, with its name if it has one.
pub struct Functions(pub Table);

/// Of several names for one function, the least is the one that a programmer would know.
fn name_rank(symbol: &Symbol) -> impl Ord {
    let underscores = symbol.name.bytes().take_while(|&letter| letter == b'_').count();
    (symbol.range.is_empty(), symbol.name.contains('@'), underscores, symbol.is_local, symbol.name.len(), &symbol.name)
}

impl Functions {
    /// Symbols with sizes are trusted most. Labels and unwind entries divide up what they leave.
    pub fn new(mut symbols: Vec<Symbol>, unwound: Vec<Range<u64>>, sections: Vec<Range<u64>>) -> Functions {
        symbols
            .sort_unstable_by(|a, b| a.range.start.cmp(&b.range.start).then_with(|| name_rank(a).cmp(&name_rank(b))));
        symbols.dedup_by_key(|symbol| symbol.range.start);
        let mut starts = Vec::new();
        let mut sized = Vec::<Range<u64>>::new();
        for Symbol { range, name, .. } in symbols {
            if sized.last().is_none_or(|last| last.end <= range.start) {
                starts.push((range.start, Some(name)));
                if !range.is_empty() {
                    sized.push(range);
                }
            }
        }
        let is_free = |address: &u64| {
            sized[..sized.partition_point(|range| range.start <= *address)]
                .last()
                .is_none_or(|last| last.end <= *address)
        };
        let edges = unwound.iter().chain(&sections).chain(&sized).flat_map(|range| [range.start, range.end]);
        starts.extend(edges.chain([0]).filter(is_free).map(|address| (address, None)));
        starts.sort_by_key(|(start, name)| (*start, name.is_none()));
        starts.dedup_by_key(|(start, _)| *start);
        Functions(Table::new(starts.iter().map(|(start, name)| (*start, name.as_deref().map(|name| (name, 0))))))
    }

    pub fn at(&self, address: u64) -> (Range<u64>, Option<&str>) {
        let (range, name) = self.0.at(address);
        (range, name.map(|(name, _)| name))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn sized_symbols_win_and_unwind_entries_split_the_rest() {
        let symbol = |range, name: &str| Symbol { range, name: name.into(), is_local: false };
        let symbols = vec![
            symbol(16..32, "__libc_malloc"),
            symbol(16..32, "malloc"),
            symbol(20..20, "inner_label"),
            symbol(64..64, "label"),
        ];
        let functions = Functions::new(symbols, vec![16..24, 24..32, 40..48], vec![8..80, 90..99]);
        assert_eq!(functions.at(25), (16..32, Some("malloc")));
        assert_eq!(functions.at(33), (32..40, None));
        assert_eq!(functions.at(47), (40..48, None));
        assert_eq!(functions.at(70), (64..80, Some("label")));
        assert_eq!(functions.at(0), (0..8, None));
    }
}
