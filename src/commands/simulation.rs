//! The options of `plait profile` that simulate caches and branches.

use std::ffi::OsString;

use clap::Args;
use plait_profile::geometry::{parse_cache, parse_predictor};
use plait_runtime::call_graph::{CacheGeometry, PredictorGeometry, Simulation};
use plait_tool::command_line::option;

const CACHE: &str = "SIZE,WAYS,LINE";

#[derive(Args)]
#[command(next_help_heading = "Simulation")]
pub struct SimulationOptions {
    /// Counts reads, writes and cache misses
    #[arg(long)]
    cache_sim: bool,
    /// Counts branches and mispredictions
    #[arg(long)]
    branch_sim: bool,
    /// The first-level instruction cache [default: 32K,8,64]
    #[arg(long, alias = "I1", value_name = CACHE, value_parser = parse_cache, requires = "cache_sim")]
    l1i: Option<CacheGeometry>,
    /// The first-level data cache [default: 32K,8,64]
    #[arg(long, alias = "D1", value_name = CACHE, value_parser = parse_cache, requires = "cache_sim")]
    l1d: Option<CacheGeometry>,
    /// The last-level cache [default: 8M,16,64]
    #[arg(long, alias = "LL", value_name = CACHE, value_parser = parse_cache, requires = "cache_sim")]
    ll: Option<CacheGeometry>,
    /// The bits of address and of history that choose a branch's counter, and the number of indirect targets [default: 7,7,512]
    #[arg(long, value_name = "ADDRESS,HISTORY,TARGETS", value_parser = parse_predictor, requires = "branch_sim")]
    predictor: Option<PredictorGeometry>,
}

impl SimulationOptions {
    pub fn resolve(&self) -> Simulation {
        let [l1i, l1d] = [self.l1i, self.l1d].map(|given| given.unwrap_or(CacheGeometry::FIRST_LEVEL));
        let mut simulation = Simulation::default();
        simulation.caches = self.cache_sim.then_some([l1i, l1d, self.ll.unwrap_or(CacheGeometry::LAST_LEVEL)]);
        simulation.predictor = self.branch_sim.then_some(self.predictor.unwrap_or(PredictorGeometry::USUAL));
        simulation
    }

    /// The same options as arguments.
    pub fn to_args(&self) -> Vec<OsString> {
        let flags = [("--cache-sim", self.cache_sim), ("--branch-sim", self.branch_sim)];
        let mut args: Vec<_> =
            flags.into_iter().filter(|&(_, is_given)| is_given).map(|(flag, _)| flag.into()).collect();
        for (name, cache) in [("l1i", self.l1i), ("l1d", self.l1d), ("ll", self.ll)] {
            args.extend(cache.map(|cache| option(name, cache.to_string())));
        }
        args.extend(self.predictor.map(|predictor| option("predictor", predictor.to_string())));
        args
    }
}
