//! The parts of a machine that the cycle models look at: the `[parts]` table of a description, and `--set`.

use std::ops::RangeInclusive;

use super::setting::{BadSetting, Bytes, Cycles, Domain, K, M, PowerOfTwo, SWITCH, Setting, settings};

/// How the front end follows branches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Predictor {
    SimpleBtb,
    CounterBtb,
    ForwardSemantic,
    History,
    /// Nothing is predicted: each target is fetched ahead into one of a few registers, as on Elbrus.
    Prepared,
    Perfect,
}

const PREDICTORS: [(Predictor, &str); 6] = [
    (Predictor::SimpleBtb, "simple-btb"),
    (Predictor::CounterBtb, "counter-btb"),
    (Predictor::ForwardSemantic, "forward-semantic"),
    (Predictor::History, "history"),
    (Predictor::Prepared, "prepared"),
    (Predictor::Perfect, "perfect"),
];

const FIRST_LEVEL: Bytes = Bytes(256..=256 * M);
const OUTER_LEVEL: Bytes = Bytes(0..=256 * M);
const LINE: PowerOfTwo = PowerOfTwo(Bytes(16..=K));
const WAYS: RangeInclusive<u32> = 1..=64;
const LATENCY: Cycles = Cycles(1..=2000);
const PENALTY: Cycles = Cycles(0..=2000);
const ENTRIES: RangeInclusive<u32> = 0..=4096;
const MEGAHERTZ: RangeInclusive<u32> = 10..=10_000;
const NANOSECONDS: Cycles = Cycles(0..=1000);

fn unknown(key: &str) -> BadSetting {
    let keys = [Parts::KEYS, CoreSizes::KEYS, MemorySystem::KEYS].concat();
    BadSetting(format!("unknown key {key:?}; the keys are {}", keys.join(", ")))
}

