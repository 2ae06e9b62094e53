//! The verifier reports each broken invariant, and finds none in what the frontend builds.

mod broken;
mod random;

use plait_frontend::features::{Feature, Features};
use plait_frontend::form::RegionBuilder;
use plait_frontend::lift::LiftOptions;

const ORIGIN: u64 = 0x1000;

fn builder() -> RegionBuilder {
    RegionBuilder::new(LiftOptions { features: Features::MAX.with(&[Feature::UserMsr]) })
}
