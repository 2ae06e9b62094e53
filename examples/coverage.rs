//! Writes which code a program and its children ran, in the drcov format that Lighthouse and Cutter read.
//!
//!     cargo run --release --example coverage -- -o ls.drcov -- ls -l

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Mutex;

use plait_tool::symbols::{image_range, printable};
use plait_tool::{Block, BlockId, Counts, MappedFile, Needs, Output, Process, Tier, Tool, lock};

/// A module's path and addresses, and the offset and size of each block that ran in it.
type Covered = (String, Range<u64>, Vec<(u32, u16)>);

struct Module {
    path: String,
    range: Range<u64>,
    counted: Vec<BlockId>,
    /// A bit for each address, which is set if a cold block starts there.
    starts: Vec<u8>,
}

struct Coverage(Output, Mutex<Vec<Module>>);

impl Tool for Coverage {
    fn needs(&self) -> Needs {
        Needs::COUNTERS
    }

    fn file_mapped(&self, _: &Process, file: &MappedFile) {
        let range = image_range(&file.path, file.range.start, file.offset).unwrap_or(file.range.clone());
        let path = printable(&file.path.to_string_lossy());
        let starts = vec![0; (range.end - range.start).div_ceil(8) as usize];
        lock(&self.1).push(Module { path, range, counted: Vec::new(), starts });
    }

    fn instrument(&self, block: &mut Block, tier: Tier) {
        let (mut modules, start) = (lock(&self.1), block.range().start);
        let Some(module) = modules.iter_mut().rfind(|module| module.range.contains(&start)) else { return };
        let offset = (start - module.range.start) as usize;
        // Nearly all hot code has been counted while it was cold, and so can run at full speed.
        if tier != Tier::Hot {
            module.starts[offset / 8] |= 1 << (offset % 8);
        } else if module.starts[offset / 8] & 1 << (offset % 8) != 0 {
            return;
        }
        block.count();
        module.counted.push(block.id());
    }

    fn report(&self, _: &Process, counts: &Counts) {
        for Module { path, range, counted, .. } in lock(&self.1).iter() {
            let extent = |&block: &BlockId| {
                // A fault may have kept it from ever getting to its end.
                let Range { start, end } = counts.range(block);
                let end = counts.instructions(block).find(|&(_, count)| count == 0).map_or(end, |(address, _)| address);
                (end > start).then_some(((start - range.start) as u32, (end - start) as u16))
            };
            let covered: Covered = (path.clone(), range.clone(), counted.iter().filter_map(extent).collect());
            self.0.append(&serde_json::to_vec(&covered).expect("it is plain data"));
        }
    }

    fn around_fork(&self, fork: &mut dyn FnMut()) {
        let _modules = lock(&self.1);
        fork();
    }
}

/// Merges what all the processes covered. A module keeps the addresses that it had in the first.
fn drcov(appended: &[u8]) -> Vec<u8> {
    let mut modules = BTreeMap::new();
    for (path, range, blocks) in serde_json::Deserializer::from_slice(appended).into_iter::<Covered>().flatten() {
        modules.entry(path).or_insert((range, Vec::new())).1.extend(blocks);
    }
    let mut text = format!("DRCOV VERSION: 2\nDRCOV FLAVOR: plait\nModule Table: version 2, count {}\n", modules.len());
    text += "Columns: id, base, end, entry, checksum, timestamp, path\n";
    let mut table = Vec::new();
    for ((path, (range, mut blocks)), id) in modules.into_iter().zip(0u16..) {
        text += &format!("{id}, {:#018x}, {:#018x}, 0x0, 0x0, 0x0, {path}\n", range.start, range.end);
        blocks.sort_unstable();
        blocks.dedup();
        for (offset, size) in blocks {
            table.extend((u64::from(offset) | u64::from(size) << 32 | u64::from(id) << 48).to_le_bytes());
        }
    }
    text += &format!("BB Table: {} bbs\n", table.len() / size_of::<u64>());
    [text.into_bytes(), table].concat()
}

fn main() {
    plait_tool::main_with_summary(|(), output| Coverage(output, Mutex::default()), drcov)
}