settings! {
    /// The defaults are Itanium 2's where it has the part, and otherwise those of the paper that proposed it.
    Parts:
    "l1i.size" l1i_size: u32 = 16 * K, FIRST_LEVEL, "The instruction cache";
    "l1i.ways" l1i_ways: u32 = 4, WAYS, "Its associativity";
    "l1i.line" l1i_line: u32 = 64, LINE, "Its line size";
    "l1d.size" l1d_size: u32 = 16 * K, FIRST_LEVEL, "The first data cache";
    "l1d.ways" l1d_ways: u32 = 4, WAYS, "Its associativity";
    "l1d.line" l1d_line: u32 = 64, LINE, "Its line size";
    "l1d.latency" l1d_latency: u32 = 1, LATENCY, "Cycles from a load to its use; the machine's load latency unless set";
    "l2.size" l2_size: u32 = 256 * K, OUTER_LEVEL, "The second level, for code and data; 0 for none";
    "l2.ways" l2_ways: u32 = 8, WAYS, "Its associativity";
    "l2.line" l2_line: u32 = 128, LINE, "Its line size";
    "l2.latency" l2_latency: u32 = 5, LATENCY, "Cycles from a load that hits there to its use";
    "l3.size" l3_size: u32 = 3 * M, OUTER_LEVEL, "The third level; 0 for none";
    "l3.ways" l3_ways: u32 = 12, WAYS, "Its associativity";
    "l3.line" l3_line: u32 = 128, LINE, "Its line size";
    "l3.latency" l3_latency: u32 = 12, LATENCY, "Cycles from a load that hits there to its use";
    "memory.latency" memory_latency: u32 = 210, LATENCY, "Cycles from a load that misses every level to its use";
    "memory.outstanding-misses" outstanding_misses: u32 = 16, 1..=256, "Misses of the first data cache in flight at once";
    "tlb.page" page: u32 = 4 * K, PowerOfTwo(Bytes(4 * K..=1024 * M)), "The page size";
    "tlb.l1-entries" tlb1_entries: u32 = 32, ENTRIES, "The first TLB, one each for code and data; 0 for one that never misses";
    "tlb.l2-entries" tlb2_entries: u32 = 128, ENTRIES, "The second TLB, likewise; 0 for none";
    "tlb.l2-penalty" tlb2_penalty: u32 = 9, PENALTY, "Cycles lost to a page that only the second TLB has";
    "tlb.walk-penalty" walk_penalty: u32 = 23, PENALTY, "Cycles lost to a page that neither has";
    "alat.entries" alat_entries: u32 = 32, 0..=64, "The ALAT's size, which is also the description's `alat-entries`";
    "alat.ways" alat_ways: u32 = 64, WAYS, "Its associativity; registers choose the set";
    "alat.miss-penalty" alat_penalty: u32 = 8, PENALTY, "Cycles lost when `ld.c` has to load again";
    "prefetch-buffer.size" prefetch_size: u32 = 0, Bytes(0..=64 * K), "The array prefetch buffer, which a loop's streams share; 0 for none";
    "branch.predictor" predictor: Predictor = Predictor::History, PREDICTORS, "How branches are followed";
    "branch.btb-entries" btb_entries: u32 = 256, ENTRIES, "The size of `simple-btb` and `counter-btb`";
    "branch.history-entries" history_entries: u32 = 4096, 1..=65536, "The size of each of the five tables of `history`";
    "branch.return-stack" return_stack: u32 = 8, ENTRIES, "The depth of the return stack; 0 for none";
    "branch.mispredict-penalty" mispredict_penalty: u32 = 6, PENALTY, "Cycles lost to a flush of the pipeline";
    "prepared.registers" prepared_registers: u32 = 3, 1..=64, "How many targets `prepared` holds";
    "prepared.direct" prepare_direct: u32 = 5, PENALTY, "Cycles from preparing a direct branch to taking it";
    "prepared.return" prepare_return: u32 = 6, PENALTY, "The same for a return";
    "prepared.indirect" prepare_indirect: u32 = 9, PENALTY, "The same for an indirect branch";
    "register-stack.registers" stacked_registers: u32 = 0, ENTRIES, "Physical stacked registers; 0 for no register stack";
    "register-stack.frame" frame_registers: u32 = 8, 1..=256, "How many of them each guest call keeps";
    "register-stack.per-cycle" spills_per_cycle: u32 = 2, 1..=256, "How many are spilled or filled in a cycle";
    "early-address.entries" address_entries: u32 = 256, ENTRIES, "The table of predicted load addresses; 0 for none";
    "dependency-bits.bits" dependency_bits: u32 = 8, 1..=16, "The bits in each operation's mask";
    "dependency-bits.queue" dependency_queue: u32 = 8, 1..=256, "How many blocked operations may wait";
    "runahead.queue" advance_queue: u32 = 256, 1..=4096, "How many operations `runahead` and `multipass` see past a stall";
    "multipass.regrouping" regrouping: bool = true, SWITCH, "Whether stored results make larger groups";
    "multipass.restart" restart: bool = true, SWITCH, "Whether one stall may have several passes";
    "strands.traces" traces_in_flight: u32 = 4, 1..=64, "How many traces may have strands running at once";
    "out-of-order.window" window: u32 = 256, 1..=4096, "How many operations may be in flight";
}

settings! {
    /// More of the `[parts]` table: the sizes within the cores.
    #[non_exhaustive]
    CoreSizes:
    "strands.heads" heads: u32 = 32, 1..=1024, "How many strands may have operations waiting, shared out among the clusters";
    "strands.launches" launches: u32 = 4, 1..=64, "How many strands may take a head in a cycle";
    "strands.renames" renames: u32 = 8, 1..=64, "How many live-ins and results of traces are renamed in a cycle";
    "superscalar.scheduler" scheduler: u32 = 32, 1..=1024, "How many operations may wait to issue";
    "superscalar.removes-copies" removes_copies: bool = false, SWITCH, "Whether renaming makes a copy between registers, with no unit and no delay";
    "superscalar.splits-flags" splits_flags: bool = false, SWITCH, "Whether flags are renamed apart, so that `inc` or `rol` does not wait for those that it keeps";
    "window.size" window: u32 = 128, 1..=4096, "How many operations `strands` and `superscalar` hold until they retire";
    "window.loads" loads: u32 = 48, 1..=4096, "Their load queue";
    "window.stores" stores: u32 = 32, 1..=4096, "Their store queue";
    "window.store-sets" store_sets: u32 = 1024, 0..=65536, "The table that says which stores a load waits for; 0 for none";
    "window.splits-stores" splits_stores: bool = false, SWITCH, "Whether a store's address is known before its value, so that only a load of the same bytes waits for that";
    "prepared.per-cycle" preparations: u32 = 1, 1..=64, "How many branches may be prepared in a cycle";
    "forward-semantic.slots" forward_slots: u32 = 2, 0..=16, "How many bundles of its target are copied behind a likely branch";
    "forward-semantic.delay" branch_delay: u32 = 2, 0..=16, "The cycles to fetch a target, which those slots fill";
    "speculative-threads.units" thread_units: u32 = 4, 1..=8, "How many iterations may run at once";
    "speculative-threads.spawn" spawn_latency: u32 = 5, PENALTY, "Cycles from the start of one to the start of the next";
    "speculative-threads.forwarding" forwarding_latency: u32 = 2, PENALTY, "Cycles for a value to reach a younger one";
    "speculative-threads.restart" restart_penalty: u32 = 10, PENALTY, "Cycles from a violation until its iteration starts again";
    "speculative-threads.buffer" buffered_words: u32 = 64, ENTRIES, "How many words each may write before it is the oldest";
    "speculative-threads.shortest" shortest_thread: u32 = 16, 1..=65536, "The fewest operations in an iteration that is worth a thread";
    "speculative-threads.longest" longest_thread: u32 = 4096, 1..=65536, "The most";
    "speculative-threads.synchronise" synchronises: bool = true, SWITCH, "Whether a load that has caused a restart waits for its store from then on";
}

settings! {
    /// The rest of the `[parts]` table: what lies around the caches. The bus and DRAM are timed only if there are
    /// `system.processors`, and then take the place of `memory.latency`. Their defaults are assumed, and add up to about
    /// Itanium 2's.
    #[non_exhaustive]
    MemorySystem:
    "l1d.floats" l1d_holds_floats: bool = true, SWITCH, "Whether loads of vector and x87 registers use the first data cache";
    "l2.float-penalty" float_penalty: u32 = 0, PENALTY, "The cycles that they lose besides, if they do not";
    "stride-prefetcher.entries" stride_entries: u32 = 0, ENTRIES, "How many loads and stores it follows; 0 for none";
    "stride-prefetcher.distance" stride_distance: u32 = 8, 1..=64, "How many strides or lines ahead it fetches";
    "system.processors" processors: u32 = 0, 0..=64, "How many share the bus; 0 gives each thread its own, and no bus";
    "system.mhz" processor_mhz: u32 = 1000, MEGAHERTZ, "Their clock";
    "bus.mhz" bus_mhz: u32 = 200, MEGAHERTZ, "The bus's clock";
    "bus.width" bus_width: u32 = 32, Bytes(1..=K), "What it carries in each of its cycles";
    "bus.request" request_cycles: u32 = 2, 1..=64, "How many of them a request holds the address lines for";
    "bus.snoop" snoop_cycles: u32 = 6, 0..=64, "How many more pass until every cache has answered";
    "controller.latency" controller_latency: u32 = 60, NANOSECONDS, "Nanoseconds through the memory controller";
    "controller.queue" controller_queue: u32 = 8, 1..=256, "How many requests it holds";
    "dram.banks" banks: u32 = 8, 1..=256, "How many rows may be open";
    "dram.row" row: u32 = 4 * K, PowerOfTwo(Bytes(K..=M)), "The size of a row";
    "dram.access" access_time: u32 = 45, NANOSECONDS, "Nanoseconds to read or write an open row";
    "dram.open" open_time: u32 = 45, NANOSECONDS, "Nanoseconds to close one row and open another";
}

impl Parts {
    /// The keys that change what is translated or executed, and not only how long it takes.
    pub const SHAPING_THE_STREAM: [&str; 4] =
        ["alat.entries", "alat.ways", "dependency-bits.bits", "dependency-bits.queue"];

    /// Refuses values that are possible one by one, but not together.
    pub fn check(&self) -> Result<(), BadSetting> {
        let caches = [
            ("l1i", self.l1i_size, self.l1i_ways * self.l1i_line),
            ("l1d", self.l1d_size, self.l1d_ways * self.l1d_line),
            ("l2", self.l2_size, self.l2_ways * self.l2_line),
            ("l3", self.l3_size, self.l3_ways * self.l3_line),
        ];
        if let Some((name, _, set)) = caches.into_iter().find(|&(_, size, set)| (1..set).contains(&size)) {
            return Err(BadSetting(format!("`{name}.size` must hold a line for each way, which is {set} bytes")));
        }
        if (1..self.frame_registers).contains(&self.stacked_registers) {
            return Err(BadSetting("`register-stack.registers` must hold one `register-stack.frame`".into()));
        }
        Ok(())
    }
}
